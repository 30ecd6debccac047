//! One way to a destination, and where it came from.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::rc::Rc;

use sidway_wire::{
    EvpnKind, EvpnPath, Family, FamilySet, InvalidSid, Label, MacMobility, PrefixSid,
};

use crate::{AttributeSet, PeerId, Slot};

#[derive(Debug, Clone)]
pub struct Path {
    pub attributes: Rc<AttributeSet>,
    pub source: Rc<Source>,
    pub path_id: u32,
    /// Holds the transposed bits, so that routes with different SIDs share their attributes.
    pub label: Label,
    pub unusable: Option<Unusable>,
    pub copied_from: Option<Original>,
}

/// The place in a global table from which a path was copied.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Original {
    pub family: Family,
    pub slot: Slot,
}

/// What tells the paths of one destination apart.
pub(crate) type PathKey = (Option<PeerId>, u32, Option<Original>);

impl Path {
    /// A path that this router originates.
    pub fn local(attributes: Rc<AttributeSet>, source: &Rc<Source>, label: Label) -> Self {
        let source = Rc::clone(source);
        Self { attributes, source, path_id: 0, label, unusable: None, copied_from: None }
    }

    /// The whole L3 service SID, for a path of `family`.
    pub fn sid(&self, family: Family) -> Option<Result<Ipv6Addr, InvalidSid>> {
        let service = self.attributes.prefix_sid.as_ref()?.l3()?;
        let (label, bits) = match self.attributes.evpn() {
            Some((_, part)) if part.is_mac_ip => (part.fields.label2, Family::Evpn.label_bits()),
            Some(_) => (Some(self.label), Family::Evpn.label_bits()),
            None => (Some(self.label), family.label_bits()),
        };
        let (label, bits) = label.map_or((Label::default(), 0), |label| (label, bits));
        Some(service.and_then(|service| service.rebuild(label, bits)))
    }

    /// The path as one of an EVPN destination, with its SIDs and fields.
    pub fn evpn<'a>(&'a self, kind: &'a EvpnKind) -> EvpnPath<'a> {
        let fields = self.attributes.evpn_fields().unwrap_or_default();
        EvpnPath { kind, label: self.label, fields, attributes: &self.attributes }
    }

    /// `None` unless it is a MAC/IP route, or a copy of one.
    pub(super) fn mobility(&self) -> Option<MacMobility> {
        let (attributes, part) = self.attributes.evpn()?;
        part.is_mac_ip.then(|| attributes.mac_mobility().unwrap_or_default())
    }

    /// Whether it may be chosen as the best path, and relayed.
    pub fn is_eligible(&self) -> bool {
        self.unusable.is_none_or(Unusable::only_hinders_forwarding)
    }

    pub(crate) fn key(&self) -> PathKey {
        (self.source.peer, self.path_id, self.copied_from)
    }

    /// Whether peers would be told the same about both.
    pub(super) fn exports_like(&self, other: &Self) -> bool {
        let key = |path: &Self| {
            let source = (path.source.peer, path.source.router_id, path.source.kind);
            (path.attributes.id(), path.label, path.unusable, source)
        };
        key(self) == key(other)
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.key() == other.key()
            && self.exports_like(other)
            && Rc::ptr_eq(&self.source, &other.source)
    }
}

/// Why a path is kept but not used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("our AS is in its AS path")]
    AsLoop,
    #[error("its AS path does not start with the neighbor's AS")]
    WrongFirstAs,
    #[error("we are its originator")]
    OriginatorLoop,
    #[error("our cluster is in its cluster list")]
    ClusterLoop,
    #[error("its next hop is not a host address")]
    InvalidNextHop,
    #[error("its SID is invalid")]
    InvalidSid,
    #[error("it is not a valid EVPN route")]
    InvalidEvpn,
    #[error("SIDs are not accepted from this neighbor (accept-sids)")]
    SidNotAccepted,
    #[error("the import filter rejects it")]
    Filtered,
    #[error("the eBGP neighbor has no import-filter (RFC 8212)")]
    NoImportFilter,
    #[error("it has neither NO_ADVERTISE nor a route target that names a headend (RFC 9830)")]
    NoHeadend,
    #[error("it has no SRv6 SID")]
    NoSid,
    #[error("it is to be resolved by its ESI or gateway address, which is not supported")]
    OverlayIndex,
    #[error("its SID is in one of our own locators")]
    OwnSid,
    #[error("its SID is unreachable")]
    SidUnreachable,
    #[error("its next hop is one of our own addresses")]
    OwnNextHop,
    #[error("its next hop is unreachable")]
    NextHopUnreachable,
}

impl Unusable {
    /// A reflector relays such a path all the same: its clients may well reach what it cannot.
    pub fn only_hinders_forwarding(self) -> bool {
        use Unusable::{NextHopUnreachable, NoSid, OwnNextHop, OwnSid, SidUnreachable};
        matches!(
            self,
            Self::OverlayIndex | NoSid | OwnSid | SidUnreachable | OwnNextHop | NextHopUnreachable
        )
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SourceKind {
    Local,
    External,
    Internal,
    /// An internal peer that we reflect for.
    Client,
}

/// This router, or one session of a peer. Each session is a new source, so the paths of one that
/// has ended can be removed at leisure.
#[derive(Debug)]
pub struct Source {
    pub kind: SourceKind,
    pub peer: Option<PeerId>,
    pub address: IpAddr,
    pub router_id: Ipv4Addr,
    stale: Cell<bool>,
    retired: Cell<FamilySet>,
    paths: [Cell<u32>; Family::ALL.len()],
    eligible: [Cell<u32>; Family::ALL.len()],
}

impl Source {
    pub fn local() -> Rc<Self> {
        Self::new(SourceKind::Local, None, Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED)
    }

    /// Routes that a controller has handed us. Peers get them as our own.
    pub fn injected() -> Rc<Self> {
        Self::new(
            SourceKind::Local,
            Some(PeerId::API),
            Ipv4Addr::UNSPECIFIED.into(),
            Ipv4Addr::UNSPECIFIED,
        )
    }

    /// Whether its routes follow from the router's own configuration and links.
    pub fn is_own(&self) -> bool {
        self.peer.is_none()
    }

    pub(crate) fn new(
        kind: SourceKind,
        peer: Option<PeerId>,
        address: IpAddr,
        router_id: Ipv4Addr,
    ) -> Rc<Self> {
        let (stale, retired, paths, eligible) = Default::default();
        Rc::new(Self { kind, peer, address, router_id, stale, retired, paths, eligible })
    }

    /// Whether its paths are kept for a peer that is restarting (RFC 4724).
    pub fn is_stale(&self) -> bool {
        self.stale.get()
    }

    pub(crate) fn mark_stale(&self) {
        self.stale.set(true);
    }

    pub(crate) fn paths(&self, family: Family) -> u32 {
        self.paths[family as usize].get()
    }

    pub(crate) fn eligible_paths(&self, family: Family) -> u32 {
        self.eligible[family as usize].get()
    }

    /// Returns whether there is anything to remove.
    pub(super) fn retire(&self, family: Family) -> bool {
        let mut retired = self.retired.get();
        retired.insert(family);
        self.retired.set(retired);
        self.paths(family) > 0
    }

    pub(super) fn is_retired(&self, family: Family) -> bool {
        self.retired.get().contains(family)
    }
}

impl Path {
    /// Keeps the source's figures in step as the path enters (+1) or leaves (-1) a table.
    pub(super) fn count(&self, family: Family, step: i32) {
        if self.copied_from.is_none() {
            let add = |counts: &[Cell<u32>]| {
                counts[family as usize].update(|n| n.wrapping_add_signed(step))
            };
            add(&self.source.paths);
            if self.is_eligible() {
                add(&self.source.eligible);
            }
        }
    }
}

/// A SID of ours, for a route that we pass on with ourselves as the next hop.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct LocalSid {
    pub attribute: PrefixSid,
    pub label: Label,
}

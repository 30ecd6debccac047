//! A bridge's flood list: ingress replication (RFC 7432 §11), and split horizon by Arg.FE2
//! (RFC 9819 §3.3).

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use sidway_bgp::Unusable;
use sidway_fib::bridging::{BridgeId, Entry, Key, Peer};
use sidway_wire::{ArgumentMismatch, Esi, EvpnKind};

use super::inbox::{Heard, Way};
use super::{Evpn, Outcome, Subject, Topic};
use crate::Services;

/// Another PE of a bridge.
pub struct PeerStatus {
    /// Its originating router's.
    pub address: IpAddr,
    pub next_hop: IpAddr,
    /// Its End.DT2M SID, without an argument.
    pub sid: Result<Ipv6Addr, PeerFault>,
    /// The SID for frames from each segment that it is on too.
    pub by_segment: BTreeMap<Esi, Result<Ipv6Addr, ArgumentMismatch>>,
    /// Whether it gets only the IPv4 groups, and the IPv6 groups, that it asks for.
    pub selects: [bool; 2],
}

/// Why a PE gets no flooded frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum PeerFault {
    #[error("its route is unusable: {0}")]
    Unusable(Unusable),
    #[error("it asks for a tunnel other than ingress replication")]
    OtherTunnel,
}

fn flood_way(heard: &Heard) -> Result<Way, PeerFault> {
    // Without the attribute, the SID alone says where to send a copy.
    if heard.path.attributes.pmsi.as_ref().is_some_and(|tunnel| tunnel.endpoint().is_none()) {
        return Err(PeerFault::OtherTunnel);
    }
    heard.way().map_err(PeerFault::Unusable)
}

impl Evpn {
    /// With the way to it, if there is one. `None` if the PE has no route of type 3.
    pub(super) fn peer(&self, id: BridgeId, address: IpAddr) -> Option<(PeerStatus, Option<Way>)> {
        let routes = self.inbox.heard(Topic::Bridge(id, Subject::Peer(address)));
        let is_inclusive = |h: &&Heard| matches!(h.key.kind, EvpnKind::InclusiveMulticast { .. });
        let wants_all = routes.clone().any(|heard| !is_inclusive(&heard));
        let heard = routes.filter(is_inclusive).min_by_key(|heard| {
            let way = flood_way(heard).ok();
            (way.is_none(), way, heard.pe(), heard.key.rd)
        })?;

        let proxy = heard.path.attributes.multicast_flags().unwrap_or_default();
        let selects = [proxy.igmp_proxy, proxy.mld_proxy].map(|is_proxy| is_proxy && !wants_all);
        let (way, service) = (flood_way(heard), heard.sid().ok());
        let bare = service.and_then(|service| service.with_argument(None).ok());
        let own = self.circuits_of(&self.bridges[&id].circuits).map(|(_, circuit)| circuit.esi);
        let by_segment = own.filter(|esi| !esi.is_zero() && way.is_ok()).filter_map(|esi| {
            let argument = self.members(esi).get(&heard.pe())?.argument;
            Some((esi, service?.with_argument(argument)))
        });
        let status = PeerStatus {
            address,
            next_hop: heard.pe(),
            sid: way.as_ref().map(|way| bare.unwrap_or(way.service.sid)).map_err(|fault| *fault),
            by_segment: by_segment.collect(),
            selects,
        };
        Some((status, way.ok()))
    }
}

impl Services {
    pub(super) fn refresh_peer(&mut self, id: BridgeId, address: IpAddr) -> Outcome {
        let Some((PeerStatus { sid: Ok(bare), by_segment: sids, selects, .. }, Some(way))) =
            self.evpn.peer(id, address)
        else {
            return Outcome::default();
        };
        let hop_to = |services: &mut Self, sid| {
            let mut way = way.clone();
            way.service.sid = sid;
            services.hop_along(way)
        };
        let by_segment = sids.iter().map(|(esi, sid)| {
            (self.evpn.segments[esi].id(), sid.ok().map(|sid| hop_to(self, sid)))
        });
        let by_segment = by_segment.collect();
        let [selects_ipv4, selects_ipv6] = selects;
        let peer = Peer { hop: hop_to(self, bare), by_segment, selects_ipv4, selects_ipv6 };
        let entry = Entry::Peer { bridge: id, address, peer };

        if self.fib.entry(Key::Peer(id, address).into()) != Some(&entry.clone().into()) {
            let bridge = &self.evpn.bridges[&id].config.name;
            for (esi, sid) in sids.into_iter().filter(|(_, sid)| sid.is_err() || *sid == Ok(bare)) {
                let trouble = sid.map_or_else(
                    |mismatch| format!("gets no flooded frames from it: {mismatch}"),
                    |_| "has no argument for it, and may send its frames back".to_owned(),
                );
                tracing::warn!(bridge, "{address} is on the segment {esi}, but {trouble}");
            }
        }
        Outcome { entries: vec![entry], ..Outcome::default() }
    }
}

//! The extended communities of EVPN. Reserved bits are ignored, and sent as zeros.

use std::fmt;

use crate::{Attributes, ExtendedCommunity, Label, Mac, RouteTarget};

const EVPN: u8 = 0x06;
const OPAQUE: u8 = 0x03;

const MAC_MOBILITY: u8 = 0x00;
const ESI_LABEL: u8 = 0x01;
const ES_IMPORT: u8 = 0x02;
const ROUTER_MAC: u8 = 0x03;
const LAYER_2: u8 = 0x04;
const DF_ELECTION: u8 = 0x06;
const ARP_ND: u8 = 0x08;
const MULTICAST_FLAGS: u8 = 0x09;
/// One for each layout of route target.
const FIRST_EVI_RT: u8 = 0x0a;
const LAST_EVI_RT: u8 = 0x0c;
/// Of the opaque type.
const DEFAULT_GATEWAY: u8 = 0x0d;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EvpnCommunity {
    MacMobility(MacMobility),
    EsiLabel(EsiLabel),
    /// RFC 7432 §7.6. It is also a [`RouteTarget`].
    EsImport(Mac),
    /// RFC 9135 §8.1.
    RouterMac(Mac),
    /// RFC 7432 §7.8.
    DefaultGateway,
    Layer2(Layer2Attributes),
    DfElection(DfElection),
    ArpNd(ArpNd),
    MulticastFlags(MulticastFlags),
    /// RFC 9251 §9.5: the route target of an EVI, so not an ES-Import one.
    EviTarget(RouteTarget),
}

/// RFC 7432 §7.7. A route without it counts as having the default.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MacMobility {
    pub sticky: bool,
    pub sequence: u32,
}

/// RFC 7432 §7.5.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct EsiLabel {
    pub single_active: bool,
    pub label: Label,
}

/// RFC 8214 §3.1.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Layer2Attributes {
    pub primary: bool,
    pub backup: bool,
    pub control_word: bool,
    /// Zero asks for no check.
    pub mtu: u16,
}

/// RFC 8584 §2.2.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct DfElection {
    /// Five bits.
    pub algorithm: u8,
    pub capabilities: u16,
}

/// The flags of an IP address's binding to a MAC address (RFC 9047, RFC 9161 §3.2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ArpNd {
    pub router: bool,
    pub overrides: bool,
    pub immutable: bool,
}

/// RFC 9251 §9.4.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct MulticastFlags {
    pub igmp_proxy: bool,
    pub mld_proxy: bool,
}

impl MacMobility {
    /// Whether it is sticky where the other is not, or else of a later move (RFC 7432 §15).
    /// Sequence numbers wrap around.
    pub fn supersedes(self, other: Self) -> bool {
        let ahead = self.sequence.wrapping_sub(other.sequence).cast_signed() > 0;
        if self.sticky == other.sticky { ahead } else { self.sticky }
    }

    /// The one that says where the MAC address is now, in whatever order they come.
    pub fn prevailing(all: impl Iterator<Item = Self> + Clone) -> Option<Self> {
        let highest = all.clone().max()?;
        all.filter(|wrapped| wrapped.supersedes(highest)).max().or(Some(highest))
    }
}

impl DfElection {
    pub const MODULUS: u8 = 0;
    pub const HRW: u8 = 1;
    /// The capability of an election that attachment circuits influence.
    pub const AC_DF: u16 = 0x4000;
}

/// Packs flags into an octet, the least significant first.
fn pack<const N: usize>(flags: [bool; N]) -> u8 {
    flags.iter().rev().fold(0, |octet, flag| octet << 1 | u8::from(*flag))
}

fn unpack<const N: usize>(octet: u8) -> [bool; N] {
    std::array::from_fn(|bit| octet >> bit & 1 == 1)
}

impl ExtendedCommunity {
    pub fn evpn(self) -> Option<EvpnCommunity> {
        let [kind, subtype, value @ ..] = self.0;
        let [a, b, c, d, e, f] = value;
        Some(match (kind, subtype) {
            (OPAQUE, DEFAULT_GATEWAY) => EvpnCommunity::DefaultGateway,
            (EVPN, MAC_MOBILITY) => {
                let ([sticky], sequence) = (unpack(a), u32::from_be_bytes([c, d, e, f]));
                EvpnCommunity::MacMobility(MacMobility { sticky, sequence })
            }
            (EVPN, ESI_LABEL) => {
                let [single_active] = unpack(a);
                EvpnCommunity::EsiLabel(EsiLabel { single_active, label: Label([d, e, f]) })
            }
            (EVPN, ES_IMPORT) => EvpnCommunity::EsImport(Mac(value)),
            (EVPN, ROUTER_MAC) => EvpnCommunity::RouterMac(Mac(value)),
            (EVPN, LAYER_2) => {
                let ([backup, primary, control_word], mtu) =
                    (unpack(b), u16::from_be_bytes([c, d]));
                EvpnCommunity::Layer2(Layer2Attributes { primary, backup, control_word, mtu })
            }
            (EVPN, DF_ELECTION) => {
                let capabilities = u16::from_be_bytes([b, c]);
                EvpnCommunity::DfElection(DfElection { algorithm: a & 0x1f, capabilities })
            }
            (EVPN, ARP_ND) => {
                let [router, overrides, _, immutable] = unpack(a);
                EvpnCommunity::ArpNd(ArpNd { router, overrides, immutable })
            }
            (EVPN, MULTICAST_FLAGS) => {
                let [igmp_proxy, mld_proxy] = unpack(b);
                EvpnCommunity::MulticastFlags(MulticastFlags { igmp_proxy, mld_proxy })
            }
            (EVPN, FIRST_EVI_RT..=LAST_EVI_RT) => {
                EvpnCommunity::EviTarget(RouteTarget::new(subtype - FIRST_EVI_RT, value))
            }
            _ => return None,
        })
    }
}

impl From<EvpnCommunity> for ExtendedCommunity {
    fn from(community: EvpnCommunity) -> Self {
        let (subtype, [a, b, c, d, e, f]) = match community {
            EvpnCommunity::DefaultGateway => {
                return Self([OPAQUE, DEFAULT_GATEWAY, 0, 0, 0, 0, 0, 0]);
            }
            EvpnCommunity::MacMobility(MacMobility { sticky, sequence }) => {
                let [c, d, e, f] = sequence.to_be_bytes();
                (MAC_MOBILITY, [pack([sticky]), 0, c, d, e, f])
            }
            EvpnCommunity::EsiLabel(EsiLabel { single_active, label: Label([d, e, f]) }) => {
                (ESI_LABEL, [pack([single_active]), 0, 0, d, e, f])
            }
            EvpnCommunity::EsImport(mac) => (ES_IMPORT, mac.0),
            EvpnCommunity::RouterMac(mac) => (ROUTER_MAC, mac.0),
            EvpnCommunity::Layer2(Layer2Attributes { primary, backup, control_word, mtu }) => {
                let [c, d] = mtu.to_be_bytes();
                (LAYER_2, [0, pack([backup, primary, control_word]), c, d, 0, 0])
            }
            EvpnCommunity::DfElection(DfElection { algorithm, capabilities }) => {
                let [b, c] = capabilities.to_be_bytes();
                (DF_ELECTION, [algorithm & 0x1f, b, c, 0, 0, 0])
            }
            EvpnCommunity::ArpNd(ArpNd { router, overrides, immutable }) => {
                (ARP_ND, [pack([router, overrides, false, immutable]), 0, 0, 0, 0, 0])
            }
            EvpnCommunity::MulticastFlags(MulticastFlags { igmp_proxy, mld_proxy }) => {
                (MULTICAST_FLAGS, [0, pack([igmp_proxy, mld_proxy]), 0, 0, 0, 0])
            }
            EvpnCommunity::EviTarget(target) => {
                let Self([layout, _, value @ ..]) = target.into();
                (FIRST_EVI_RT + layout, value)
            }
        };
        Self([EVPN, subtype, a, b, c, d, e, f])
    }
}

/// One word, as in `layer2:mtu=1500,primary`.
impl fmt::Display for EvpnCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut list = |name: &str, parts: &[(bool, &str)]| {
            let parts: Vec<_> = parts.iter().filter(|(set, _)| *set).map(|part| part.1).collect();
            write!(f, "{name}{}{}", if parts.is_empty() { "" } else { ":" }, parts.join(","))
        };
        match *self {
            Self::MacMobility(MacMobility { sticky, sequence }) => {
                list("mobility", &[(true, &sequence.to_string()), (sticky, "sticky")])
            }
            Self::EsiLabel(EsiLabel { single_active, label }) => {
                let mode = if single_active { "single-active" } else { "all-active" };
                write!(f, "esi-label:0x{label},{mode}")
            }
            Self::EsImport(mac) => write!(f, "es-import:{mac}"),
            Self::RouterMac(mac) => write!(f, "router-mac:{mac}"),
            Self::DefaultGateway => f.write_str("default-gateway"),
            Self::Layer2(Layer2Attributes { primary, backup, control_word, mtu }) => list(
                "layer2",
                &[
                    (true, &format!("mtu={mtu}")),
                    (primary, "primary"),
                    (backup, "backup"),
                    (control_word, "control-word"),
                ],
            ),
            Self::DfElection(DfElection { algorithm, capabilities }) => {
                let others = capabilities & !DfElection::AC_DF;
                let parts = [
                    (algorithm == DfElection::MODULUS, "default"),
                    (algorithm == DfElection::HRW, "hrw"),
                    (algorithm > DfElection::HRW, &algorithm.to_string()),
                    (capabilities != others, "ac-df"),
                    (others != 0, &format!("{others:#06x}")),
                ];
                list("df-election", &parts)
            }
            Self::ArpNd(ArpNd { router, overrides, immutable }) => {
                let parts = [(router, "router"), (overrides, "override"), (immutable, "immutable")];
                list("arp-nd", &parts)
            }
            Self::MulticastFlags(MulticastFlags { igmp_proxy, mld_proxy }) => {
                list("multicast", &[(igmp_proxy, "igmp-proxy"), (mld_proxy, "mld-proxy")])
            }
            Self::EviTarget(target) => write!(f, "evi-target:{target}"),
        }
    }
}

/// Getters for the first community of a kind.
macro_rules! first {
    ($($name:ident: $variant:ident($value:ty),)+) => {$(
        pub fn $name(&self) -> Option<$value> {
            self.evpn_communities().find_map(|community| match community {
                EvpnCommunity::$variant(value) => Some(value),
                _ => None,
            })
        }
    )+};
}

impl Attributes {
    pub fn evpn_communities(&self) -> impl Iterator<Item = EvpnCommunity> + '_ {
        self.extended_communities.iter().filter_map(|community| community.evpn())
    }

    /// Adds a community, in place of any others of its kind.
    pub fn set_evpn(&mut self, community: EvpnCommunity) {
        let kind = std::mem::discriminant(&community);
        self.extended_communities.retain(|other| {
            other.evpn().is_none_or(|other| std::mem::discriminant(&other) != kind)
        });
        self.extended_communities.push(community.into());
    }

    first! {
        mac_mobility: MacMobility(MacMobility),
        esi_label: EsiLabel(EsiLabel),
        router_mac: RouterMac(Mac),
        layer2: Layer2(Layer2Attributes),
        df_election: DfElection(DfElection),
        arp_nd: ArpNd(ArpNd),
        multicast_flags: MulticastFlags(MulticastFlags),
    }

    pub fn is_default_gateway(&self) -> bool {
        self.evpn_communities().any(|community| community == EvpnCommunity::DefaultGateway)
    }

    /// `None` unless there is exactly one, without which a PE must not use a route of type 7 or 8
    /// (RFC 9251 §9.5).
    pub fn evi_target(&self) -> Option<RouteTarget> {
        let mut targets = self.evpn_communities().filter_map(|community| match community {
            EvpnCommunity::EviTarget(target) => Some(target),
            _ => None,
        });
        targets.next().filter(|_| targets.next().is_none())
    }
}

//! The `seg6` and `seg6local` lightweight tunnels (linux/seg6_iptunnel.h, linux/seg6_local.h).

use std::net::{IpAddr, Ipv6Addr};

use sidway_fib::{Count, Payload};

use super::{Attributes, Fields};

const SEG6: u16 = 5;
const SEG6_LOCAL: u16 = 7;

const TUNNEL: u16 = 1;
const MODE_FULL: u32 = 1;
const MODE_REDUCED: u32 = 3;

const ACTION: u16 = 1;
const SRH: u16 = 2;
const NEXT_HOP_4: u16 = 4;
const NEXT_HOP_6: u16 = 5;
const VRF_TABLE: u16 = 9;
const COUNTERS: u16 = 10;
const FLAVORS: u16 = 11;

const END: u32 = 1;
const END_X: u32 = 2;
const END_DX6: u32 = 5;
const END_DX4: u32 = 6;
const END_DT6: u32 = 7;
const END_DT4: u32 = 8;
const END_B6_ENCAPS: u32 = 10;
const END_DT46: u32 = 16;

const PACKETS: u16 = 2;
const BYTES: u16 = 3;
const ERRORS: u16 = 4;
const FLAVOR_OPERATIONS: u16 = 1;
const PSP: u32 = 1 << 1;

/// Where a route or a nexthop sends a packet.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Way {
    pub(crate) device: u32,
    pub(crate) gateway: Option<IpAddr>,
    pub(crate) encap: Option<Encap>,
}

/// Segments are in the order in which they are visited.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Encap {
    Tunnel { reduced: bool, segments: Vec<Ipv6Addr> },
    Sid(Action),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Action {
    Node { psp: bool },
    Adjacency(Ipv6Addr),
    Binding(Vec<Ipv6Addr>),
    Table(Payload, u32),
    CrossConnect(IpAddr),
}

impl Encap {
    /// Routes and nexthops number the two attributes differently.
    pub(super) fn write(&self, out: Attributes, [kind, content]: [u16; 2]) -> Attributes {
        let (number, inner) = match self {
            Self::Tunnel { reduced, segments } => {
                let mode = if *reduced { MODE_REDUCED } else { MODE_FULL };
                let tunnel = [&mode.to_ne_bytes()[..], &write_srh(segments)].concat();
                (SEG6, Attributes::default().with(TUNNEL, tunnel))
            }
            Self::Sid(action) => (SEG6_LOCAL, action.write()),
        };
        out.with(kind, number.to_ne_bytes()).nested(content, inner)
    }

    /// `None` if there is none, or one that we do not write.
    pub(super) fn read(fields: Fields<'_>, [kind, content]: [u16; 2]) -> Option<Self> {
        let inner = fields.nested(content)?;
        match u16::from_ne_bytes(fields.array(kind)?) {
            SEG6 => {
                let (mode, srh) = inner.get(TUNNEL)?.split_first_chunk()?;
                let reduced = match u32::from_ne_bytes(*mode) {
                    MODE_FULL => false,
                    MODE_REDUCED => true,
                    _ => return None,
                };
                Some(Self::Tunnel { reduced, segments: read_srh(srh)? })
            }
            SEG6_LOCAL => Action::read(inner).map(Self::Sid),
            _ => None,
        }
    }

    /// What a SID has processed.
    pub(super) fn count(fields: Fields<'_>, [_, content]: [u16; 2]) -> Option<Count> {
        let counters = fields.nested(content)?.nested(COUNTERS)?;
        let read = |kind| counters.array(kind).map(u64::from_ne_bytes);
        Some(Count { packets: read(PACKETS)?, bytes: read(BYTES)? })
    }
}

impl Action {
    fn write(&self) -> Attributes {
        let action = |number| Attributes::default().number(ACTION, number);
        let out = match *self {
            Self::Node { psp: false } => action(END),
            Self::Node { psp: true } => {
                action(END).nested(FLAVORS, Attributes::default().number(FLAVOR_OPERATIONS, PSP))
            }
            Self::Adjacency(to) => action(END_X).with(NEXT_HOP_6, to.octets()),
            Self::Binding(ref segments) => action(END_B6_ENCAPS).with(SRH, write_srh(segments)),
            // End.DT6 also takes a plain table, but then cannot deliver to the router itself.
            Self::Table(Payload::Ipv6, table) => action(END_DT6).number(VRF_TABLE, table),
            Self::Table(Payload::Ipv4, table) => action(END_DT4).number(VRF_TABLE, table),
            Self::Table(Payload::Ip, table) => action(END_DT46).number(VRF_TABLE, table),
            Self::CrossConnect(to @ IpAddr::V4(_)) => action(END_DX4).address(NEXT_HOP_4, to),
            Self::CrossConnect(to @ IpAddr::V6(_)) => action(END_DX6).address(NEXT_HOP_6, to),
        };
        let zero = |counters: Attributes, kind| counters.with(kind, 0u64.to_ne_bytes());
        out.nested(COUNTERS, [PACKETS, BYTES, ERRORS].into_iter().fold(Attributes::default(), zero))
    }

    fn read(fields: Fields<'_>) -> Option<Self> {
        let flavors = fields.nested(FLAVORS).and_then(|flavors| flavors.number(FLAVOR_OPERATIONS));
        Some(match (fields.number(ACTION)?, flavors) {
            (END, None | Some(PSP)) => Self::Node { psp: flavors.is_some() },
            (END_X, None) => Self::Adjacency(fields.array::<16>(NEXT_HOP_6)?.into()),
            (END_B6_ENCAPS, _) => Self::Binding(read_srh(fields.get(SRH)?)?),
            (END_DT4, _) => Self::Table(Payload::Ipv4, fields.number(VRF_TABLE)?),
            (END_DT6, _) => Self::Table(Payload::Ipv6, fields.number(VRF_TABLE)?),
            (END_DT46, _) => Self::Table(Payload::Ip, fields.number(VRF_TABLE)?),
            (END_DX4, _) => Self::CrossConnect(fields.address(NEXT_HOP_4)?),
            (END_DX6, _) => Self::CrossConnect(fields.address(NEXT_HOP_6)?),
            _ => return None,
        })
    }
}

/// Always whole (RFC 8754 §2): in reduced mode, the kernel leaves the first segment out.
fn write_srh(segments: &[Ipv6Addr]) -> Vec<u8> {
    let (length, last) = (2 * segments.len() as u8, segments.len().saturating_sub(1) as u8);
    let list = segments.iter().rev().flat_map(Ipv6Addr::octets);
    [0, length, 4, last, last, 0, 0, 0].into_iter().chain(list).collect()
}

fn read_srh(srh: &[u8]) -> Option<Vec<Ipv6Addr>> {
    let (list, []) = srh.get(8..)?.as_chunks::<16>() else { return None };
    Some(list.iter().rev().map(|segment| Ipv6Addr::from(*segment)).collect())
}

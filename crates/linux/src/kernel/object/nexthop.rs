//! Nexthop objects (linux/nexthop.h).

use std::net::Ipv6Addr;

use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE};
use sidway_fib::Count;

use super::{Attributes, Encap, Family, Fields, Message, Way};
use crate::netlink::PROTOCOL;

const ID: u16 = 1;
const GROUP: u16 = 2;
const BLACKHOLE: u16 = 4;
const DEVICE: u16 = 5;
const GATEWAY: u16 = 6;
const ENCAP: [u16; 2] = [7, 8];
const ON_LINK: u32 = 4;

/// The most that a member of a group can weigh, before Linux 6.12.
pub(crate) const HEAVIEST: u16 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NexthopId(pub(crate) u32);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Nexthop {
    Blackhole,
    Way(Way),
    /// With weights. Groups do not nest, and a blackhole must be alone in one.
    Group(Vec<(NexthopId, u16)>),
}

impl Nexthop {
    pub(crate) const NEW: u16 = 104;
    pub(crate) const DELETE: u16 = 105;
    const GET: u16 = 106;

    /// Unless it `replaces` one of ours, it is refused if the id is taken.
    pub(crate) fn set(&self, id: NexthopId, replaces: bool) -> Message {
        let out = Attributes::default().number(ID, id.0);
        let (family, flags, out) = match self {
            // Routes of both families can use an IPv6 nexthop.
            Self::Blackhole => (Family::Ipv6 as u8, 0, out.with(BLACKHOLE, [])),
            Self::Way(Way { device, gateway, encap }) => {
                let family = Family::of(gateway.unwrap_or(Ipv6Addr::UNSPECIFIED.into()));
                let out = out
                    .number(DEVICE, *device)
                    .optional(*gateway, |out, gateway| out.address(GATEWAY, gateway))
                    .optional(encap.as_ref(), |out, encap| encap.write(out, ENCAP));
                // The router has resolved the gateway, perhaps over routes that Linux lacks yet.
                (family as u8, gateway.map_or(0, |_| ON_LINK), out)
            }
            Self::Group(members) => {
                let member = |&(id, weight): &(NexthopId, u16)| {
                    id.0.to_ne_bytes().into_iter().chain([(weight - 1) as u8, 0, 0, 0])
                };
                (0, 0, out.with(GROUP, members.iter().flat_map(member).collect::<Vec<_>>()))
            }
        };
        let header = [[family, 0, PROTOCOL, 0], flags.to_ne_bytes()].concat();
        let how = if replaces { NLM_F_REPLACE } else { NLM_F_EXCL };
        Message::new(Self::NEW, NLM_F_CREATE | how, &header, out)
    }

    pub(crate) fn remove(id: NexthopId) -> Message {
        Message::new(Self::DELETE, 0, &[0; 8], Attributes::default().number(ID, id.0))
    }

    pub(crate) fn get(id: NexthopId) -> Message {
        Message { kind: Self::GET, ..Self::remove(id) }
    }

    pub(crate) fn dump() -> Message {
        Message::new(Self::GET, NLM_F_DUMP, &[0; 8], Attributes::default())
    }

    /// Whoever it belongs to.
    pub(crate) fn read_id(body: &[u8]) -> Option<NexthopId> {
        Fields::after::<8>(body)?.1.number(ID).map(NexthopId)
    }

    /// `None` unless it is ours.
    pub(crate) fn read(body: &[u8]) -> Option<(NexthopId, Self)> {
        let ([_, _, PROTOCOL, ..], fields) = Fields::after::<8>(body)? else { return None };
        let nexthop = if let Some(members) = fields.get(GROUP) {
            let member = |&[a, b, c, d, weight, ..]: &[u8; 8]| {
                (NexthopId(u32::from_ne_bytes([a, b, c, d])), u16::from(weight) + 1)
            };
            Self::Group(members.as_chunks().0.iter().map(member).collect())
        } else if fields.get(BLACKHOLE).is_some() {
            Self::Blackhole
        } else {
            let (gateway, encap) = (fields.address(GATEWAY), Encap::read(fields, ENCAP));
            Self::Way(Way { device: fields.number(DEVICE)?, gateway, encap })
        };
        Some((NexthopId(fields.number(ID)?), nexthop))
    }

    pub(crate) fn read_count(body: &[u8]) -> Option<Count> {
        Encap::count(Fields::after::<8>(body)?.1, ENCAP)
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = NexthopId> {
        let members = if let Self::Group(members) = self { &members[..] } else { &[] };
        members.iter().map(|(id, _)| *id)
    }
}

//! Routes, and asking which one a packet would take (rtnetlink(7)).

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use libc::{
    RT_SCOPE_HOST, RT_SCOPE_NOWHERE, RT_SCOPE_UNIVERSE, RTA_DST, RTA_GATEWAY, RTA_IIF, RTA_METRICS,
    RTA_OIF, RTA_PRIORITY, RTA_SRC, RTA_TABLE, RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE,
    RTN_BLACKHOLE, RTN_LOCAL, RTN_UNICAST, RTN_UNREACHABLE,
};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE};
use sidway_fib::Count;

use super::{Attributes, Encap, Family, Fields, MAIN_TABLE, Message, NexthopId, Way};
use crate::netlink::PROTOCOL;

const VIA: u16 = 18;
const ENCAP: [u16; 2] = [21, 22];
const IP_PROTOCOL: u16 = 27;
const SOURCE_PORT: u16 = 28;
const DESTINATION_PORT: u16 = 29;
const NEXTHOP: u16 = 30;
const MTU: u16 = 2;

/// What tells one route from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub(crate) table: u32,
    pub(crate) prefix: IpNet,
    pub(crate) metric: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Target {
    Nexthop(NexthopId),
    Way {
        way: Box<Way>,
        mtu: Option<u32>,
    },
    /// The packet is for the host, and arrives on this device.
    Local(u32),
    Blackhole,
    Unreachable,
    /// Nothing that we would write, although it has our mark.
    Other,
}

impl From<Way> for Target {
    fn from(way: Way) -> Self {
        Self::Way { way: way.into(), mtu: None }
    }
}

impl Place {
    /// Unless it `replaces` one of ours, it is refused if the place is taken.
    pub(crate) fn set(self, target: &Target, replaces: bool) -> Message {
        let out = self.attributes();
        let (kind, out) = match target {
            Target::Nexthop(id) => (RTN_UNICAST, out.number(NEXTHOP, id.0)),
            Target::Way { way, mtu } => {
                let out = out
                    .number(RTA_OIF, way.device)
                    .optional(way.gateway, |out, gateway| self.write_gateway(out, gateway))
                    .optional(way.encap.as_ref(), |out, encap| encap.write(out, ENCAP))
                    .optional(*mtu, |out, mtu| {
                        out.nested(RTA_METRICS, Attributes::default().number(MTU, mtu))
                    });
                (RTN_UNICAST, out)
            }
            Target::Local(device) => (RTN_LOCAL, out.number(RTA_OIF, *device)),
            Target::Blackhole => (RTN_BLACKHOLE, out),
            Target::Unreachable | Target::Other => (RTN_UNREACHABLE, out),
        };
        let how = if replaces { NLM_F_REPLACE } else { NLM_F_EXCL };
        let scope = if kind == RTN_LOCAL { RT_SCOPE_HOST } else { RT_SCOPE_UNIVERSE };
        Message::new(RTM_NEWROUTE, NLM_F_CREATE | how, &self.header(scope, kind), out)
    }

    /// Matches only a route with our mark.
    pub(crate) fn remove(self) -> Message {
        Message::new(RTM_DELROUTE, 0, &self.header(RT_SCOPE_NOWHERE, 0), self.attributes())
    }

    pub(crate) fn dump_ours(family: Family) -> Message {
        let header = [family as u8, 0, 0, 0, 0, PROTOCOL, 0, 0, 0, 0, 0, 0];
        Message::new(RTM_GETROUTE, NLM_F_DUMP, &header, Attributes::default())
    }

    pub(crate) fn dump_main(family: Family) -> Message {
        let header = [family as u8, 0, 0, 0, MAIN_TABLE as u8, 0, 0, 0, 0, 0, 0, 0];
        Message::new(RTM_GETROUTE, NLM_F_DUMP, &header, Attributes::default())
    }

    /// Only a route of ours comes with its target.
    pub(crate) fn read(body: &[u8]) -> Option<(Self, Option<Target>)> {
        let ([family, length, _, _, table, protocol, _, kind, ..], fields) =
            Fields::after::<12>(body)?;
        let address = fields.address(RTA_DST).unwrap_or(Family::read(family)?.everything().addr());
        let place = Self {
            table: fields.number(RTA_TABLE).unwrap_or(table.into()),
            prefix: IpNet::new(address, length).ok()?,
            metric: fields.number(RTA_PRIORITY).unwrap_or(0),
        };
        let target = || match (fields.number(NEXTHOP), kind) {
            // Its type follows the nexthop, and so do the attributes that spell that out.
            (Some(id), _) => Target::Nexthop(NexthopId(id)),
            (None, RTN_UNICAST) if let Some(way) = read_way(fields) => {
                Target::Way { way: way.into(), mtu: read_mtu(fields) }
            }
            (None, RTN_LOCAL) if let Some(device) = fields.number(RTA_OIF) => Target::Local(device),
            (None, RTN_BLACKHOLE) => Target::Blackhole,
            (None, RTN_UNREACHABLE) => Target::Unreachable,
            _ => Target::Other,
        };
        Some((place, (protocol == PROTOCOL).then(target)))
    }

    fn header(self, scope: u8, kind: u8) -> [u8; 12] {
        let family = Family::of(self.prefix.addr()) as u8;
        [family, self.prefix.prefix_len(), 0, 0, 0, PROTOCOL, scope, kind, 0, 0, 0, 0]
    }

    fn attributes(self) -> Attributes {
        Attributes::default()
            .number(RTA_TABLE, self.table)
            .address(RTA_DST, self.prefix.addr())
            .number(RTA_PRIORITY, self.metric)
    }

    fn write_gateway(self, out: Attributes, gateway: IpAddr) -> Attributes {
        match (self.prefix, gateway) {
            (IpNet::V4(_), IpAddr::V6(gateway)) => {
                let family = (Family::Ipv6 as u16).to_ne_bytes();
                out.with(VIA, [&family[..], &gateway.octets()].concat())
            }
            _ => out.address(RTA_GATEWAY, gateway),
        }
    }
}

/// A packet, as far as a lookup sees it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Flow {
    pub(crate) source: IpAddr,
    pub(crate) destination: IpAddr,
    pub(crate) protocol: u8,
    pub(crate) ports: [u16; 2],
}

impl Flow {
    pub(crate) fn outer(source: Ipv6Addr, destination: Ipv6Addr) -> Self {
        Self { source: source.into(), destination: destination.into(), protocol: 0, ports: [0; 2] }
    }

    /// Asks what becomes of it, if it arrives on a device.
    pub(crate) fn look_up(self, device: u32) -> Message {
        let (family, bits) = (Family::of(self.destination), IpNet::from(self.source).prefix_len());
        let mut out = Attributes::default()
            .address(RTA_DST, self.destination)
            .address(RTA_SRC, self.source)
            .number(RTA_IIF, device);
        // Linux refuses to be asked about any other protocol.
        if let (6 | 17, _) | (1, Family::Ipv4) | (58, Family::Ipv6) = (self.protocol, family) {
            out = out
                .with(IP_PROTOCOL, [self.protocol])
                .with(SOURCE_PORT, self.ports[0].to_be_bytes())
                .with(DESTINATION_PORT, self.ports[1].to_be_bytes());
        }
        Message::new(RTM_GETROUTE, 0, &[family as u8, bits, bits, 0, 0, 0, 0, 0, 0, 0, 0, 0], out)
    }
}

/// The answer to [`Flow::look_up`].
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Found {
    pub(crate) is_local: bool,
    pub(crate) way: Way,
    pub(crate) mtu: Option<u32>,
    /// If it is a SID.
    pub(crate) count: Option<Count>,
}

impl Found {
    pub(crate) fn read(body: &[u8]) -> Option<Self> {
        let ([_, _, _, _, _, _, _, kind, ..], fields) = Fields::after::<12>(body)?;
        let (way, mtu, count) = (read_way(fields)?, read_mtu(fields), Encap::count(fields, ENCAP));
        Some(Self { is_local: kind == RTN_LOCAL, way, mtu, count })
    }
}

fn read_way(fields: Fields<'_>) -> Option<Way> {
    let via = fields.array(VIA).map(|[_, _, address @ ..]: [u8; 18]| address.into());
    let (gateway, encap) = (fields.address(RTA_GATEWAY).or(via), Encap::read(fields, ENCAP));
    Some(Way { device: fields.number(RTA_OIF)?, gateway, encap })
}

fn read_mtu(fields: Fields<'_>) -> Option<u32> {
    fields.nested(RTA_METRICS)?.number(MTU)
}

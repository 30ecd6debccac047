//! IGMP (RFC 2236, RFC 3376) and MLD (RFC 2710, RFC 3810) as one protocol, and PIM's hello.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use sidway_fib::bridging::{Channel, Versions};

use super::resolution::Station;
use super::{Ip, ethernet, get_u16, ipv4, ipv6, protocol};
use crate::DropReason;
use crate::checksum::Sum;
use crate::packet::with_parts;

pub(crate) const OLDER: Versions = Versions { older: true, newer: false };
pub(crate) const NEWER: Versions = Versions { older: false, newer: true };
/// How many queries a listener may miss, and how many follow a leave.
pub(crate) const ROBUSTNESS: u8 = 2;

const IS_INCLUDE: u8 = 1;
const IS_EXCLUDE: u8 = 2;
const TO_INCLUDE: u8 = 3;
const TO_EXCLUDE: u8 = 4;
const ALLOW: u8 = 5;
const BLOCK: u8 = 6;

const IGMPV1_REPORT: u8 = 0x12;
const PIM_HELLO: u8 = 0x20;
const HOLD_TIME: u16 = 1;
const USUAL_HOLD_TIME: u16 = 105;

/// All in which the two protocols differ, apart from a query's response time.
struct Dialect {
    query: u8,
    older_report: u8,
    leave: u8,
    newer_report: u8,
    /// Where all but a newer report have their group.
    group_offset: usize,
    address_length: usize,
    all_nodes: IpAddr,
    all_routers: IpAddr,
    newer_routers: IpAddr,
}

const IGMP: Dialect = Dialect {
    query: 0x11,
    older_report: 0x16,
    leave: 0x17,
    newer_report: 0x22,
    group_offset: 4,
    address_length: 4,
    all_nodes: IpAddr::V4(Ipv4Addr::new(224, 0, 0, 1)),
    all_routers: IpAddr::V4(Ipv4Addr::new(224, 0, 0, 2)),
    newer_routers: IpAddr::V4(Ipv4Addr::new(224, 0, 0, 22)),
};

const MLD: Dialect = Dialect {
    query: 130,
    older_report: 131,
    leave: 132,
    newer_report: 143,
    group_offset: 8,
    address_length: 16,
    all_nodes: IpAddr::V6(ipv6::ALL_NODES),
    all_routers: IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2)),
    newer_routers: IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16)),
};

pub(crate) enum Message {
    /// A general query has the unspecified group.
    Query {
        group: IpAddr,
    },
    Report(Vec<Record>),
    /// From a multicast router, with its hold time.
    Hello(Duration),
}

#[derive(Clone, Copy)]
pub(crate) struct Record {
    pub(crate) channel: Channel,
    /// [`OLDER`] or [`NEWER`].
    pub(crate) version: Versions,
    pub(crate) joins: bool,
}

impl Message {
    /// What a checked IP packet says, if it is one of these.
    pub(crate) fn parse(packet: &[u8]) -> Result<Option<Self>, DropReason> {
        let ip = Ip::checked(packet);
        let Some((found, offset)) = ip.upper_layer() else { return Ok(None) };
        let (message, dialect) = (&packet[offset..], Dialect::of(ip.source()));
        match (found, ip.is_v4(), message.first()) {
            (protocol::PIM, _, Some(&PIM_HELLO)) => return Ok(Some(Self::hello(message))),
            (protocol::IGMP, true, Some(0x11 | 0x12 | 0x16 | 0x17 | 0x22))
            | (protocol::ICMPV6, false, Some(130..=132 | 143)) => {}
            _ => return Ok(None),
        }
        if !ip.pseudo_header(found, message.len()).verifies(message) {
            return Err(DropReason::BadChecksum);
        }
        dialect.read(message).map(Some).ok_or(DropReason::Malformed)
    }

    /// RFC 7761 §4.9.2.
    fn hello(message: &[u8]) -> Self {
        let (mut options, mut seconds) = (message.get(4..).unwrap_or_default(), USUAL_HOLD_TIME);
        while let Some(head) = options.split_off(..4)
            && let Some(value) = options.split_off(..usize::from(get_u16(head, 2)))
        {
            if get_u16(head, 0) == HOLD_TIME && value.len() == 2 {
                seconds = get_u16(value, 0);
            }
        }
        Self::Hello(Duration::from_secs(seconds.into()))
    }
}

impl Dialect {
    fn of(address: IpAddr) -> &'static Self {
        if address.is_ipv4() { &IGMP } else { &MLD }
    }

    fn address(&self, octets: &mut &[u8]) -> Option<IpAddr> {
        let octets = octets.split_off(..self.address_length)?;
        let ipv4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
        ipv4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
    }

    fn read(&self, message: &[u8]) -> Option<Message> {
        let kind = message[0];
        if kind == self.newer_report {
            return self.records(message).map(Message::Report);
        }
        let group = self.address(&mut message.get(self.group_offset..)?)?;
        if kind == self.query {
            return Some(Message::Query { group });
        }
        let joins = kind == self.older_report || kind == IGMPV1_REPORT;
        let channel = Channel { group, source: None };
        Some(Message::Report(vec![Record { channel, version: OLDER, joins }]))
    }

    fn records(&self, mut rest: &[u8]) -> Option<Vec<Record>> {
        let mut records = Vec::new();
        for _ in 0..get_u16(rest.split_off(..8)?, 6) {
            let (head, group) = (rest.split_off(..4)?, self.address(&mut rest)?);
            let mut note = |source, joins| {
                records.push(Record { channel: Channel { group, source }, version: NEWER, joins });
            };
            for _ in 0..get_u16(head, 2) {
                match (head[0], self.address(&mut rest)?) {
                    (IS_INCLUDE | TO_INCLUDE | ALLOW, source) => note(Some(source), true),
                    (BLOCK, source) => note(Some(source), false),
                    _ => {}
                }
            }
            match head[0] {
                IS_EXCLUDE | TO_EXCLUDE => note(None, true),
                TO_INCLUDE => note(None, false),
                _ => {}
            }
            rest.split_off(..usize::from(head[1]) * 4)?;
        }
        Some(records)
    }
}

/// A query of the newer version, which older hosts answer too. `within` is at most 12.7 seconds.
pub(crate) fn query(
    from: Station,
    channel: Option<Channel>,
    within: Duration,
    interval: Duration,
) -> Vec<u8> {
    let (dialect, milliseconds) = (Dialect::of(from.address), within.as_millis() as u16);
    let mut message = match (from.address, milliseconds.to_be_bytes()) {
        (IpAddr::V4(_), _) => vec![dialect.query, (milliseconds / 100) as u8, 0, 0],
        (IpAddr::V6(_), [high, low]) => vec![dialect.query, 0, 0, 0, high, low, 0, 0],
    };
    let source = channel.and_then(|channel| channel.source);
    message.extend(channel.map_or(vec![0; dialect.address_length], |c| Ip::octets(c.group)));
    message.extend([ROBUSTNESS, interval_code(interval), 0, source.is_some().into()]);
    message.extend(source.into_iter().flat_map(Ip::octets));
    frame(from, channel.map_or(dialect.all_nodes, |channel| channel.group), &message)
}

/// Seconds from 128 on have a three-bit exponent and a four-bit mantissa (RFC 3376 §4.1.7).
fn interval_code(interval: Duration) -> u8 {
    match interval.as_secs().min(31 << 10) {
        seconds @ ..128 => seconds as u8,
        seconds => {
            let exponent = seconds.ilog2() - 7;
            0x80 | (exponent as u8) << 4 | (seconds >> (exponent + 3)) as u8 & 0xf
        }
    }
}

pub(crate) fn report(from: Station, Record { channel, version, joins }: Record) -> Vec<u8> {
    let dialect = Dialect::of(from.address);
    let (mut message, to) = if version == OLDER {
        let mut head = vec![if joins { dialect.older_report } else { dialect.leave }];
        head.resize(dialect.group_offset, 0);
        (head, if joins { channel.group } else { dialect.all_routers })
    } else {
        let (kind, sources) = match channel.source {
            None => (if joins { TO_EXCLUDE } else { TO_INCLUDE }, 0),
            Some(_) => (if joins { ALLOW } else { BLOCK }, 1),
        };
        let head = vec![dialect.newer_report, 0, 0, 0, 0, 0, 0, 1, kind, 0, 0, sources];
        (head, dialect.newer_routers)
    };
    message.extend([channel.group].into_iter().chain(channel.source).flat_map(Ip::octets));
    frame(from, to, &message)
}

/// Either protocol goes one hop, with a router alert.
fn frame(from: Station, to: IpAddr, message: &[u8]) -> Vec<u8> {
    with_parts(&[message], |packet| {
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (from.address, to) {
            Sum::default().fill(packet, 2);
            packet.push(4).copy_from_slice(&[0x94, 4, 0, 0]);
            let protocol = protocol::IGMP;
            let header = ipv4::Header { source, destination, protocol, identification: 0, ttl: 1 };
            let octets = header.octets(packet.len());
            packet.push(ipv4::LENGTH).copy_from_slice(&octets);
            // One word more, and the precedence of internetwork control.
            (packet[0], packet[1]) = (0x46, 0xc0);
            ipv4::fill_checksum(packet);
        } else {
            Sum::pseudo_header(from.address, to, protocol::ICMPV6, packet.len()).fill(packet, 2);
            packet.push(8).copy_from_slice(&[protocol::ICMPV6, 0, 5, 2, 0, 0, 1, 0]);
            ipv6::Header::plain(from.address, to, protocol::HOP_BY_HOP, 1).push(packet);
        }
        let (destination, ether_type) = (ethernet::group_mac(to), Ip::checked(packet).ether_type());
        ethernet::Header { destination, source: from.mac, ether_type }.push(packet);
        packet.to_vec()
    })
}

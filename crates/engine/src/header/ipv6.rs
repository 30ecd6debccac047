//! The IPv6 header and its extension headers (RFC 8200).

use std::net::{IpAddr, Ipv6Addr};

use super::protocol::{DESTINATION_OPTIONS, HOP_BY_HOP, ROUTING};
use super::srh::Srh;
use super::{field, put_u16};
use crate::Packet;

pub(crate) const LENGTH: usize = 40;
pub(crate) const PAYLOAD_LENGTH: usize = 4;
pub(crate) const NEXT_HEADER: usize = 6;
pub(crate) const HOP_LIMIT: usize = 7;
pub(crate) const SOURCE: usize = 8;
pub(crate) const DESTINATION: usize = 24;
pub(crate) const MINIMUM_MTU: usize = 1280;
pub(crate) const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// RFC 8200 §4.1 gives a use for four of those that we walk.
const MOST_EXTENSIONS: usize = 16;

/// Offsets in a routing header.
pub(crate) const ROUTING_TYPE: usize = 2;
pub(crate) const SEGMENTS_LEFT: usize = 3;
/// The routing type of the Segment Routing Header (RFC 8754 §2).
pub(crate) const SEGMENT_ROUTING: u8 = 4;

pub(crate) struct Header {
    pub(crate) traffic_class: u8,
    pub(crate) flow_label: u32,
    pub(crate) next_header: u8,
    pub(crate) hop_limit: u8,
    pub(crate) source: Ipv6Addr,
    pub(crate) destination: Ipv6Addr,
}

impl Header {
    /// For a packet of the router's own.
    pub(crate) fn plain(from: IpAddr, to: IpAddr, next_header: u8, hop_limit: u8) -> Self {
        let [source, destination] = [from, to].map(|address| match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        });
        Self { traffic_class: 0, flow_label: 0, next_header, hop_limit, source, destination }
    }

    pub(crate) fn push(&self, packet: &mut Packet<'_>) {
        let payload_length = packet.len();
        let out = packet.push(LENGTH);
        let first = 6 << 28 | u32::from(self.traffic_class) << 20 | self.flow_label;
        out[..4].copy_from_slice(&first.to_be_bytes());
        put_u16(out, PAYLOAD_LENGTH, payload_length as u16);
        (out[NEXT_HEADER], out[HOP_LIMIT]) = (self.next_header, self.hop_limit);
        out[SOURCE..DESTINATION].copy_from_slice(&self.source.octets());
        out[DESTINATION..].copy_from_slice(&self.destination.octets());
    }
}

pub(crate) fn destination(packet: &[u8]) -> Ipv6Addr {
    field::<16>(packet, DESTINATION).into()
}

pub(crate) fn set_destination(packet: &mut [u8], address: Ipv6Addr) {
    packet[DESTINATION..LENGTH].copy_from_slice(&address.octets());
}

/// Where a packet's extension headers lead.
pub(crate) struct Chain {
    /// The first header that is not options or routing; it may be a fragment header.
    pub(crate) protocol: u8,
    pub(crate) offset: usize,
    pub(crate) has_options: bool,
    pub(crate) routing_headers: usize,
    /// The first SRH, unless a routing header before it has segments left.
    pub(crate) srh: Option<Srh>,
    /// The first routing header that has segments left, whatever its type.
    unfinished: Option<Srh>,
}

impl Chain {
    /// `None` unless it is whole.
    pub(crate) fn walk(packet: &[u8]) -> Option<Self> {
        Some(Self::walk_so_far(packet)).filter(Self::is_whole)
    }

    /// Stops at a header that is cut short, or one too many. What follows an SRH that has segments
    /// left is not ours to judge (RFC 8200 §4).
    pub(crate) fn walk_so_far(packet: &[u8]) -> Self {
        let (protocol, mut announced_at) = (packet[NEXT_HEADER], NEXT_HEADER);
        let mut chain = Self {
            protocol,
            offset: LENGTH,
            has_options: false,
            routing_headers: 0,
            srh: None,
            unfinished: None,
        };
        for _ in 0..MOST_EXTENSIONS {
            let rest = Some(&packet[chain.offset..]).filter(|_| !chain.is_whole());
            let header = rest.and_then(|rest| rest.get(..(usize::from(*rest.get(1)?) + 1) * 8));
            let Some(header) = header else { break };
            chain.routing_headers += usize::from(chain.protocol == ROUTING);
            chain.has_options |= chain.protocol != ROUTING;
            if chain.protocol == ROUTING && chain.unfinished.is_none() {
                let place = Srh { offset: chain.offset, announced_at };
                chain.srh =
                    chain.srh.or((header[ROUTING_TYPE] == SEGMENT_ROUTING).then_some(place));
                chain.unfinished = (header[SEGMENTS_LEFT] != 0).then_some(place);
            }
            announced_at = chain.offset;
            (chain.protocol, chain.offset) = (header[0], chain.offset + header.len());
        }
        chain
    }

    pub(crate) fn is_whole(&self) -> bool {
        !matches!(self.protocol, HOP_BY_HOP | DESTINATION_OPTIONS | ROUTING)
    }

    /// The offset of the first routing header that has segments left.
    pub(crate) fn unfinished_routing(&self) -> Option<usize> {
        self.unfinished.map(|place| place.offset)
    }

    /// That routing header, if it is an SRH.
    pub(crate) fn unfinished_srh(&self, packet: &[u8]) -> Option<Srh> {
        self.unfinished.filter(|place| packet[place.offset + ROUTING_TYPE] == SEGMENT_ROUTING)
    }
}

//! The IPv6 header and its extension headers (RFC 8200).

use std::net::{IpAddr, Ipv6Addr};

use super::protocol::{DESTINATION_OPTIONS, HOP_BY_HOP, ROUTING};
use super::put_u16;
use super::srh::Srh;
use crate::Packet;

pub(crate) const LENGTH: usize = 40;
pub(crate) const PAYLOAD_LENGTH: usize = 4;
pub(crate) const NEXT_HEADER: usize = 6;
pub(crate) const HOP_LIMIT: usize = 7;
pub(crate) const SOURCE: usize = 8;
pub(crate) const DESTINATION: usize = 24;
pub(crate) const MINIMUM_MTU: usize = 1280;
pub(crate) const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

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

/// Where a packet's extension headers lead.
pub(crate) struct Chain {
    /// The first header that is not options or routing; it may be a fragment header.
    pub(crate) protocol: u8,
    pub(crate) offset: usize,
    /// The offset of the first routing header that has segments left.
    pub(crate) unfinished_routing: Option<usize>,
    /// The offset of the Next Header field that announces that routing header.
    announced_at: usize,
}

impl Chain {
    /// `None` if an extension header is cut short.
    pub(crate) fn walk(packet: &[u8]) -> Option<Self> {
        let (protocol, announced_at) = (packet[NEXT_HEADER], NEXT_HEADER);
        let mut chain = Self { protocol, offset: LENGTH, unfinished_routing: None, announced_at };
        while matches!(chain.protocol, HOP_BY_HOP | DESTINATION_OPTIONS | ROUTING) {
            let length = (usize::from(*packet.get(chain.offset + 1)?) + 1) * 8;
            let header = packet.get(chain.offset..chain.offset + length)?;
            if chain.protocol == ROUTING && header[SEGMENTS_LEFT] != 0 {
                chain.unfinished_routing.get_or_insert(chain.offset);
            }
            if chain.unfinished_routing.is_none() {
                chain.announced_at = chain.offset;
            }
            (chain.protocol, chain.offset) = (header[0], chain.offset + length);
        }
        Some(chain)
    }

    /// That routing header, if it is an SRH.
    pub(crate) fn unfinished_srh(&self, packet: &[u8]) -> Option<Srh> {
        let offset = self.unfinished_routing?;
        (packet[offset + ROUTING_TYPE] == SEGMENT_ROUTING)
            .then_some(Srh { offset, announced_at: self.announced_at })
    }
}

//! The Segment Routing Header (RFC 8754 §2).

use std::net::Ipv6Addr;

use super::ipv6::{self, SEGMENTS_LEFT};
use super::{field, get_u16, put_u16};
use crate::Packet;

pub(crate) const FIXED_LENGTH: usize = 8;
const LAST_ENTRY: usize = 4;

/// The place of an SRH that is known to lie within its packet.
#[derive(Clone, Copy)]
pub(crate) struct Srh {
    pub(crate) offset: usize,
    /// The offset of the Next Header field that announces it.
    pub(super) announced_at: usize,
}

impl Srh {
    /// Puts one in front of a packet. `listed` is in the order of visiting, and not empty.
    pub(crate) fn push(
        packet: &mut Packet<'_>,
        next_header: u8,
        listed: &[Ipv6Addr],
        segments_left: usize,
    ) {
        let out = packet.push(FIXED_LENGTH + 16 * listed.len());
        let (fixed, list) = out.split_at_mut(FIXED_LENGTH);
        let (count, left) = (listed.len() as u8, segments_left as u8);
        let (length, last_entry) = (2 * count, count - 1);
        fixed.copy_from_slice(&[
            next_header,
            length,
            ipv6::SEGMENT_ROUTING,
            left,
            last_entry,
            0,
            0,
            0,
        ]);
        // The last segment comes first.
        for (place, segment) in list.as_chunks_mut().0.iter_mut().zip(listed.iter().rev()) {
            *place = segment.octets();
        }
    }

    pub(crate) fn segments_left(self, packet: &[u8]) -> usize {
        packet[self.offset + SEGMENTS_LEFT].into()
    }

    /// Makes the next segment the destination, and returns it. `None`, with the packet untouched,
    /// if the header contradicts itself (RFC 8986 §4.1, S08 and S09).
    pub(crate) fn advance(self, packet: &mut [u8]) -> Option<Ipv6Addr> {
        let entries = usize::from(packet[self.offset + LAST_ENTRY]) + 1;
        let room = (self.length(packet) - FIXED_LENGTH) / 16;
        let left = self.segments_left(packet).checked_sub(1)?;
        (entries <= room && left < entries).then_some(())?;
        let next: [u8; 16] = field(packet, self.offset + FIXED_LENGTH + 16 * left);
        packet[self.offset + SEGMENTS_LEFT] -= 1;
        packet[ipv6::DESTINATION..][..16].copy_from_slice(&next);
        Some(next.into())
    }

    pub(crate) fn remove(self, packet: &mut Packet<'_>) {
        let length = self.length(packet);
        packet[self.announced_at] = packet[self.offset];
        let payload_length = get_u16(packet, ipv6::PAYLOAD_LENGTH) - length as u16;
        put_u16(packet, ipv6::PAYLOAD_LENGTH, payload_length);
        packet.copy_within(..self.offset, length);
        packet.pull(length);
    }

    fn length(self, packet: &[u8]) -> usize {
        (usize::from(packet[self.offset + 1]) + 1) * 8
    }
}

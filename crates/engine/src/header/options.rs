//! Options and SRH TLVs, which have the same form (RFC 8200 §4.2, RFC 8754 §2.1).

use std::ops::Range;

use super::ipv6;
use super::protocol::{HOP_BY_HOP, ROUTING};
use crate::DropReason;
use crate::icmp::{Fault, Problem};

const PAD1: u8 = 0;

/// The place of each in `area`, with its type and length. One that overruns is a last `None`.
pub(crate) fn walk(
    packet: &[u8],
    mut area: Range<usize>,
) -> impl Iterator<Item = Option<Range<usize>>> {
    std::iter::from_fn(move || {
        let start = area.start;
        area.start += match packet.get(area.clone())? {
            [] => return None,
            [PAD1, ..] => 1,
            [_] => 2,
            [_, length, ..] => 2 + usize::from(*length),
        };
        Some((area.start <= area.end).then_some(start..area.start))
    })
}

/// Processes the options in the headers before `end`, which have been walked. We know none but
/// padding, so the two high bits of each type say what happens.
pub(crate) fn check(packet: &[u8], end: usize) -> Result<(), Fault> {
    let (mut announced_at, mut offset) = (ipv6::NEXT_HEADER, ipv6::LENGTH);
    while offset < end {
        let next = offset + (usize::from(packet[offset + 1]) + 1) * 8;
        if packet[announced_at] == HOP_BY_HOP && offset != ipv6::LENGTH {
            return Err((DropReason::Malformed, Some(Problem::NextHeader(announced_at))));
        }
        for option in walk(packet, offset + 2..next).filter(|_| packet[announced_at] != ROUTING) {
            let start = option.ok_or((DropReason::Malformed, None))?.start;
            match packet[start] >> 6 {
                0 => {}
                1 => return Err((DropReason::UnknownOption, None)),
                _ => return Err((DropReason::UnknownOption, Some(Problem::Option(start)))),
            }
        }
        (announced_at, offset) = (offset, next);
    }
    Ok(())
}

//! IPv4 fragmentation (RFC 791 §3.2). It happens before encapsulation, so that the far PE has
//! nothing to reassemble.

use crate::header::{get_u16, ipv4, put_u16};
use crate::packet::with_parts;
use crate::{DropReason, Packet};

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const COPIED: u8 = 0x80;

#[cold]
pub(crate) fn fragments(
    packet: &[u8],
    mtu: usize,
    mut each: impl FnMut(&mut Packet<'_>),
) -> Result<(), DropReason> {
    let (header, payload) = packet.split_at(ipv4::header_length(packet));
    let size = mtu.saturating_sub(header.len()) & !7;
    let original = get_u16(header, ipv4::FRAGMENTATION);
    let start = usize::from(original & ipv4::OFFSET_MASK) * 8;
    if size == 0 {
        return Err(DropReason::TooBig);
    }
    if start + payload.len() > u16::MAX.into() {
        return Err(DropReason::Malformed);
    }
    let mut header = header.to_vec();
    for (index, part) in payload.chunks(size).enumerate() {
        let is_last = (index + 1) * size >= payload.len();
        let more = if is_last { original & ipv4::MORE_FRAGMENTS } else { ipv4::MORE_FRAGMENTS };
        let total = header.len() + part.len();
        put_u16(&mut header, ipv4::FRAGMENTATION, more | ((start + index * size) / 8) as u16);
        put_u16(&mut header, ipv4::TOTAL_LENGTH, total as u16);
        ipv4::fill_checksum(&mut header);
        with_parts(&[&header, part], &mut each);
        blank_uncopied(&mut header[ipv4::LENGTH..]);
    }
    Ok(())
}

/// Options without the "copied" flag go in the first fragment only.
fn blank_uncopied(mut options: &mut [u8]) {
    while let [kind, length, ..] = *options
        && kind != END_OF_OPTIONS
    {
        let length =
            if kind == NO_OPERATION { 1 } else { usize::from(length).clamp(2, options.len()) };
        let (option, rest) = options.split_at_mut(length);
        if kind & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}

//! An outer header in words.

use std::net::Ipv6Addr;

use etherparse::{IpNumber, Ipv6HeaderSlice, Ipv6RawExtHeaderSlice};

use crate::api::texts;

const HMAC: u8 = 5;

/// Each of its parts, with a name.
pub(super) fn describe(octets: &[u8]) -> Vec<(&'static str, String)> {
    let Ok(ip) = Ipv6HeaderSlice::from_slice(octets) else { return Vec::new() };
    let mut parts = vec![(
        "header",
        format!(
            "IPv6 {} > {}, traffic class {:#04x}, flow label {:#07x}, payload length {}, \
             next header {}, hop limit {}",
            ip.source_addr(),
            ip.destination_addr(),
            ip.traffic_class(),
            ip.flow_label().value(),
            ip.payload_length(),
            ip.next_header().0,
            ip.hop_limit()
        ),
    )];
    if ip.next_header() == IpNumber::IPV6_ROUTE_HEADER
        && let Ok(srh) = Ipv6RawExtHeaderSlice::from_slice(&octets[ip.slice().len()..])
        && let [next, _, _, left, last, flags, high, low, ref rest @ ..] = *srh.slice()
        && let Some((list, tlvs)) = rest.split_at_checked(16 * (usize::from(last) + 1))
    {
        let list = texts(list.as_chunks::<16>().0.iter().map(|segment| Ipv6Addr::from(*segment)));
        let mut fields = format!("segments left {left}, last entry {last}, next header {next}");
        if flags != 0 {
            fields += &format!(", flags {flags:#04x}");
        }
        if let tag @ 1.. = u16::from_be_bytes([high, low]) {
            fields += &format!(", tag {tag}");
        }
        if let [HMAC, _, _, _, a, b, c, d, ..] = *tlvs {
            fields += &format!(", HMAC with key {}", u32::from_be_bytes([a, b, c, d]));
        }
        parts.push(("", format!("SRH ({}), {fields}", list.join(", "))));
    }
    parts
}

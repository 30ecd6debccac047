//! An outer header in words.

use std::net::Ipv6Addr;

use etherparse::{IpNumber, Ipv6HeaderSlice, Ipv6RawExtHeaderSlice};

use crate::api::texts;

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
        && let [next, _, _, left, last, _, _, _, list @ ..] = srh.slice()
    {
        let list = texts(list.as_chunks::<16>().0.iter().map(|segment| Ipv6Addr::from(*segment)));
        let fields = format!("segments left {left}, last entry {last}, next header {next}");
        parts.push(("", format!("SRH ({}), {fields}", list.join(", "))));
    }
    parts
}

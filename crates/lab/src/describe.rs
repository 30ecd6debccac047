//! A packet's headers in one line, read by a parser that is not the engine's.

use std::net::Ipv6Addr;

use etherparse::{
    EtherType, Ethernet2HeaderSlice, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice,
    Ipv6RawExtHeaderSlice, SingleVlanHeaderSlice,
};
use sidway_fib::Mac;

const ETHERNET: IpNumber = IpNumber(143);

/// As [`describe`], with the frame's tags before.
pub(crate) fn describe_frame(frame: &[u8]) -> Option<String> {
    let header = Ethernet2HeaderSlice::from_slice(frame).ok()?;
    tagged(header.ether_type(), &frame[header.slice().len()..])
}

fn tagged(ether_type: EtherType, octets: &[u8]) -> Option<String> {
    match ether_type {
        EtherType::IPV4 | EtherType::IPV6 => describe(octets),
        EtherType::VLAN_TAGGED_FRAME => {
            let tag = SingleVlanHeaderSlice::from_slice(octets).ok()?;
            let rest = tagged(tag.ether_type(), &octets[tag.slice().len()..])?;
            Some(format!("VLAN {} | {rest}", tag.vlan_identifier()))
        }
        _ => None,
    }
}

/// `None` for anything but a ping or an ICMP error, bare or in an outer header.
pub(crate) fn describe(packet: &[u8]) -> Option<String> {
    let (header, protocol, rest) = if let Ok(ip) = Ipv4HeaderSlice::from_slice(packet) {
        let header =
            format!("IPv4 {} > {} ttl {}", ip.source_addr(), ip.destination_addr(), ip.ttl());
        if ip.fragments_offset().value() > 0 {
            return Some(format!("{header} | fragment"));
        }
        (header, ip.protocol(), &packet[ip.slice().len()..])
    } else {
        let ip = Ipv6HeaderSlice::from_slice(packet).ok()?;
        let mut header = format!(
            "IPv6 {} > {} hlim {}",
            ip.source_addr(),
            ip.destination_addr(),
            ip.hop_limit()
        );
        if let label @ 1.. = ip.flow_label().value() {
            header += &format!(" flow {label:05x}");
        }
        (header, ip.next_header(), &packet[ip.slice().len()..])
    };
    Some(format!("{header} | {}", payload(protocol, rest)?))
}

fn payload(protocol: IpNumber, octets: &[u8]) -> Option<String> {
    match protocol {
        IpNumber::IPV4 | IpNumber::IPV6 => describe(octets),
        ETHERNET => {
            let header = Ethernet2HeaderSlice::from_slice(octets).ok()?;
            let (from, to) = (Mac(header.source()), Mac(header.destination()));
            Some(format!("Ethernet {from} > {to} | {}", describe_frame(octets)?))
        }
        IpNumber::IPV6_ROUTE_HEADER => {
            let srh = Ipv6RawExtHeaderSlice::from_slice(octets).ok()?;
            let segments = srh.slice()[8..]
                .as_chunks::<16>()
                .0
                .iter()
                .map(|segment| Ipv6Addr::from(*segment).to_string());
            let rest = payload(srh.next_header(), &octets[srh.slice().len()..])?;
            Some(format!(
                "SRH ({}) left {} | {rest}",
                segments.collect::<Vec<_>>().join(", "),
                srh.slice()[3]
            ))
        }
        IpNumber::ICMP | IpNumber::IPV6_ICMP => {
            icmp(protocol == IpNumber::ICMP, octets.first_chunk()?)
        }
        _ => None,
    }
}

fn icmp(v4: bool, &[kind, code, .., high, low]: &[u8; 8]) -> Option<String> {
    let mtu = u16::from_be_bytes([high, low]);
    Some(match (v4, kind, code) {
        (true, 8, _) | (false, 128, _) => "echo request".to_owned(),
        (true, 0, _) | (false, 129, _) => "echo reply".to_owned(),
        (true, 3, 4) => format!("fragmentation needed, MTU {mtu}"),
        (false, 2, _) => format!("packet too big, MTU {mtu}"),
        (true, 3, _) | (false, 1, _) => format!("unreachable, code {code}"),
        (true, 11, _) | (false, 3, _) => "time exceeded".to_owned(),
        (true, 12, _) | (false, 4, _) => format!("parameter problem, code {code}"),
        _ => return None,
    })
}

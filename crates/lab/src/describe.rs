//! A packet's headers in one line, read by a parser that is not the engine's.

use std::net::Ipv6Addr;

use etherparse::{
    EtherType, Ethernet2HeaderSlice, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice,
    Ipv6RawExtHeaderSlice, SingleVlanHeaderSlice, UdpSlice,
};
use sidway_fib::Mac;

const ETHERNET: IpNumber = IpNumber(143);
const MPLS: EtherType = EtherType(0x8847);
const VXLAN_PORT: u16 = 4789;
const HMAC: u8 = 5;

/// As [`describe`], with the frame's tags before.
pub(crate) fn describe_frame(frame: &[u8]) -> Option<String> {
    let header = Ethernet2HeaderSlice::from_slice(frame).ok()?;
    tagged(header.ether_type(), &frame[header.slice().len()..])
}

fn tagged(ether_type: EtherType, octets: &[u8]) -> Option<String> {
    match ether_type {
        EtherType::IPV4 | EtherType::IPV6 => describe(octets),
        MPLS => {
            let (entry, rest) = octets.split_first_chunk()?;
            let rest = if entry[2] & 1 == 1 { describe(rest) } else { tagged(MPLS, rest) }?;
            Some(format!("MPLS {} ttl {} | {rest}", u32::from_be_bytes(*entry) >> 12, entry[3]))
        }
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
            let [_, _, _, left, last, flags, high, low, ref rest @ ..] = *srh.slice() else {
                return None;
            };
            let (list, tlvs) = rest.split_at_checked(16 * (usize::from(last) + 1))?;
            let list =
                list.as_chunks::<16>().0.iter().map(|entry| Ipv6Addr::from(*entry).to_string());
            let mut header = format!("SRH ({}) left {left}", list.collect::<Vec<_>>().join(", "));
            let numbers = [("CL", u16::from(flags & 3)), ("tag", u16::from_be_bytes([high, low]))];
            for (name, number) in numbers.into_iter().filter(|(_, number)| *number != 0) {
                header += &format!(" {name} {number}");
            }
            if tlvs.first() == Some(&HMAC) {
                header += " HMAC";
            }
            Some(format!(
                "{header} | {}",
                payload(srh.next_header(), &octets[srh.slice().len()..])?
            ))
        }
        IpNumber::UDP => {
            let udp = UdpSlice::from_slice(octets).ok()?;
            let rest = match (udp.destination_port(), udp.payload()) {
                (VXLAN_PORT, &[_, _, _, _, a, b, c, _, ref frame @ ..]) => {
                    format!(
                        "VXLAN {} | {}",
                        u32::from_be_bytes([0, a, b, c]),
                        describe_frame(frame)?
                    )
                }
                (_, packet) => describe(packet)?,
            };
            Some(format!("UDP {} > {} | {rest}", udp.source_port(), udp.destination_port()))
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

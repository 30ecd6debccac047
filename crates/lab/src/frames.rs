//! The multicast frames that hosts send and look for, made without the engine.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpHeaders, IpNumber, PacketBuilder, PacketBuilderStep, SlicedPacket};
use sidway_fib::Mac;
use sidway_fib::bridging::Channel;

const FITS: &str = "a short packet fits its headers";

fn to_group(from: Mac, source: IpAddr, group: IpAddr, hops: u8) -> PacketBuilderStep<IpHeaders> {
    match (source, group) {
        (IpAddr::V4(source), IpAddr::V4(group)) => {
            let [_, b, c, d] = group.octets();
            let frame = PacketBuilder::ethernet2(from.0, [1, 0, 0x5e, b & 0x7f, c, d]);
            frame.ipv4(source.octets(), group.octets(), hops)
        }
        (IpAddr::V6(source), IpAddr::V6(group)) => {
            let [.., a, b, c, d] = group.octets();
            let frame = PacketBuilder::ethernet2(from.0, [0x33, 0x33, a, b, c, d]);
            frame.ipv6(source.octets(), group.octets(), hops)
        }
        _ => panic!("{source} and {group} are of different IP versions"),
    }
}

pub(crate) fn datagram(from: Mac, source: IpAddr, group: IpAddr) -> Vec<u8> {
    let mut frame = Vec::new();
    to_group(from, source, group, 64).udp(5000, 5000).write(&mut frame, &[0; 32]).expect(FITS);
    frame
}

/// IGMPv3 or MLDv2, with one record of a change.
pub(crate) fn report(from: Mac, Channel { group, source }: Channel, joins: bool) -> Vec<u8> {
    let (kind, sources) = match source {
        None => (if joins { 4 } else { 3 }, 0),
        Some(_) => (if joins { 5 } else { 6 }, 1),
    };
    let (mut record, mut frame) = (vec![kind, 0, 0, sources], Vec::new());
    for address in [group].into_iter().chain(source) {
        match address {
            IpAddr::V4(address) => record.extend(address.octets()),
            IpAddr::V6(address) => record.extend(address.octets()),
        }
    }
    let written =
        if group.is_ipv4() {
            let mut message = [&[0x22, 0, 0, 0, 0, 0, 0, 1], &record[..]].concat();
            let checksum = Sum16BitWords::new().add_slice(&message).ones_complement();
            message[2..4].copy_from_slice(&checksum.to_ne_bytes());
            to_group(from, Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::new(224, 0, 0, 22).into(), 1)
                .write(&mut frame, IpNumber::IGMP, &message)
        } else {
            let routers = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);
            to_group(from, Ipv6Addr::UNSPECIFIED.into(), routers.into(), 1)
                .icmpv6_raw(143, 0, [0, 0, 0, 1])
                .write(&mut frame, &record)
        };
    written.expect(FITS);
    frame
}

/// The group that an IGMP or MLD query asks about: unspecified for all.
pub(crate) fn queried_group(frame: &[u8]) -> Option<IpAddr> {
    let net = SlicedPacket::from_ethernet(frame).ok()?.net?;
    let message = net.ip_payload_ref()?;
    match (message.ip_number, message.payload) {
        (IpNumber::IGMP, [0x11, _, _, _, rest @ ..]) => Some((*rest.first_chunk::<4>()?).into()),
        (IpNumber::IPV6_ICMP, [130, rest @ ..]) => {
            Some((*rest.get(7..)?.first_chunk::<16>()?).into())
        }
        _ => None,
    }
}

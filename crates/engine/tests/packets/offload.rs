//! Frames as a veth hands them over.

use etherparse::{IpHeaders, Ipv4Header, PacketBuilder};
use sidway_engine::Offload;

use crate::rig::*;

const ENDS: [(&str, &str, u16); 2] = [("10.0.1.2", "10.0.2.2", 20), ("fd00:1::2", "fd00:2::2", 40)];

fn start(
    from: &str,
    to: &str,
    ttl: u8,
    identification: u16,
    protocol: u8,
) -> etherparse::PacketBuilderStep<IpHeaders> {
    let (Ok(from), Ok(to)) = (from.parse::<std::net::Ipv4Addr>(), to.parse::<std::net::Ipv4Addr>())
    else {
        return builder(from, to, ttl);
    };
    let header = Ipv4Header {
        identification,
        ..Ipv4Header::new(0, ttl, protocol.into(), from.octets(), to.octets()).unwrap()
    };
    PacketBuilder::ip(IpHeaders::Ipv4(header, Default::default()))
}

/// The `index`th segment of a stream that starts just before its sequence numbers wrap.
fn tcp((from, to): (&str, &str), ttl: u8, index: u16, last: bool, payload: &[u8]) -> Vec<u8> {
    let mut builder = start(from, to, ttl, index, 6)
        .tcp(1, 2, (u32::from(index) * 1400).wrapping_sub(2000), 500)
        .ack(1);
    builder = if index == 0 { builder.cwr() } else { builder };
    builder = if last { builder.psh().fin() } else { builder };
    let mut packet = Vec::new();
    builder.write(&mut packet, payload).unwrap();
    packet
}

fn data() -> Vec<u8> {
    (0..60_001u32).map(|n| (n * 7 + n / 256) as u8).collect()
}

#[test]
fn an_oversized_tcp_frame_becomes_the_segments_that_hardware_would_make() {
    for (from, to, header) in ENDS {
        let offload = Offload { checksum: Some((14 + header, 16)), segment_size: 1400, tag: None };
        let sent =
            Rig::new().frame(RED, &framed(&tcp((from, to), 64, 0, true, &data())), offload).0;
        assert_eq!(sent.len(), 43);
        for (index, ((_, frame), part)) in (0..).zip(sent.iter().zip(data().chunks(1400))) {
            assert_eq!(frame[54..], tcp((from, to), 63, index, index == 42, part));
        }
    }
}

#[test]
fn an_oversized_udp_frame_becomes_datagrams() {
    for (from, to, header) in ENDS {
        let datagram = |ttl, index, payload: &[u8]| {
            let mut packet = Vec::new();
            start(from, to, ttl, index, 17).udp(1, 2).write(&mut packet, payload).unwrap();
            packet
        };
        let offload = Offload { checksum: Some((14 + header, 6)), segment_size: 1200, tag: None };
        let sent = Rig::new().frame(RED, &framed(&datagram(64, 0, &data())), offload).0;
        assert_eq!(sent.len(), 51);
        for (index, ((_, frame), part)) in (0..).zip(sent.iter().zip(data().chunks(1200))) {
            assert_eq!(frame[54..], datagram(63, index, part));
        }
    }
}

#[test]
fn linux_sends_srv6_packets_unsegmented_too() {
    let ends = ("10.0.2.2", "10.0.1.2");
    let srh = [&[4, 2, 4, 0, 0, 0, 0, 0][..], &v6(DT4).octets()].concat();
    let frame = framed(&outer(DT4, 43, &srh, &tcp(ends, 64, 0, true, &data()[..2800])));
    let sent = Rig::new()
        .frame(CORE, &frame, Offload { checksum: Some((98, 16)), segment_size: 1400, tag: None })
        .0;
    let expected =
        [tcp(ends, 63, 0, false, &data()[..1400]), tcp(ends, 63, 1, true, &data()[1400..2800])];
    assert_eq!(sent.iter().map(|(_, frame)| frame[14..].to_vec()).collect::<Vec<_>>(), expected);
}

#[test]
fn an_unfinished_checksum_is_finished() {
    let mut packet = udp("10.0.1.2", "10.0.2.2", 64, 1, 101);
    // The sum of the pseudo-header: addresses, protocol and length.
    packet[26..28].copy_from_slice(&(0x0a00 + 0x0102 + 0x0a00 + 0x0202 + 17 + 81u16).to_be_bytes());
    let sent = Rig::new().frame(
        RED,
        &framed(&packet),
        Offload { checksum: Some((34, 6)), segment_size: 0, tag: None },
    );
    assert_eq!(sent.only(CORE)[40..], udp("10.0.1.2", "10.0.2.2", 63, 1, 101));
}

#[test]
fn sctp_gets_its_crc() {
    let mut packet = Vec::new();
    builder("fd00:1::2", "fd00:2::2", 64).write(&mut packet, 132.into(), &[0; 32]).unwrap();
    let sent = Rig::new().frame(
        RED,
        &framed(&packet),
        Offload { checksum: Some((54, 8)), segment_size: 0, tag: None },
    );
    // The well-known CRC32c of 32 zero octets.
    assert_eq!(sent.only(CORE)[88..92], [0xaa, 0x36, 0x91, 0x8a]);
}

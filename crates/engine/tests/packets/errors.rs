//! ICMP errors, pings to the router, fragments and damaged packets.

use std::time::Duration;

use etherparse::Ipv4HeaderSlice;
use proptest::prelude::*;
use sidway_engine::Offload;
use sidway_fib::{Encapsulation, NextHop, TableId};

use crate::rig::*;

fn ping(from: &str, to: &str) -> Vec<u8> {
    let (builder, mut packet) = (builder(from, to, 1), Vec::new());
    match ip(to).is_ipv4() {
        true => builder.icmpv4_echo_request(0, 7).write(&mut packet, b"odd"),
        false => builder.icmpv6_echo_request(0, 7).write(&mut packet, b"odd"),
    }
    .unwrap();
    packet
}

#[test]
fn a_packet_too_big_for_the_core_is_told_the_reduced_size_inside_its_vrf() {
    for (encapsulation, mtu) in [(Encapsulation::Reduced, 1460), (Encapsulation::Full, 1436)] {
        let mut rig = Rig::new();
        rig.encapsulation(encapsulation);
        for (from, to, error, quoted) in [
            ("10.0.1.2", "10.0.2.2", "10.0.1.1 > 10.0.1.2 3/4", 548),
            ("fd00:1::2", "fd00:2::2", "fd00:1::1 > fd00:1::2 2/0", 1232),
        ] {
            assert_eq!(rig.send(RED, &udp(from, to, 64, 1, mtu)).only(CORE).len(), 1500);
            let packet = udp(from, to, 64, 1, mtu + 1);
            assert_eq!(
                icmp(rig.send(RED, &packet).only(RED)),
                (format!("{error} {mtu}"), packet[..quoted].to_vec())
            );
        }
    }
}

#[test]
fn jumbo_frames_pass() {
    let mut rig = Rig::new();
    rig.link(CORE, 9500, false);
    assert_eq!(rig.send(RED, &udp("10.0.1.2", "10.0.2.2", 64, 1, 9460)).only(CORE).len(), 9500);
}

#[test]
fn an_error_at_the_egress_goes_back_through_the_tunnel() {
    let mut rig = Rig::new();
    for (ttl, size, error) in [(1, 100, "11/0 0"), (9, 1501, "3/4 1500")] {
        let sent = rig.send(CORE, &outer(DT4, 4, &[], &udp("10.0.2.2", "10.0.1.2", ttl, 1, size)));
        assert_eq!(sent.only(CORE)[24..40], v6("fc00:0:2:1::").octets());
        assert_eq!(icmp(&sent.only(CORE)[40..]).0, format!("10.0.1.1 > 10.0.2.2 {error}"));
    }
}

#[test]
fn traceroute_sees_the_hop_and_the_end() {
    let mut rig = Rig::new();
    for (from, to, error) in [
        ("10.0.1.2", "10.0.2.2", "10.0.1.1 > 10.0.1.2 11/0 0"),
        ("fd00:1::2", "fd00:2::2", "fd00:1::1 > fd00:1::2 3/0 0"),
        ("10.0.1.2", "10.0.1.1", "10.0.1.1 > 10.0.1.2 3/3 0"),
        ("fd00:1::2", "fd00:1::1", "fd00:1::1 > fd00:1::2 1/4 0"),
    ] {
        let packet = udp(from, to, 1, 1, 101);
        assert_eq!(icmp(rig.send(RED, &packet).only(RED)), (error.to_owned(), packet));
    }
}

#[test]
fn ipv4_that_may_be_fragmented_is_so_before_encapsulation() {
    let mut packet = udp("10.0.1.2", "10.0.2.2", 64, 1, 1500);
    let mut header = Ipv4HeaderSlice::from_slice(&packet).unwrap().to_header();
    header.dont_fragment = false;
    header.header_checksum = header.calc_header_checksum();
    packet[..20].copy_from_slice(&header.to_bytes());
    let (mut payload, mut shapes) = (Vec::new(), Vec::new());
    for (_, frame) in Rig::new().send(RED, &packet).0 {
        let header = Ipv4HeaderSlice::from_slice(&frame[54..]).unwrap();
        assert_eq!(header.header_checksum(), header.to_header().calc_header_checksum());
        shapes.push((
            header.total_len(),
            header.fragments_offset().value(),
            header.more_fragments(),
            header.ttl(),
        ));
        payload.extend_from_slice(&frame[74..]);
    }
    assert_eq!(
        (shapes, &payload[..]),
        (vec![(1460, 0, true, 63), (60, 180, false, 63)], &packet[20..])
    );
}

#[test]
fn the_routers_own_addresses_answer_pings_from_near_and_far() {
    let mut rig = Rig::new();
    for (from, to, kind) in [
        ("10.0.1.2", "10.0.1.1", 0),
        ("fd00:1::2", "fd00:1::1", 129),
        ("fe80::2", "fe80::ff:fe00:1", 129),
    ] {
        assert_eq!(
            icmp(rig.send(BLUE, &ping(from, to)).only(BLUE)),
            (format!("{to} > {from} {kind}/0 7"), b"odd".to_vec())
        );
    }
    let sent = rig.send(CORE, &outer(DT6, 41, &[], &ping("fd00:2::2", "fd00:1::1")));
    assert_eq!(icmp(&sent.only(CORE)[40..]).0, "fd00:1::1 > fd00:2::2 129/0 7");
}

#[test]
fn there_is_no_error_about_an_error_and_each_vrf_has_its_own_rate() {
    let mut rig = Rig::new();
    for (from, to) in [("10.0.1.2", "10.9.9.9"), ("fd00:1::2", "fd00:9::9")] {
        let (builder, mut error) = (builder(from, to, 9), Vec::new());
        if ip(to).is_ipv4() {
            builder.icmpv4_raw(3, 0, [0; 4]).write(&mut error, &[])
        } else {
            builder.icmpv6_raw(1, 0, [0; 4]).write(&mut error, &[])
        }
        .unwrap();
        assert!(rig.send(RED, &error).0.is_empty());
    }
    let lost = udp("10.0.1.2", "10.9.9.9", 9, 1, 100);
    let answered = |rig: &mut Rig, interface| {
        (0..500).filter(|_| !rig.send(interface, &lost).0.is_empty()).count()
    };
    assert_eq!((answered(&mut rig, RED), answered(&mut rig, BLUE)), (100, 100));
    rig.now += Duration::from_millis(20);
    assert_eq!(answered(&mut rig, RED), 20);
}

#[test]
fn each_drop_has_its_reason() {
    let good = framed(&udp("10.0.1.2", "10.0.2.2", 9, 1, 100));
    let changed = |at: usize, octet| [&good[..at], &[octet], &good[at + 1..]].concat();
    for (frame, reason) in [
        (good[..10].to_vec(), "malformed"),
        (good[..60].to_vec(), "malformed"),
        (changed(22, 77), "bad-checksum"),
        (changed(5, 9), "other-mac"),
        (changed(0, 1), "multicast"),
        (changed(12, 0x88), "not-ip"),
        (framed(&udp("127.0.0.1", "10.0.2.2", 9, 1, 100)), "martian"),
        (framed(&udp("fe80::2", "fd00:2::2", 9, 1, 100)), "martian"),
        (framed(&udp("10.0.1.2", "10.1.0.1", 9, 1, 100)), "discard-route"),
        (framed(&udp("10.0.1.2", "10.2.0.1", 9, 1, 100)), "lookup-loop"),
        (framed(&udp("10.0.1.2", "10.3.0.1", 9, 1, 100)), "sid-unreachable"),
    ] {
        let mut rig = Rig::new();
        rig.route(RED_VRF, "10.1.0.0/16", vec![NextHop::Discard]);
        rig.route(RED_VRF, "10.2.0.0/16", vec![NextHop::Lookup(TableId(3))]);
        rig.route(TableId(3), "10.2.0.0/16", vec![NextHop::Lookup(RED_VRF)]);
        rig.route(
            RED_VRF,
            "10.3.0.0/16",
            vec![NextHop::Encapsulate { segments: vec![v6("fc09::")] }],
        );
        assert!(
            rig.frame(RED, &frame, Offload::default())
                .0
                .iter()
                .all(|(interface, _)| *interface == RED)
        );
        assert_eq!(rig.drops(), format!("{reason}=1"));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(3000))]

    #[test]
    fn no_damage_panics_or_crosses_into_another_vrf(
        sample in 0..6usize,
        damage in prop::collection::vec((12..110usize, any::<u8>()), 0..4),
        cut in 0..400usize,
        checksum in prop::option::of((0..130u16, 0..20u16)),
        segment_size in prop_oneof![Just(0), 1..64u16],
    ) {
        let inner = udp("10.0.2.2", "10.0.1.2", 9, 1, 100);
        let (interface, mut frame) = [
            (RED, framed(&udp("10.0.1.2", "10.0.2.2", 2, 1, 100))),
            (RED, framed(&ping("fd00:1::2", "fd00:1::1"))),
            (RED, framed(&discovery(135, "fd00:1::2", "fd00:1::1", "fd00:1::1"))),
            (RED, arp(1, "10.0.1.2", "10.0.1.1")),
            (RED, framed(&outer(DX4, 4, &[], &inner))),
            (CORE, framed(&outer(DT46, 43, &[&[4, 2, 4, 0, 0, 0, 0, 0][..], &[0; 16]].concat(), &inner))),
        ][sample].clone();
        let length = frame.len();
        damage.into_iter().for_each(|(at, octet)| frame[at % length] = octet);
        frame.truncate(cut);
        let sent = Rig::new().frame(interface, &frame, Offload { checksum, segment_size, tag: None });
        prop_assert!(interface == CORE || sent.0.iter().all(|(out, _)| *out != BLUE));
    }
}

//! Reassembly, and telling BGP from other traffic.

use std::ops::Range;

use crate::build::*;
use crate::{Outcome, assert_one, decode};

fn capture(packets: &[Vec<u8>]) -> Outcome {
    decode(pcap(RAW_IP, packets))
}

/// Packets that each hold a range of a stream of four messages, which starts at `first`.
fn parts<const N: usize>(flow: Flow, first: u32, ranges: [Range<usize>; N]) -> Vec<Vec<u8>> {
    let part =
        |range: Range<_>| flow.data(first.wrapping_add(range.start as u32), &stream(4)[range]);
    ranges.map(part).into()
}

#[test]
fn segments_may_be_reordered_repeated_and_overlapping_across_the_wrap() {
    for (flow, syn) in [(BGP, 1000), (HIGH_PORT, u32::MAX - 60), (BGP, u32::MAX)] {
        let ranges = [100..188, 10..60, 0..5, 0..5, 3..30, 50..70, 50..110, 20..40];
        let data = parts(flow, syn.wrapping_add(1), ranges);
        let packets = [vec![flow.packet(SYN, syn, &[]); 2], data].concat();
        assert_eq!(capture(&packets).clean().numbers(), [0, 1, 2, 3]);
    }
}

#[test]
fn a_message_is_placed_in_its_capture() {
    let outcome = capture(&parts(BGP, 7, [0..60, 60..94])).clean();
    let place = ["from", "to", "packet", "offset"].map(|key| outcome.json[1][key].to_string());
    assert_eq!(place, ["\"192.0.2.1:40000\"", "\"192.0.2.2:179\"", "2", "47"]);
}

#[test]
fn a_capture_may_start_in_mid_message() {
    for flow in [BGP, HIGH_PORT] {
        let outcome = capture(&parts(flow, 0, [5..50, 50..188]));
        assert_eq!((outcome.numbers(), outcome.summary.problems), (vec![1, 2, 3], 0));
        assert_one(&outcome.notes, "starts in mid-message; skipped 42 octets");
    }
}

#[test]
fn segments_from_before_the_first_one_are_decoded_last() {
    for flow in [BGP, HIGH_PORT] {
        let outcome = capture(&parts(flow, 0, [70..120, 30..70, 0..30, 120..188]));
        assert_eq!((outcome.numbers(), outcome.summary.problems), (vec![2, 3, 0, 1], 0));
    }
}

#[test]
fn a_gap_costs_only_the_messages_that_it_touches() {
    let outcome = capture(&parts(BGP, 0, [0..60, 70..188]));
    assert_eq!(outcome.numbers(), [0, 2, 3]);
    let cause = "offset 47: 10 octets at offset 60 went uncaptured; skipped 47 octets to the next";
    assert_one(&outcome.broken, cause);

    let outcome = capture(&[BGP.data(0, &numbered(0)), BGP.packet(FIN, 94, &[])]);
    assert_one(&outcome.broken, "47 octets at offset 47 went uncaptured");
}

#[test]
fn a_gap_is_given_up_once_it_is_acknowledged_or_old() {
    let other = Flow { hosts: [3, 4], ..BGP }.data(0, &numbered(9));
    let with_gap = parts(BGP, 0, [0..47, 94..141]);
    let acknowledgement = Flow { acknowledged: 141, ..BGP.back() }.data(0, &[]);
    let packets = [with_gap.clone(), vec![acknowledgement, other.clone()]].concat();
    assert_eq!(capture(&packets).numbers(), [0, 2, 9]);

    let a_minute = vec![BGP.data(141, &[]); 60];
    let packets = [with_gap, a_minute, vec![BGP.data(141, &numbered(3)), other]].concat();
    assert_eq!(capture(&packets).numbers(), [0, 2, 3, 9]);
}

#[test]
fn a_snapped_packet_is_a_gap_with_its_cause() {
    let mut packets = parts(BGP, 0, [0..100, 100..188]);
    packets[0].truncate(40 + 60);
    let outcome = capture(&packets);
    assert_eq!(outcome.numbers(), [0, 3]);
    assert_one(&outcome.broken, "40 octets at offset 60 fell beyond the snapshot length");
}

#[test]
fn a_new_syn_starts_a_new_session_on_the_same_ports() {
    let session = |syn: u32, octets: &[u8]| {
        let end = syn + 1 + octets.len() as u32;
        vec![BGP.packet(SYN, syn, &[]), BGP.data(syn + 1, octets), BGP.packet(FIN, end, &[])]
    };
    let first = [open("4104 0000fde9 4504 00010102"), numbered(9)[..30].to_vec()].concat();
    let packets = [session(500, &first), session(100, &numbered(0)), session(100, &numbered(1))];
    let outcome = capture(&packets.concat());
    assert_eq!(outcome.numbers(), [0, 1]);
    assert_eq!(outcome.json[1].get("remark"), None);
    assert_one(&outcome.broken, "cut short");

    let unseen_syn = [BGP.data(1 << 30, &numbered(0)), BGP.data(5, &numbered(1))];
    assert_eq!(capture(&unseen_syn).clean().numbers(), [0, 1]);
}

#[test]
fn data_in_a_syn_is_read_whether_or_not_the_syn_is_counted() {
    for next in [47, 48] {
        let packets = [BGP.packet(SYN, 0, &numbered(0)), BGP.data(next, &numbered(1))];
        assert_eq!(capture(&packets).clean().numbers(), [0, 1]);
    }
}

#[test]
fn other_traffic_is_ignored() {
    let to = |port| Flow { ports: [50000, port], ..BGP };
    let mut udp = BGP.data(0, &numbered(8));
    udp[9] = 17;
    let lookalike = [&[1; 9][..], &keepalive(), &[1; 40], &[0xff; 90]].concat();
    let packets = [
        to(80).data(0, b"GET / HTTP/1.1\r\nHost: example.com\r\n\r\n"),
        to(80).data(900, b"after a gap"),
        to(8080).data(0, &lookalike),
        to(11019).packet(SYN, 0, &[]),
        to(11019).data(1, &[octets("03 00000035 00"), numbered(9)].concat()),
        udp,
        HIGH_PORT.data(0, &numbered(0)),
    ];
    let outcome = capture(&packets).clean();
    assert_eq!((outcome.numbers(), outcome.json.len()), (vec![0], 1));
}

#[test]
fn a_flood_of_connections_does_not_push_a_session_out() {
    let flood = (1..=40_000).map(|port| Flow { hosts: [7, 8], ports: [port, 80], ..BGP });
    let mut packets = parts(BGP, 0, [0..60, 60..188]);
    packets.splice(1..1, flood.map(|flow| flow.packet(SYN, 0, &[])));
    assert_eq!(capture(&packets).clean().numbers(), [0, 1, 2, 3]);
}

//! Seeded properties: no input panics, and how a stream is cut up makes no difference.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::build::*;
use crate::hex_text::{HEXDUMP, TCPDUMP_ASCII, XXD, dump};
use crate::{Outcome, decode};

fn samples() -> Vec<Vec<u8>> {
    let opening = open("0104 00010080 4104 0000fde9 4504 00010103 4905 03706531 00");
    let vpn = vpn_update(&prefix_sid("201010001030"));
    let raw = [opening, keepalive(), vpn, stream(2), message(3, b"\x06\x02\x02hi")].concat();
    let packets = [
        HIGH_PORT.packet(SYN, 0, &[]),
        HIGH_PORT.data(101, &raw[100..]),
        HIGH_PORT.data(1, &raw[..100]),
        ipv6(6, &BGP.tcp(ACK, 50, &raw[50..])),
        ipv6(6, &BGP.tcp(ACK, 0, &raw[..60])),
    ];
    vec![
        pcap(1, &packets.clone().map(|packet| ethernet("8100 0001 0800", &packet))),
        pcapng(false, &[101], &packets.clone().map(|packet| (0, packet))),
        packets.iter().map(|packet| dump(TCPDUMP_ASCII, packet)).collect::<String>().into(),
        dump(XXD, &raw).into(),
        dump(HEXDUMP, &raw).into(),
        hex::encode(&raw).into(),
        raw,
    ]
}

#[track_caller]
fn assert_safe_to_show(Outcome { text, broken, notes, error, .. }: Outcome) {
    let shown = [text, broken.concat(), notes.concat(), error.unwrap_or_default()].concat();
    assert!(!shown.contains(|letter: char| letter.is_control() && letter != '\n'), "{shown:?}");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(9252),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn arbitrary_octets_are_survived(
        sample in select(samples()),
        kept in 0..64_usize,
        rest in vec(any::<u8>(), 0..300),
    ) {
        assert_safe_to_show(decode([&sample[..kept], &rest].concat()));
    }

    #[test]
    fn arbitrary_text_is_survived(
        words in vec(select(&[
            "\n", "\n0000  ", "\n00000010: ", "\n\t00000000  ", "\n*\n", " ", "  ", "\t", "ff", "f",
            "4141", "A", ".", "|", "0x", "\\x", "b'", "=", "#", "é", "\u{a0}", "\nFollow:", "\x1b",
            "ffffffffffffffffffffffffffffffff", "001304",
        ][..]), 0..40),
    ) {
        assert_safe_to_show(decode(words.concat()));
    }

    #[test]
    fn mutated_input_is_survived(
        mut input in select(samples()),
        changes in vec((any::<Index>(), 0..3_usize, vec(any::<u8>(), 0..3), any::<bool>()), 1..6),
    ) {
        for (place, removed, mut added, same_length) in changes {
            let start = place.index(input.len() - removed);
            if same_length {
                added.resize(removed, b'0');
            }
            input.splice(start..start + removed, added);
        }
        assert_safe_to_show(decode(input));
    }

    #[test]
    fn any_order_of_segments_gives_the_same_messages(
        syn in prop_oneof![any::<u32>(), u32::MAX - 300..],
        segments in vec((0..5 * LENGTH, 1..80_usize), 0..12),
        order in Just((0..5 * LENGTH).step_by(20).collect::<Vec<_>>()).prop_shuffle(),
    ) {
        let whole = stream(5);
        let segments = segments.into_iter().chain(order.into_iter().map(|start| (start, 20)));
        let data = segments.map(|(start, length)| {
            let payload = &whole[start..whole.len().min(start + length)];
            HIGH_PORT.data(syn.wrapping_add(1 + start as u32), payload)
        });
        let packets: Vec<_> = [HIGH_PORT.packet(SYN, syn, &[])].into_iter().chain(data).collect();
        prop_assert_eq!(decode(pcap(RAW_IP, &packets)).clean().numbers(), [0, 1, 2, 3, 4]);
    }
}

//! Capture formats, link types and IP headers.

use std::cell::Cell;
use std::io::{self, Read};

use crate::build::*;
use crate::{decode, options};

#[test]
fn every_link_type_is_read() {
    let links = [
        (1, "020000000002 020000000001 0800"),
        (1, "020000000002 020000000001 8100 0064 0800"),
        (1, "020000000002 020000000001 88a8 0064 8100 00c8 0800"),
        (1, "020000000002 020000000001 8847 00010040 00011140"),
        (0x4400_0001, "020000000002 020000000001 0800"),
        (113, "0000 0001 0006 0200000000010000 0800"),
        (113, "0000 0001 0006 0200000000010000 8100 0064 0800"),
        (276, "0800 0000 00000002 0001 00 06 0200000000010000"),
        (101, ""),
        (228, ""),
        (12, ""),
        (0, "02000000"),
        (108, "00000002"),
    ];
    for (link, header) in links {
        let trailer = vec![0xee; 4];
        let frame = [octets(header), BGP.data(0, &numbered(5)), trailer].concat();
        assert_eq!(decode(pcap(link, &[frame])).clean().numbers(), [5], "{link} {header}");
    }
    assert_eq!(decode(pcap(105, &[vec![0; 60]])).summary.unknown_link, Some(105));
}

#[test]
fn extension_headers_and_tunnels_are_passed() {
    let hop_by_hop = "2b00 010400000000";
    let routing = "3c02 0400 00000000 fc000000000100000000000000000000";
    let headers = octets(&format!("{hop_by_hop} {routing} 0600 010400000000"));
    let extended = ipv6(0, &[headers, BGP.tcp(ACK, 0, &numbered(0))].concat());
    let tunnelled = ipv6(4, &BGP.data(0, &numbered(1)));
    let outcome = decode(pcap(1, &[extended, tunnelled].map(|ip| ethernet("86dd", &ip)))).clean();
    assert_eq!(outcome.numbers(), [0, 1]);
    assert_eq!(outcome.json[0]["from"], "[2001:db8::1]:40000");
    assert_eq!(outcome.json[1]["from"], "192.0.2.1:40000");
}

#[test]
fn segmentation_offload_leaves_the_length_zero() {
    let (mut four, mut six) = (BGP.data(0, &stream(2)), ipv6(6, &BGP.tcp(ACK, 0, &stream(2))));
    four[2..4].fill(0);
    six[4..6].fill(0);
    assert_eq!(decode(pcap(RAW_IP, &[four, six])).clean().numbers(), [0, 1, 0, 1]);
}

#[test]
fn pcap_has_two_byte_orders_and_two_resolutions() {
    let packets = [BGP.data(0, &numbered(0)), BGP.data(47, &numbered(1))];
    for word in [u32::to_le_bytes, u32::to_be_bytes] {
        for (magic, fraction) in [(0xa1b2_c3d4, "000005"), (0xa1b2_3c4d, "000000005")] {
            let outcome = decode(pcap_as(word, magic, RAW_IP, &packets)).clean();
            assert_eq!(outcome.json[0]["time"], format!("2024-02-29T23:59:59.{fraction}Z"));
            assert_eq!(outcome.json[1]["time"], format!("2024-03-01T00:00:00.{fraction}Z"));
        }
    }
}

#[test]
fn pcapng_has_sections_and_interfaces_of_their_own_kinds() {
    let packet = |number: u8| BGP.data(47 * u32::from(number), &numbered(number));
    let first = pcapng(false, &[1, 101], &[(1, packet(0)), (0, ethernet("0800", &packet(1)))]);
    let outcome = decode([first, pcapng(true, &[101], &[(0, packet(2))])].concat()).clean();
    assert_eq!(outcome.numbers(), [0, 1, 2]);
    assert_eq!(outcome.json[2]["time"], "1970-01-01T00:00:01.500000Z");
}

#[test]
fn damage_to_the_file_is_reported_after_what_could_be_read() {
    let packets = [BGP.data(0, &numbered(0)), BGP.data(94, &numbered(2)), BGP.data(141, &[0; 9])];
    let mut next_generation = pcapng(false, &[101], &packets.clone().map(|packet| (0, packet)));
    for file in [&pcap(RAW_IP, &packets), &next_generation] {
        let outcome = decode(&file[..file.len() - 1]);
        assert_eq!(outcome.numbers(), [0, 2]);
        assert_eq!(outcome.error.unwrap(), "the capture is truncated after packet 2");
        assert!(decode(&file[..20]).error.unwrap().contains("truncated before its first packet"));
    }
    *next_generation.last_mut().unwrap() = 1;
    assert!(decode(next_generation).error.unwrap().contains("damaged after packet 2"));
    assert!(decode([0x1f, 0x8b, 8, 0]).error.unwrap().contains("zcat"));
}

/// A pipe whose writer has gone quiet. It notes that someone waits on it.
struct Quiet<'a>(&'a Cell<bool>);

impl Read for Quiet<'_> {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.set(true);
        Ok(0)
    }
}

#[test]
fn a_message_comes_out_before_more_input_is_awaited() {
    let packet = HIGH_PORT.data(0, &keepalive());
    for input in [keepalive(), pcapng(true, &[101], &[(0, packet.clone())]), pcap(101, &[packet])] {
        let (waited, mut waited_before) = (Cell::new(false), Vec::new());
        sidway_decode::decode(input.chain(Quiet(&waited)), options(false), |_| {
            waited_before.push(waited.get());
            Ok(())
        })
        .unwrap();
        assert_eq!(waited_before, [false]);
    }
}

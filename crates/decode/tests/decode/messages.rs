//! What is said about each kind of message, and about broken ones.

use serde_json::json;

use crate::build::*;
use crate::{assert_one, decode};

#[test]
fn a_transposed_sid_is_rebuilt_and_explained() {
    let outcome = decode(vpn_update(&prefix_sid("201010001030"))).clean();
    let route = json!({"family": "vpnv4", "rd": "65000:1", "prefix": "198.51.100.0/24",
        "labels": ["e00601"], "next_hop": "2001:db8::1", "l3_sid": "fc00:0:1:e006::",
        "l3_behavior": 19, "l3_structure": [32, 16, 16, 0, 16, 48]});
    assert_eq!(outcome.json[0]["routes"], json!([route]));
    outcome
        .says("Prefix-SID L3 service, SID fc00:0:1::, End.DT4")
        .says("label bits 0-15 go to SID bits 48-63")
        .says("label 0xe00601 SID fc00:0:1:e006:: = fc00:0:1:: + 0xe006 at bit 48");
    decode(vpn_update(&prefix_sid("28181400143c"))).says("+ 0xe0060 at bit 60");
    decode(vpn_update(&prefix_sid("201010000000"))).says("nothing is transposed");
    decode(vpn_update("")).says("label 0xe00601 (MPLS 917600)");
}

#[test]
fn an_invalid_sid_has_its_reason() {
    let outcome = decode(vpn_update(&prefix_sid("201018001830"))).clean();
    let reason = "24 bits are transposed, but the label holds 20";
    assert_eq!(outcome.json[0]["invalid_sids"], json!([{"family": "vpnv4", "reason": reason}]));
    assert_eq!(outcome.json[0]["routes"][0].get("l3_sid"), None);
    outcome.says(&format!("invalid SID: {reason}"));
}

#[test]
fn a_fault_has_its_remedy_and_hides_no_attribute() {
    let outcome = decode(vpn_update("c02804 05002200 400601 00"));
    let remedies = outcome.json[0]["faults"].as_array().unwrap().iter().map(|f| &f["remedy"]);
    assert_eq!(remedies.collect::<Vec<_>>(), ["treat-as-withdraw", "attribute-discard"]);
    assert_eq!(outcome.json[0]["withdrawn"][0]["prefix"], "198.51.100.0/24");
    assert_eq!(outcome.summary.problems, 1);
    outcome
        .says("AS_PATH 65001")
        .says("Prefix-SID 0x05002200")
        .says("a TLV is longer than the attribute (treated as a withdrawal)");
}

#[test]
fn every_attribute_is_shown() {
    let attributes = [
        ("800404 00000007", "MULTI_EXIT_DISC 7"),
        ("400504 00000064", "LOCAL_PREF 100"),
        ("400600", "ATOMIC_AGGREGATE set"),
        ("c00708 0000fde9 c0000209", "AGGREGATOR AS 65001, 192.0.2.9"),
        ("e00808 fde90001 ffffff01", "COMMUNITIES 65001:1 no-export (partial)"),
        ("800904 c0000203", "ORIGINATOR_ID 192.0.2.3"),
        ("800a08 c0000204 c0000205", "CLUSTER_LIST 192.0.2.4 192.0.2.5"),
        ("c01008 0002fde800000001", "EXTENDED_COMMUNITIES target:65000:1"),
        ("c01106 0201 00010000", "AS4_PATH 65536"),
        ("c0200c 000000010000000200000003", "LARGE_COMMUNITY 1:2:3"),
        ("c0280a 010007 00000000000005", "Prefix-SID in full 0x01000700000000000005"),
        ("c06302 abcd", "attribute 99 0xabcd (flags 0xc0)"),
    ];
    let outcome = decode(vpn_update(&attributes.map(|(sent, _)| sent).concat())).clean();
    outcome.says(&attributes.map(|(_, shown)| shown).join(" "));
    assert_eq!(outcome.json[0]["attributes"].as_array().unwrap().len(), 3 + attributes.len());
}

#[test]
fn other_families_are_named_and_skipped() {
    let service = prefix_sid("201010001030");
    let mvpn = update(&format!("{MANDATORY} 800e0c 000105 04 c0000201 00 030100 {service}"), "");
    let outcome =
        decode([mvpn, update("800f04 000485 00", ""), update("800f03 000249", "")].concat());
    assert_eq!(outcome.json[0]["routes"], json!([]));
    assert_eq!(outcome.json[0]["skipped"], json!(["AFI 1 SAFI 5"]));
    assert_eq!(outcome.json[1]["skipped"], json!(["AFI 4 SAFI 133"]));
    assert_eq!(outcome.json[2]["end_of_rib"], "sr-policy-ipv6");
    outcome.clean().says("SID fc00:0:1::").says("skipped routes of AFI 1 SAFI 5");
}

#[test]
fn memberships_and_refreshes_are_read() {
    let withdrawal = update("800f0b 000184 00 30 0000fde9 0002", "");
    let outcome = decode([withdrawal, message(5, &[0, 1, 0, 128])].concat()).clean();
    let expected = json!([{"family": "rtc", "rtc_length": 0},
        {"family": "rtc", "rtc_length": 48, "origin_as": 65001, "route_target_hex": "0002"}]);
    assert_eq!(outcome.json[0]["withdrawn"], expected);
    assert_eq!(outcome.json[1]["type"], "ROUTE-REFRESH");
    outcome.says("request vpnv4");
}

#[test]
fn an_open_lists_its_capabilities() {
    let outcome = decode(open("0104 00010080 4006 8078 000180 80 4905 03706531 00")).clean();
    assert_eq!(outcome.json[0]["open"]["bgp_id"], "192.0.2.1");
    assert_eq!(outcome.json[0]["open"]["capabilities"][0], json!({"code": 1, "hex": "00010080"}));
    outcome
        .says("multiprotocol vpnv4")
        .says("graceful-restart 120s (restarted) vpnv4 (forwarding kept)")
        .says("hostname (73) \"pe1\"");
}

#[test]
fn notifications_are_in_words() {
    decode(message(3, &[2, 2, 0xfd, 0xe9]))
        .says("OPEN message error bad peer AS (2/2) data 0xfde9");
    decode(message(3, b"\x06\x09\x06\x04\x02hi")).says("administrative reset (6/4): \"hi\"");
}

#[test]
fn a_peers_words_cannot_drive_the_terminal() {
    let words = "a\x1b[2J\u{9b}\u{202e}\x7f\r";
    let shutdown = message(3, &[&[6, 2, words.len() as u8], words.as_bytes()].concat());
    let hostname =
        open(&format!("49{:02x}{:02x}{}", words.len() + 1, words.len(), hex::encode(words)));
    let input = [shutdown, hostname].concat();
    let mut shown = String::new();
    sidway_decode::decode(&input[..], crate::options(false), |event| {
        if let sidway_decode::Event::Message(message) = event {
            shown += &format!("{message}{}", message.json());
        }
        Ok(())
    })
    .unwrap();
    assert!(shown.chars().all(|letter| matches!(letter, ' '..='~' | '\n')), "{shown:?}");
    assert_eq!(decode(input).json[0]["notification"]["message"], words);
}

#[test]
fn decoding_goes_on_behind_a_broken_message() {
    let changed = |at: usize, value: u8| {
        let mut message = numbered(9);
        message[at] = value;
        message
    };
    let cases = [
        (changed(3, 0), "the marker is not all ones; skipped 47 octets"),
        (changed(18, 77), "message type 77 is unknown"),
        (changed(17, 5), "cannot have 5 octets"),
        (changed(16, 1), "cut short of its 303 octets"),
        (changed(43, 33), "broken UPDATE: the IPv4 routes are malformed"),
        (numbered(9)[..30].to_vec(), "cut short of its 47 octets; skipped 30 octets"),
        (numbered(9)[..45].to_vec(), "cut short of its 47 octets; skipped 45 octets"),
        (vec![0xff; 3], "skipped 3 octets"),
    ];
    for (broken, cause) in cases {
        let outcome = decode([numbered(0), broken, numbered(1), numbered(2)].concat());
        assert_eq!(outcome.numbers(), [0, 1, 2], "{cause}");
        assert_one(&outcome.broken, cause);
        assert_one(&outcome.broken, "offset 47:");
    }
}

#[test]
fn raw_bytes_may_start_and_end_in_mid_message() {
    let outcome = decode(&stream(4)[20..4 * LENGTH - 1]);
    assert_eq!((outcome.numbers(), outcome.broken.len()), (vec![1, 2], 2));
    assert_eq!(outcome.json[0]["offset"], 27);
}

//! EVPN routes, in the cases that the corpus lacks.

use serde_json::json;

use crate::build::{octets, update};
use crate::{Outcome, decode};

const RD: &str = "0000fde800000001";
const ESI: &str = "00112233445566778899";
const LOCATOR: &str = "fc000000000200000000000000000000";

fn sized(head: &str, value: &str) -> String {
    format!("{head} {:02x} {value}", octets(value).len())
}

fn announce(nlri: &str, more: &str) -> Outcome {
    let reach = sized("800e", &format!("001946 04 c0000202 00 {nlri}"));
    decode(update(&format!("400101 00 400200 {reach} {more}"), "")).clean()
}

fn tlv(kind: &str, sid: &str, behavior: &str, structure: &str) -> String {
    format!("{kind} 0022 00 01 001e 00 {sid} 00 {behavior} 00 01 0006 {structure}")
}

#[test]
fn a_mac_route_has_a_sid_for_each_label() {
    let route =
        sized("02", &format!("{RD} {ESI} 00000000 30 020000000001 20 0a000001 abcdef 004100"));
    let sids =
        tlv("05", LOCATOR, "0014", "201010001030") + &tlv("06", LOCATOR, "0017", "201018001830");
    let outcome = announce(&route, &format!("c01008 0600000000000003 {}", sized("c028", &sids)));
    outcome.says("EXTENDED_COMMUNITIES mobility:3").says(
        "announce evpn via 192.0.2.2 65000:1 mac-ip 02:00:00:00:00:01 10.0.0.1 \
         esi 00:11:22:33:44:55:66:77:88:99 label 0xabcdef label2 0x004100 \
         L2 SID fc00:0:2:abcd:ef00:: = fc00:0:2:: + 0xabcdef at bit 48 \
         L3 SID fc00:0:2:41:: = fc00:0:2:: + 0x0041 at bit 48",
    );
    let expected = json!([{
        "family": "evpn", "evpn_type": 2, "rd": "65000:1", "esi": "00:11:22:33:44:55:66:77:88:99",
        "ethernet_tag": 0, "mac": "02:00:00:00:00:01", "ip": "10.0.0.1",
        "labels": ["abcdef", "004100"], "next_hop": "192.0.2.2",
        "l2_sid": "fc00:0:2:abcd:ef00::", "l2_behavior": 23, "l2_structure": [32, 16, 24, 0, 24, 48],
        "l3_sid": "fc00:0:2:41::", "l3_behavior": 20, "l3_structure": [32, 16, 16, 0, 16, 48],
    }]);
    assert_eq!(outcome.json[0]["routes"], expected);
}

#[test]
fn flooding_sids_are_completed_from_the_attributes() {
    let route = sized("03", &format!("{RD} 00000000 20 c0000202"));
    let sid = sized("c028", &tlv("06", LOCATOR, "0018", "201010101030"));
    let outcome = announce(&route, &format!("c01609 00 06 e00200 c0000202 {sid}"));
    outcome.says("PMSI_TUNNEL ingress replication to 192.0.2.2, label 0xe00200");
    assert_eq!(outcome.json[0]["routes"][0]["l2_sid"], "fc00:0:2:e002::");

    let reason = "16 bits are transposed, but the route has no label field";
    let outcome = announce(&format!("{route} {route}"), &sid);
    outcome.says(&format!("L2 invalid SID: {reason}"));
    assert_eq!(outcome.json[0]["invalid_sids"], json!([{"family": "evpn", "reason": reason}]));

    let route = sized("01", &format!("{RD} {ESI} ffffffff 000000"));
    let sid = sized("c028", &tlv("06", &"00".repeat(16), "0018", "201010101040"));
    let outcome = announce(&route, &format!("c01008 0601 010000 00aa00 {sid}"));
    outcome.says("esi-label:0x00aa00,single-active").says("argument 0x00aa, 16 bits");
    assert_eq!(outcome.json[0]["evpn"], json!([{"route": 0, "argument": "0x00aa"}]));
}

#[test]
fn multicast_flags_unknown_types_and_senseless_routes_are_shown() {
    let group = format!("{RD} {ESI} 00000000 00 20 ef010101 20 c0000202");
    let (report, leave) =
        (sized("07", &format!("{group} 00")), sized("08", &format!("{group} 00000000 0f 0e")));
    let outcome = announce(&format!("{report} 0b01ff {leave}"), "");
    outcome
        .says("skipped an EVPN route of type 11")
        .says("flags 0x00 (include) invalid: its flags name no IGMP or MLD version")
        .says("from 192.0.2.2 flags 0x0e (v2 v3 exclude) max response 1.5s");
    let found = &outcome.json[0];
    assert_eq!(found["discarded_evpn_types"], json!([11]));
    assert_eq!(found["routes"][0]["evpn_type"], 7);
    assert!(found["evpn"][0]["invalid"].is_string());
    assert_eq!(found["evpn"][1], json!({"route": 1, "flags": 14, "max_response_time": 15}));
}

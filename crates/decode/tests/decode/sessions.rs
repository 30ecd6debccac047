//! What the OPENs decide about the messages after them.

use crate::build::*;
use crate::{Outcome, assert_one, decode, decode_with};

const FOUR_OCTETS: &str = "4104 0000fde9";
const RECEIVES: &str = "4104 0000fde9 4504 00010101";
const SENDS: &str = "4104 0000fde9 4504 00010102";

fn with_path_id() -> Vec<u8> {
    ipv4_update("00000007 18 0a0001")
}

/// Decodes a message that follows whichever OPENs are given.
fn after(sender: Option<&str>, receiver: Option<&str>, message: &[u8], add_path: bool) -> Outcome {
    let [ours, theirs] = [sender, receiver].map(|offer| offer.map(open).unwrap_or_default());
    let last = BGP.data(ours.len() as u32, message);
    let file = pcap(RAW_IP, &[BGP.data(0, &ours), BGP.back().data(0, &theirs), last]);
    decode_with(&file[..], add_path)
}

#[track_caller]
fn path_id(outcome: Outcome) -> Option<u64> {
    assert_eq!(outcome.numbers(), [1]);
    outcome.clean().json.last().unwrap()["routes"][0]["path_id"].as_u64()
}

#[test]
fn both_opens_settle_add_path() {
    assert_eq!(path_id(after(Some(SENDS), Some(RECEIVES), &with_path_id(), false)), Some(7));
    assert_eq!(path_id(after(Some(RECEIVES), Some(SENDS), &numbered(1), false)), None);
    assert_eq!(path_id(after(Some(SENDS), Some(FOUR_OCTETS), &numbered(1), true)), None);
}

#[test]
fn one_open_is_an_offer_that_may_have_been_declined() {
    assert_eq!(path_id(after(Some(SENDS), None, &with_path_id(), false)), Some(7));
    assert_eq!(path_id(after(None, Some(RECEIVES), &with_path_id(), false)), Some(7));
    assert_eq!(path_id(after(None, Some(RECEIVES), &numbered(1), false)), None);
    let declined = after(Some(SENDS), None, &numbered(1), false);
    declined.says("read without path identifiers");
    assert_eq!(path_id(declined), None);
}

#[test]
fn without_an_open_the_option_decides() {
    assert_eq!(path_id(after(None, None, &with_path_id(), true)), Some(7));
    assert_eq!(path_id(decode_with(&with_path_id()[..], true)), Some(7));
    assert_one(&decode(ipv4_update("00000040 18 0a0001")).broken, "try --add-path");
    decode(ipv4_update("00000000 18 0a0001")).says("try --add-path");
}

#[test]
fn opens_count_in_a_stream_without_sides() {
    for opens in [[SENDS, RECEIVES], [RECEIVES, SENDS]] {
        assert_eq!(path_id(decode([opens.map(open).concat(), with_path_id()].concat())), Some(7));
    }
}

#[test]
fn as_numbers_have_two_octets_unless_both_sides_offer_four() {
    let old = update("40010100 400206 0202 fde9 fdea 400304 c0000201", "18 0a0001");
    let settled = after(Some(FOUR_OCTETS), Some("0200"), &old, false).clean();
    assert!(!settled.says("AS_PATH 65001 65002").text.contains("remark"));
    decode(&old).says("AS_PATH 65001 65002").says("read with two-octet AS numbers");
    after(Some(FOUR_OCTETS), Some(FOUR_OCTETS), &old, false).says("fault AS_PATH");
}

#[test]
fn a_long_message_needs_its_receivers_consent() {
    let long = ipv4_update(&"180a0001 180a0002".repeat(600));
    let willing = "4104 0000fde9 0600";
    assert_eq!(after(None, None, &long, false).clean().numbers(), [1]);
    assert_eq!(after(Some(FOUR_OCTETS), Some(willing), &long, false).clean().numbers(), [1]);
    let refused = after(Some(willing), Some(FOUR_OCTETS), &long, false);
    assert_one(&refused.broken, "without extended messages");
}

//! The packets of RFC 8754 §6. Node k has the address `Ak` and the SID `Sk`.

use sidway_fib::*;

use crate::authentication::{keys, tlv, with_tlvs};
use crate::policies::*;
use crate::rig::*;

const S3: &str = "fc00:0:3:1::";
const S4: &str = "fc00:0:4:1::";
const S5: &str = "fc00:0:5:1::";
const S6: &str = "fc00:0:6:1::";
const S7: &str = "fc00:0:7:1::";
const S8: &str = "fc00:0:8:1::";
const A9: &str = "fc00:0:9::1";
/// The source that the rig gives packets.
const A8: &str = "fc00:0:2::1";
const A1: &str = "fd00:1::2";
const A2: &str = "fd00:2::2";

fn node(sid: &str) -> Rig {
    let mut rig = Rig::new();
    rig.sid(sid, Endpoint::Node { flavors: NO_FLAVORS });
    rig
}

fn through(rig: &mut Rig, packet: &[u8]) -> Vec<u8> {
    rig.send(CORE, packet).only(CORE).to_vec()
}

#[test]
fn p1_and_p2_cross_a_transit_node_untouched_and_leave_node_7_for_host_9() {
    for (list, expected) in
        [(&[A9, S7][..], format!("{A9} ({A9}, {S7}; SL=0)")), (&[A9], format!("{A9} ({A9}; SL=0)"))]
    {
        let packet = outer(S7, 43, &srh(59, 1, list), &[]);
        let packet_after_5 = through(&mut node(S5), &packet);
        assert_eq!(packet_after_5, hop_limit(packet, 63));
        assert_eq!(notation(&through(&mut node(S7), &packet_after_5)), expected);
    }
}

#[test]
fn p3_becomes_p4_p5_or_p6_and_p8_becomes_p9() {
    for (encapsulation, policy, expected) in [
        (Encapsulation::Full, &[S7, S4][..], format!("{S7} ({S4}, {S7}; SL=1)")),
        (Encapsulation::Reduced, &[S4], S4.to_owned()),
        (Encapsulation::Reduced, &[S7, S4], format!("{S7} ({S4}; SL=1)")),
        (Encapsulation::Reduced, &[S8], S8.to_owned()),
    ] {
        let mut rig = Rig::new();
        rig.encapsulation(encapsulation);
        rig.steer(policy);
        let sent = rig.send(RED, &udp(A1, A2, 64, 1, 100));
        assert_eq!(notation(sent.only(CORE)), expected);
        assert!(sent.only(CORE).ends_with(&udp(A1, A2, 63, 1, 100)));
    }
}

#[test]
fn p7_loses_its_outer_header_at_node_3() {
    let mut rig = Rig::new();
    rig.sid(S3, Endpoint::Table { payload: Payload::Ipv6, table: RED_VRF });
    let sent = rig.send(CORE, &outer(S3, 41, &[], &udp(A8, A1, 64, 1, 100)));
    assert_eq!(sent.only(RED), udp(A8, A1, 63, 1, 100));
}

#[test]
fn p15_is_verified_at_node_5_and_becomes_p16_p17_and_p18() {
    let header = srh(59, 3, &[A9, S6, S7, S5]);
    let hmac = tlv(&header, 0, 7);
    let mut packet = outer(S5, 43, &with_tlvs(header, &hmac), &[]);
    let mut verifier = node(S5);
    verifier.domain(keys(None, true, HmacFormat::Rfc8754));
    for (mut rig, next, left) in [(verifier, S7, 2), (node(S7), S6, 1), (node(S6), A9, 0)] {
        packet = through(&mut rig, &packet);
        assert_eq!(notation(&packet), format!("{next} ({A9}, {S6}, {S7}, {S5}; SL={left})"));
        assert!(packet.ends_with(&hmac));
    }
}

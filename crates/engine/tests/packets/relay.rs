//! Errors from the core, relayed to customers (RFC 8754 §5.4, RFC 2473 §8).

use sidway_fib::*;

use crate::rig::*;

/// Both customers send to one SID.
fn rig() -> Rig {
    let mut rig = Rig::new();
    rig.route(TableId::GLOBAL, "fc00:0:1::1/128", vec![NextHop::Local]);
    for table in [RED_VRF, TableId(3)] {
        for prefix in ["10.0.2.0/24", "fd00:2::/64"] {
            let segments = vec![v6("fc00:0:3:1::"), v6("fc00:0:2:1::")];
            rig.route(table, prefix, vec![NextHop::Encapsulate { segments }]);
        }
    }
    rig
}

fn error(kind: u8, value: u32, quoted: &[u8]) -> Vec<u8> {
    let (builder, mut packet) = (builder("2001:db8::2", "fc00:0:1::1", 64), Vec::new());
    builder
        .icmpv6_raw(kind, 0, value.to_be_bytes())
        .write(&mut packet, &quoted[..quoted.len().min(1232)])
        .unwrap();
    packet
}

#[test]
fn an_error_reaches_the_customer_whose_packet_it_was() {
    let mut rig = rig();
    for (from, to, too_big, other) in [
        ("10.0.1.2", "10.0.2.2", "10.0.1.1 > 10.0.1.2 3/4 1336", "10.0.1.1 > 10.0.1.2 3/1 0"),
        ("fd00:1::2", "fd00:2::2", "fd00:1::1 > fd00:1::2 2/0 1336", "fd00:1::1 > fd00:1::2 1/3 0"),
    ] {
        for customer in [RED, BLUE] {
            let outer = rig.send(customer, &udp(from, to, 64, 1, 1400)).only(CORE).to_vec();
            for (kind, value, expected) in
                [(2, 1400, too_big), (1, 0, other), (3, 0, other), (4, 43, other)]
            {
                let (said, quoted) =
                    icmp(rig.send(CORE, &error(kind, value, &outer)).only(customer));
                assert_eq!(
                    (&*said, &quoted[..500]),
                    (expected, &udp(from, to, 63, 1, 1400)[..500])
                );
            }
        }
    }
    assert_eq!(rig.drops(), "");
}

#[test]
fn an_error_that_is_forged_or_cut_short_goes_nowhere() {
    let mut rig = rig();
    let outer = rig.encapsulated();
    let (mut other_label, mut other_source) = (outer.clone(), outer.clone());
    other_label[2] ^= 0x10;
    other_source[23] = 9;
    let cut = (0..84).map(|length| outer[..length].to_vec());
    for quoted in cut.chain([other_label, other_source]) {
        assert_eq!(rig.send(CORE, &error(3, 0, &quoted)).0, []);
    }
    assert_eq!(rig.drops(), "no-listener=86");
}

#[test]
fn relayed_errors_are_limited_like_all_others() {
    let mut rig = rig();
    let error = error(3, 0, &rig.encapsulated());
    assert_eq!((0..300).map(|_| rig.send(CORE, &error).0.len()).sum::<usize>(), 100);
}

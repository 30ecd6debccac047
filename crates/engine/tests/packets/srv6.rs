//! Encapsulation, decapsulation and transit.

use std::collections::BTreeMap;

use sidway_fib::{Change, Count, Encapsulation, Entry, GroupId, NextHop, TableId};

use crate::rig::*;

const S1: &str = "fc000000000300010000000000000000";
const S2: &str = "fc000000000400020000000000000000";
const S3: &str = "fc000000000200030000000000000000";
const SOURCE: &str = "fc000000000100000000000000000001";

fn label(packet: &[u8]) -> u32 {
    u32::from_be_bytes(packet[..4].try_into().unwrap()) & 0xf_ffff
}

#[test]
fn the_outer_headers_are_exactly_these() {
    use Encapsulation::{Full, Reduced};
    let segments = ["fc00:0:3:1::", "fc00:0:4:2::", "fc00:0:2:3::"];
    for (encapsulation, count, expected) in [
        (Reduced, 1, format!("0064 04 40 {SOURCE} {S1}")),
        (Reduced, 2, format!("007c 2b 40 {SOURCE} {S1} 04 02 04 01 00 00 0000 {S2}")),
        (Reduced, 3, format!("008c 2b 40 {SOURCE} {S1} 04 04 04 02 01 00 0000 {S3} {S2}")),
        (Full, 1, format!("007c 2b 40 {SOURCE} {S1} 04 02 04 00 00 00 0000 {S1}")),
        (Full, 2, format!("008c 2b 40 {SOURCE} {S1} 04 04 04 01 01 00 0000 {S2} {S1}")),
        (Full, 3, format!("009c 2b 40 {SOURCE} {S1} 04 06 04 02 02 00 0000 {S3} {S2} {S1}")),
    ] {
        let mut rig = Rig::new();
        rig.encapsulation(encapsulation);
        rig.steer(&segments[..count]);
        let sent = rig.send(RED, &udp("10.0.1.2", "10.0.2.2", 64, 1, 100));
        let inner = hex::encode(udp("10.0.1.2", "10.0.2.2", 63, 1, 100));
        assert_eq!(hex::encode(&sent.only(CORE)[4..]), expected.replace(' ', "") + &inner);
        assert_eq!((sent.only(CORE)[0], sent.only(CORE)[1] >> 4), (0x60, 0));
    }
}

#[test]
fn a_flow_keeps_its_label_and_flows_differ() {
    let mut rig = Rig::new();
    for (from, to) in [("10.0.1.2", "10.0.2.2"), ("fd00:1::2", "fd00:2::2")] {
        let mut labels = std::collections::BTreeSet::new();
        for port in 0..200 {
            let [short, long] = [100, 900]
                .map(|size| label(rig.send(RED, &udp(from, to, 64, port, size)).only(CORE)));
            assert!(short == long && short != 0);
            labels.insert(short);
        }
        assert!(labels.len() >= 198);
    }
}

#[test]
fn equal_paths_share_flows_each_with_its_own_whole_list() {
    let mut rig = Rig::new();
    let list = |last| NextHop::Encapsulate { segments: vec![v6("fc00:0:3:1::"), v6(last)] };
    rig.route(RED_VRF, "10.0.2.0/24", vec![list("fc00:0:4:2::"), list("fc00:0:2:3::")]);
    let mut counts = BTreeMap::new();
    for port in 0..1000 {
        let packet = udp("10.0.1.2", "10.0.2.2", 64, port, 100);
        let [first, second] =
            [(); 2].map(|()| hex::encode(&rig.send(RED, &packet).only(CORE)[48..64]));
        assert_eq!(first, second);
        *counts.entry(first).or_insert(0) += 1;
    }
    assert!((430..570).contains(&counts[S2]) && counts[S2] + counts[S3] == 1000, "{counts:?}");
}

#[test]
fn transit_changes_only_the_hop_limit_and_spreads_by_flow_label() {
    let mut rig = Rig::new();
    let mut packet =
        outer("fc00:0:3:1::", 43, &hex::decode(format!("0402040100000000{S2}")).unwrap(), &[0; 40]);
    let sent = rig.send(CORE, &packet);
    packet[7] -= 1;
    assert_eq!(sent.only(CORE), packet);

    let via = |interface, gateway| NextHop::Via { interface, gateway: ip(gateway) };
    rig.route(
        TableId::GLOBAL,
        "fc00:0:3::/48",
        vec![via(CORE, "2001:db8::2"), via(BLUE, "fd00:1::2")],
    );
    let through_core = (0..=255).filter(|label| {
        packet[3] = *label;
        rig.send(CORE, &packet).0[0].0 == CORE
    });
    assert!((96..160).contains(&through_core.count()));
}

#[test]
fn a_sid_decapsulates_with_or_without_a_finished_srh() {
    let mut rig = Rig::new();
    let mut bytes = 0;
    for (sid, kind, from, to) in [
        (DT4, 4, "10.0.2.2", "10.0.1.2"),
        (DT6, 41, "fd00:2::2", "fd00:1::2"),
        (DT46, 4, "10.0.2.2", "10.0.1.2"),
        (DT46, 41, "fd00:2::2", "fd00:1::2"),
    ] {
        let srh = [&[kind, 2, 4, 0, 0, 0, 0, 0][..], &v6(sid).octets()].concat();
        let options_first = [&[43, 0, 1, 4, 0, 0, 0, 0][..], &srh].concat();
        for (next_header, extensions) in [(kind, &[][..]), (43, &srh), (0, &options_first)] {
            let packet = outer(sid, next_header, extensions, &udp(from, to, 9, 1, 100));
            assert_eq!(rig.send(CORE, &packet).only(RED), udp(from, to, 8, 1, 100));
            bytes += if sid == DT46 { packet.len() as u64 } else { 0 };
        }
    }
    assert_eq!(
        rig.engine.counters().sids[&format!("{DT46}/64").parse().unwrap()],
        Count { packets: 6, bytes }
    );
}

#[test]
fn a_cross_connect_needs_no_route() {
    let sent =
        Rig::new().send(CORE, &outer(DX4, 4, &[], &udp("10.0.2.2", "198.51.100.1", 9, 1, 100)));
    assert_eq!(sent.only(BLUE), udp("10.0.2.2", "198.51.100.1", 8, 1, 100));
}

#[test]
fn a_sid_refuses_segments_left_and_other_payloads_with_a_pointer() {
    let mut rig = Rig::new();
    let inner = udp("fd00:2::2", "fd00:1::2", 9, 1, 100);
    let routing = |kind| [&[41, 2, kind, 1, 0, 0, 0, 0][..], &[0; 16]].concat();
    for (packet, error) in [
        (outer(DT6, 43, &routing(4), &inner), "4/0 43"),
        (outer(DT6, 43, &routing(0), &inner), "4/0 42"),
        (outer(DT4, 41, &[], &inner), "4/4 40"),
        (outer(DT46, 60, &[17, 0, 1, 4, 0, 0, 0, 0], &[0; 8]), "4/4 48"),
    ] {
        assert_eq!(
            icmp(rig.send(CORE, &packet).only(CORE)),
            (format!("2001:db8::1 > fc00:0:2::1 {error}"), packet)
        );
    }
    assert_eq!(rig.drops(), "segments-left=2 upper-layer=2");
    assert!(rig.engine.counters().sids.values().all(|count| count.packets == 0));
}

#[test]
fn a_customers_packet_for_a_sid_stays_in_its_vrf() {
    let mut rig = Rig::new();
    let attack = outer(DT4, 4, &[], &udp("10.0.2.2", "10.0.1.2", 9, 1, 100));
    assert!(rig.send(BLUE, &attack).0.is_empty());
    // Nor is it taken for one after it has come out of a tunnel.
    assert!(rig.send(CORE, &outer(DT6, 41, &[], &attack)).0.is_empty());
    assert_eq!(rig.engine.counters().sids[&format!("{DT4}/64").parse().unwrap()].packets, 0);

    // With a default route, it is carried like any other packet of the VRF.
    rig.route(RED_VRF, "::/0", vec![NextHop::Encapsulate { segments: vec![v6("fc00:0:2:1::")] }]);
    assert_eq!(rig.send(RED, &attack).only(CORE)[48..], attack[8..]);
}

#[test]
fn a_vrf_never_falls_through_to_the_global_table_nor_the_outer_header_into_a_vrf() {
    let mut rig = Rig::new();
    let (error, _) = icmp(rig.send(BLUE, &udp("fd00:1::2", "fc00:0:2::1", 9, 1, 100)).only(BLUE));
    assert_eq!(error, "fd00:1::1 > fd00:1::2 1/0 0");
    rig.route(RED_VRF, "::/0", vec![NextHop::Discard]);
    rig.route(
        TableId::GLOBAL,
        "fc00:0:2::/48",
        vec![NextHop::Encapsulate { segments: vec![v6("fc00:0:9::")] }],
    );
    assert_eq!(rig.send(RED, &udp("10.0.1.2", "10.0.2.2", 9, 1, 100)).only(CORE).len(), 140);
}

#[test]
fn traffic_class_is_copied_out_and_congestion_back_in() {
    let mut rig = Rig::new();
    let mut packet = udp("fd00:1::2", "fd00:2::2", 9, 1, 100);
    (packet[0], packet[1]) = (0x6b, 0xa0);
    let sent = rig.send(RED, &packet);
    assert_eq!((sent.only(CORE)[0], sent.only(CORE)[1] >> 4), (0x6b, 0xa));

    for (inner_ecn, expected) in [(0x20, Some(0x30)), (0x00, None)] {
        let mut packet = outer(DT6, 41, &[], &udp("fd00:2::2", "fd00:1::2", 9, 1, 100));
        (packet[1], packet[41]) = (0x30, inner_ecn);
        assert_eq!(rig.send(CORE, &packet).0.first().map(|(_, frame)| frame[15]), expected);
    }
}

#[test]
fn an_entry_that_cannot_work_is_refused() {
    let route = |table, group| Entry::Route {
        table: TableId(table),
        prefix: "10.9.0.0/16".parse().unwrap(),
        group: GroupId(group),
        underlay: None,
        for_host: false,
    };
    let group = |id, count| Entry::Group {
        id: GroupId(id),
        hops: vec![NextHop::Encapsulate { segments: vec![v6("fc00::"); count] }],
    };
    let entries = [
        route(0, 900),
        route(9, 1),
        group(900, 0),
        group(900, 18),
        group(u32::MAX, 1),
        group(900, 17),
    ];
    let refused: Vec<_> = Rig::new()
        .engine
        .apply(&entries.map(Change::Set))
        .iter()
        .map(|refusal| refusal.index)
        .collect();
    assert_eq!(refused, [0, 1, 2, 3, 4]);
}

#[test]
fn an_outer_header_takes_the_plain_next_hops_beneath_an_srv6_route() {
    let mut rig = Rig::new();
    rig.set(Entry::Group {
        id: GroupId(90),
        hops: vec![NextHop::Encapsulate { segments: vec![v6("fc00:0:9::")] }],
    });
    rig.set(Entry::Group {
        id: GroupId(91),
        hops: vec![NextHop::Via { interface: BLUE, gateway: ip("fd00:1::2") }],
    });
    let (table, prefix, group) = (TableId::GLOBAL, "fc00:0:2::/48".parse().unwrap(), GroupId(90));
    for (underlay, way) in [(Some(GroupId(91)), BLUE), (None, CORE)] {
        rig.set(Entry::Route { table, prefix, group, underlay, for_host: false });
        assert_eq!(rig.send(RED, &udp("10.0.1.2", "10.0.2.2", 9, 1, 100)).only(way).len(), 140);
    }
}

#[test]
fn nothing_from_outside_reaches_a_sid_or_the_block() {
    let mut rig = Rig::new();
    let boundary = Some(vec!["fc00:0:2::/47".parse().unwrap()]);
    rig.set(Entry::Interface {
        id: CORE,
        interface: sidway_fib::Interface {
            name: String::new(),
            table: TableId::GLOBAL,
            addresses: vec![],
            boundary,
        },
    });
    for sid in [DT4, "fc00:0:2:1::"] {
        assert!(
            rig.send(CORE, &outer(sid, 4, &[], &udp("10.0.2.2", "10.0.1.2", 9, 1, 100)))
                .0
                .is_empty()
        );
    }
    assert_eq!(rig.drops(), "boundary=2");
    assert!(!rig.send(CORE, &outer("fc00:0:9::", 59, &[], &[])).0.is_empty());
}

//! EVPN routes that a controller announces, lists, watches and withdraws.

use sidway_api::v1::*;
use sidway_daemon::api::RouteWatch;
use sidway_wire::Message;

use crate::bench::*;
use crate::evpn_routes::{listed, reflector};
use crate::injection::{key, route};
use crate::watches::Mirror;

const ESI: &str = "00:11:22:33:44:55:66:77:88:99";
const PE: &str = "2001:db8::9";

fn structure(argument: u32, transposition_offset: u32) -> Option<SidStructure> {
    let (block, node, function, transposition_length) = (32, 16, 16, 16);
    Some(SidStructure {
        block,
        node,
        function,
        argument,
        transposition_length,
        transposition_offset,
    })
}

fn evpn_key(route: &mut InjectedRoute) -> &mut EvpnRouteKey {
    route.key.as_mut().unwrap().evpn.as_mut().unwrap()
}

fn evpn(route: &mut InjectedRoute) -> &mut EvpnRouteAttributes {
    route.evpn.get_or_insert_default()
}

/// A valid route of a type, or with 0, a per-ES route. Together they use every field.
fn sample(number: i32) -> InjectedRoute {
    let text = |types: &[i32], text: &str| {
        if types.contains(&number) { text.into() } else { String::new() }
    };
    let evpn_key = EvpnRouteKey {
        route_type: number.max(1),
        esi: text(&[0, 4, 7, 8], ESI),
        ethernet_tag: [u32::MAX, 7, 7, 7, 0, 7, 7, 7, 7][number as usize],
        mac: text(&[2], "02:00:00:00:00:01"),
        ip: text(&[2], "10.0.0.1"),
        prefix: text(&[5], "fd00:9::/32"),
        originator: text(&[3, 4, 6, 7, 8], PE),
        source: text(&[6], "10.0.0.2"),
        group: text(&[6, 7, 8], "232.1.1.1"),
    };
    let attributes = EvpnRouteAttributes {
        esi: text(&[2], ESI),
        gateway: text(&[5], "fd00::9"),
        versions: if number >= 6 { vec![2, 3] } else { vec![] },
        exclude: number == 7,
        max_response_time: if number == 8 { 25 } else { 0 },
        tunnel_endpoint: text(&[3], "2001:db8::99"),
        mac_mobility: (number == 2).then_some(MacMobilityCommunity { sequence: 3, sticky: true }),
        single_active: (number == 0).then_some(true),
        router_mac: text(&[2, 5], "02:00:00:00:00:09"),
        default_gateway: number == 2,
        layer2: (number == 1).then_some(Layer2Community {
            mtu: 1500,
            backup: true,
            ..Default::default()
        }),
        df_election: (number == 4)
            .then_some(DfElectionCommunity { algorithm: 1, ac_influenced: true }),
        arp_nd: (number == 2).then_some(ArpNdCommunity { router: true, ..Default::default() }),
        igmp_proxy: number == 3,
        mld_proxy: false,
        evi_target: text(&[7, 8], "65000:1"),
    };
    let key = RouteKey { evpn: Some(Box::new(evpn_key)), ..key("", "", "9:9") };
    InjectedRoute {
        evpn: Some(Box::new(attributes)),
        l2_sid: text(&[0], "::aaaa:0:0:0") + &text(&[1, 2, 3], "fc00:0:9:e001::"),
        l2_structure: match number {
            0 => structure(16, 64),
            1 | 2 => structure(0, 48),
            3 => structure(16, 48),
            _ => None,
        },
        structure: structure(0, 48).filter(|_| matches!(number, 2 | 5)),
        ..route(key, PE, &text(&[2, 5], "fc00:0:9:e002::"))
    }
}

#[test]
fn every_type_is_listed_as_it_was_given_here_and_by_a_neighbor() {
    let (mut bench, mut far) = (reflector("", ""), reflector("", ""));
    let (peer, far_peer) =
        (bench.establish("2001:db8::2", 65000), far.establish("2001:db8::3", 65000));
    let mut mirror = Mirror::new();
    mirror.assert_agrees(&mut bench, "at first");
    bench.inject((0..=8).map(sample).collect(), vec![]).unwrap();
    mirror.assert_agrees(&mut bench, "with the routes");
    bench.take_updates(peer).into_iter().for_each(|u| far.send(far_peer, &Message::Update(u)));

    for routes in [listed(&bench), listed(&far)] {
        assert_eq!(routes.len(), 9);
        let mut shown = Vec::new();
        for given in (0..=8).map(sample) {
            let key = given.key.unwrap().evpn;
            let found = routes.iter().find(|route| route.evpn_key == key).unwrap().clone();
            assert_eq!(
                (found.l2_sid.unwrap_or_default(), found.l2_structure, found.evpn),
                (given.l2_sid, given.l2_structure, given.evpn)
            );
            assert_eq!(
                (found.sid.unwrap_or_default(), found.structure),
                (given.sid, given.structure)
            );
            let Route { l2_behavior, behavior, label, label2, pmsi_label, argument, .. } = found;
            let words = [l2_behavior, behavior, label, label2, pmsi_label, argument].into_iter();
            shown.push(words.flatten().chain(found.route_targets).collect::<Vec<_>>().join(" "));
        }
        let segment = "es-import:11:22:33:44:55:66";
        let expected = [
            "End.DT2M 000000 0xaaaa",
            "End.DX2 e00100",
            "End.DT2U End.DT4 e00100 e00200",
            "End.DT2M e00100",
            segment,
            "End.DT6 e00200",
            "",
            segment,
            segment,
        ];
        assert_eq!(shown, expected);
    }

    let request = WatchRoutesRequest { family: "evpn".into(), ..Default::default() };
    let mut watch = RouteWatch::new(request).unwrap();
    while watch.next(&mut bench.router, bench.now).unwrap().is_some() {}
    let keys: Vec<_> = (0..=8).map(|number| sample(number).key.unwrap()).collect();
    bench.inject(vec![], keys.clone()).unwrap();
    let changes = watch.next(&mut bench.router, bench.now).unwrap().unwrap().changes;
    let gone = changes.into_iter().filter(|change| change.paths.is_empty());
    assert!(gone.map(|change| change.evpn_key).eq(keys.into_iter().map(|key| key.evpn)));
    assert!(bench.wire(peer).table.is_empty() && listed(&bench).is_empty());
}

#[test]
fn without_a_next_hop_it_is_our_ipv6_address_and_a_label_may_stand_for_the_sid() {
    let mut bench = reflector("", "");
    let peer = bench.establish("2001:db8::2", 65000);
    let (l2_sid, next_hop) = Default::default();
    let given =
        InjectedRoute { label: Some(16), l2_sid, l2_structure: None, next_hop, ..sample(3) };
    bench.inject(vec![given], vec![]).unwrap();
    let (sent, _) = bench.wire(peer).table.values().next().unwrap().clone();
    assert_eq!((sent.next_hop.address, sent.prefix_sid), (ip("2001:db8::1"), None));
    assert_eq!(sent.pmsi.unwrap().label.value(), 16);
}

#[test]
fn a_refusal_names_the_field_and_the_cause() {
    type Edit = fn(&mut InjectedRoute);
    fn no_sids(route: &mut InjectedRoute) {
        (route.l2_sid, route.l2_structure, route.sid, route.structure) = Default::default();
    }
    let rows: &[(i32, Edit, &str)] = &[
        (2, |r| r.key.as_mut().unwrap().rd.clear(), "key.rd: it is missing"),
        (2, |r| r.key.as_mut().unwrap().vrf = "red".into(), "key.evpn: it goes with no prefix"),
        (2, |r| r.key = Some(key("10.0.0.0/8", "", "9:9")), "key.evpn: only an EVPN route has"),
        (2, |r| evpn_key(r).route_type = 9, "key.evpn.route_type: it must be from 1 to 8"),
        (
            2,
            |r| evpn_key(r).mac = "02:00".into(),
            "key.evpn.mac: \"02:00\" is not a MAC address, as",
        ),
        (
            2,
            |r| evpn_key(r).mac = "01:00:5e:00:00:01".into(),
            "key.evpn.mac: 01:00:5e:00:00:01 is a",
        ),
        (2, |r| evpn_key(r).esi = ESI.into(), "key.evpn.esi: it is not in this type's key"),
        (
            3,
            |r| evpn_key(r).ip = PE.into(),
            "key.evpn.ip: a route of type 3 (inclusive-multicast) has none",
        ),
        (3, |r| evpn_key(r).originator.clear(), "key.evpn.originator: it is missing"),
        (4, |r| evpn_key(r).ethernet_tag = 1, "key.evpn.ethernet_tag: a route of type 4"),
        (0, |r| evpn_key(r).esi = ["00"; 10].join(":"), "key.evpn.esi: all zeros and all ones"),
        (5, |r| evpn_key(r).prefix = "10.0.0.1/8".into(), "key.evpn.prefix: 10.0.0.1/8 has bits"),
        (
            6,
            |r| evpn_key(r).group = "10.0.0.1".into(),
            "key.evpn.group: 10.0.0.1 is not a multicast",
        ),
        (6, |r| evpn_key(r).source = PE.into(), "key.evpn.source: it needs a group of its IP"),
        (1, no_sids, "l2_sid: a route of type 1 (auto-discovery) needs one, or a label"),
        (1, |r| r.sid = PE.into(), "sid: a route of type 1 (auto-discovery) has none"),
        (4, |r| r.l2_sid = PE.into(), "l2_sid: a route of type 4 (segment) has none"),
        (1, |r| r.l2_sid = "::".into(), "l2_sid: it must be a unicast address"),
        (2, |r| evpn_key(r).ip.clear(), "sid: an L3 SID needs key.evpn.ip"),
        (2, |r| r.behavior = "End.DT6".into(), "behavior: End.DT6 cannot deliver"),
        (3, |r| r.l2_structure = None, "l2_structure: End.DT2M needs one"),
        (3, |r| r.l2_sid = "fc00:0:9:1:1::".into(), "l2_sid: its argument must be zero"),
        (2, |r| r.l2_structure = structure(16, 48), "l2_structure: the SID has an argument, which"),
        (
            0,
            |r| r.l2_structure.as_mut().unwrap().transposition_length = 25,
            "l2_structure: 25 bits are transposed, but the label holds 24",
        ),
        (
            3,
            |r| r.l2_structure.as_mut().unwrap().transposition_length = 24,
            "l2_structure: 24 bits are transposed, but the function has 16",
        ),
        (2, |r| r.label = Some(16), "label: it is only for a route without a SID"),
        (
            2,
            |r| {
                no_sids(r);
                r.label = Some(1 << 20)
            },
            "label: 1048576 is not from 0 to 1048575",
        ),
        (1, |r| evpn(r).esi = ESI.into(), "evpn.esi: only types 2 and 5"),
        (5, |r| evpn(r).esi = ESI.into(), "evpn.gateway: it has both an ESI and a gateway"),
        (5, |r| evpn(r).gateway = "10.0.0.1".into(), "evpn.gateway: it must be of the prefix's"),
        (
            5,
            |r| {
                no_sids(r);
                r.evpn = None
            },
            "sid: it has no SID, label, ESI",
        ),
        (6, |r| evpn(r).versions = vec![2], "evpn.versions: give 2 or 3 for IGMP"),
        (6, |r| evpn(r).versions = vec![40], "evpn.versions: 40 is not from 1 to 3"),
        (7, |r| evpn(r).evi_target.clear(), "evpn.evi_target: types 7 and 8 need"),
        (
            8,
            |r| evpn(r).max_response_time = 256,
            "evpn.max_response_time: 256 is not from 0 to 255",
        ),
        (1, |r| evpn(r).layer2.as_mut().unwrap().mtu = 65536, "evpn.layer2.mtu: 65536 is not from"),
        (
            4,
            |r| evpn(r).df_election.as_mut().unwrap().algorithm = 32,
            "evpn.df_election.algorithm: 32",
        ),
    ];
    let mut bench = reflector("", "");
    for (number, edit, message) in rows {
        let mut wrong = sample(*number);
        edit(&mut wrong);
        let status = bench.inject(vec![sample(6), wrong], vec![]).unwrap_err();
        assert!(status.message().starts_with(&format!("announce[1].{message}")), "{status}");
        assert!(listed(&bench).is_empty());
    }
}

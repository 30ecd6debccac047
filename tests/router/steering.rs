//! Which routes go over which policy (RFC 9256 §8), and what a change of policy costs.

use sidway_daemon::api::FibWatch;
use sidway_fib::Key;
use sidway_wire::*;

use crate::bench::*;
use crate::policies::{A, B, FAR, KEY, NOWHERE, SERVICE, configured, headend, start, taken};
use crate::routes::*;

#[test]
fn the_highest_color_with_a_valid_policy_wins() {
    let (mut bench, peer) = start(&headend(""));
    bench.announce(
        peer,
        &vpn(2, FAR, 0x40)
            .with_color(100, 0)
            .with_color(300, 0)
            .with_color(200, 0)
            .with(|attributes| attributes.local_pref = Some(200)),
    );
    let of = |color, segment| policy(&format!("{color},2001:db8::2"), 1, &along(&[segment]));
    bench.announce(peer, &of(100, A));
    bench.announce(peer, &of(200, B));
    bench.announce(peer, &of(300, NOWHERE));
    bench.announce(peer, &of(400, "fc00:0:9:1::"));
    assert_eq!(bench.fib("red", FAR), [format!("{B} {SERVICE}")]);
    bench.announce(peer, &of(200, NOWHERE));
    assert_eq!(taken(&bench), A);
    bench.withdraw(peer, &of(100, A));
    assert_eq!(bench.fib("red", FAR), [SERVICE]);
}

#[test]
fn the_color_only_bits_widen_the_search_in_the_order_of_the_rfc() {
    let order =
        ["9,2001:db8::2", "9,::", "9,0.0.0.0", "9,2001:db8::77", "9,10.0.0.7", "8,2001:db8::2"];
    for (bits, expected) in [(0, "055555"), (1, "012555"), (2, "012345"), (3, "055555")] {
        let mut bench = Bench::new(&headend(""));
        let peer = bench.establish("2001:db8::2", 65000);
        bench.announce(peer, &vpn(2, FAR, 0x40).with_color(8, 0).with_color(9, bits));
        let routes: Vec<_> = (order.iter().enumerate())
            .map(|(index, key)| policy(key, 1, &along(&[&format!("fc00:0:9:f{index}::")])))
            .collect();
        routes.iter().for_each(|route| bench.announce(peer, route));
        for (route, index) in routes.iter().zip(expected.chars()) {
            assert_eq!(taken(&bench), format!("fc00:0:9:f{index}::"), "bits {bits}");
            bench.withdraw(peer, route);
        }
        assert_eq!(taken(&bench), "");
    }
}

#[test]
fn a_last_segment_in_the_services_locator_is_left_out_on_request() {
    let path = format!("segments = ['{A}', 'fc00:0:2:1::']");
    let everywhere = "[dataplane]; omit-last-segment = true";
    for (more, is_omitted) in [
        (String::new(), false),
        ("omit-last-segment = true".to_owned(), true),
        (everywhere.to_owned(), true),
        (format!("omit-last-segment = false; {everywhere}"), false),
    ] {
        let (bench, _) = start(&configured(&format!("{path}; {more}")));
        assert_eq!(
            taken(&bench),
            if is_omitted { A.to_owned() } else { format!("{A} fc00:0:2:1::") }
        );
    }
    // Without a structure, the locator is not known.
    let (mut bench, peer) = start(&configured(&format!("{path}; omit-last-segment = true")));
    let unstructured = vpn(2, "10.9.0.0/16", 1).with_color(100, 0).with_sid(SERVICE, [0; 6]);
    bench.announce(peer, &unstructured);
    assert_eq!(bench.fib("red", "10.9.0.0/16"), [format!("{A} fc00:0:2:1:: {SERVICE}")]);
}

#[test]
fn a_policy_stands_in_for_the_route_to_a_service_sid() {
    let (mut bench, peer) = start(&headend(""));
    let prefix = "10.9.0.0/16";
    bench.announce(peer, &vpn(2, prefix, 1).with_color(100, 0).with_sid(NOWHERE, [0; 6]));
    let unreachable = ["2001:db8::9 unusable: its SID is unreachable"];
    assert_eq!(bench.fates("red", prefix), unreachable);
    bench.announce(peer, &policy(KEY, 1, &along(&[A])));
    assert_eq!(bench.fib("red", prefix), [format!("{A} {NOWHERE}")]);
    bench.withdraw(peer, &policy(KEY, 1, &along(&[A])));
    assert_eq!(
        (bench.fates("red", prefix), bench.fib("red", prefix)),
        (unreachable.map(String::from).into(), vec![])
    );
}

#[test]
fn global_routes_are_steered_with_a_sid_or_without() {
    let (mut bench, peer) = start(&headend(""));
    let route = |prefix| unicast(prefix, "2001:db8::2", &[]).with_color(100, 0);
    bench.announce(peer, &route("198.51.100.0/24").with_sid(SERVICE, [0; 6]));
    bench.announce(peer, &route("fc00:0:3::/48"));
    let ways = |bench: &Bench| {
        ["198.51.100.0/24", "fc00:0:3::/48"].map(|p| bench.fib("global", p).concat())
    };
    assert_eq!(ways(&bench), [SERVICE, "via 2001:db8::2"]);
    // The second route is the way to the policy's own first SID, and remains so beneath it.
    bench.announce(peer, &policy(KEY, 1, &along(&[A, B])));
    assert_eq!(ways(&bench), [format!("{A} {B} {SERVICE}"), format!("{A} {B}")]);
    bench.withdraw(peer, &policy(KEY, 1, &along(&[])));
    assert_eq!(ways(&bench), [SERVICE, "via 2001:db8::2"]);
}

#[test]
fn a_neighbor_outside_cannot_steer_by_color() {
    let outside = neighbor("2001:db8::2", 65001, "families = ['ipv6']; import-filter = 'all'");
    let mut bench = Bench::new(&(configured(&format!("segments = ['{A}']")) + &outside));
    let peer = bench.establish("2001:db8::2", 65001);
    bench.announce(peer, &unicast("3fff::/16", "2001:db8::2", &[65001]).with_color(100, 2));
    assert_eq!(bench.fib("global", "3fff::/16"), ["via 2001:db8::2"]);
}

#[test]
fn a_vrf_or_a_filter_colors_exports() {
    let filter = "export-filter = 'f'; [[filter]]; name = 'f'; default = 'accept'; [[filter.rule]]; \
                  action = 'accept'; set = { color = 8, color-only = 'any-endpoint' }";
    for (keys, color) in [
        ("color = 7".to_owned(), "7"),
        ("color = 7; color-only = 'null-endpoint'".to_owned(), "7(null-endpoint)"),
        (format!("color = 7; {filter}"), "8(any-endpoint)"),
    ] {
        let (bench, peer) = start(&headend(&keys));
        let colors: Vec<_> =
            bench.holds(peer, "10.0.1.0/24").0.colors().map(|c| c.to_string()).collect();
        assert_eq!(colors, [color]);
    }
}

#[test]
fn a_static_route_points_at_segments_or_a_policy_while_those_are_valid() {
    let (mut bench, peer) = start(&headend(&format!(
        "[[route]]; prefix = '10.8.0.0/16'; vrf = 'red'; segments = ['{NOWHERE}', '{B}']; \
         [[route]]; prefix = 'fc00:0:3::/48'; color = 100; endpoint = '2001:db8::2'; sid = '{SERVICE}'"
    )));
    let reasons = |bench: &Bench| -> Vec<_> {
        bench.fib_entries().into_iter().filter(|e| e.kind == "steered").map(|e| e.reason).collect()
    };
    let down =
        ["the policy 100,2001:db8::2 is down or missing", "its first SID, 3fff::1, is unreachable"];
    assert_eq!(reasons(&bench), down);
    assert!(!bench.held(peer).concat().contains("10.8.0.0/16"));

    bench.announce(peer, &unicast("3fff::/16", "2001:db8::9", &[]));
    bench.announce(peer, &policy(KEY, 1, &along(&[A])));
    assert_eq!(bench.fib("red", "10.8.0.0/16"), [format!("{NOWHERE} {B}")]);
    assert_eq!(bench.fib("global", "fc00:0:3::/48"), [format!("{A} {SERVICE}")]);
    assert!(bench.held(peer).concat().contains("10.8.0.0/16"));
    bench.disconnect(peer);
    assert_eq!(reasons(&bench), down);
}

#[test]
fn a_watcher_sees_each_turn_of_a_policy_in_the_routes_over_it() {
    let (mut bench, peer) = start(&headend(""));
    let mut watch = FibWatch::new(Default::default());
    while watch.next(&mut bench.router, bench.now).unwrap().is_some() {}
    for segment in [A, B, NOWHERE] {
        bench.announce(peer, &policy(KEY, 1, &along(&[segment])));
    }
    let messages = std::iter::from_fn(|| watch.next(&mut bench.router, bench.now).unwrap());
    let hops =
        messages.flat_map(|m| m.changes).map(|change| change.entry.unwrap().next_hops.remove(0));
    let story: Vec<_> = hops.map(|hop| format!("{} {}", hop.segments[0], hop.policy())).collect();
    assert_eq!(story, [format!("{A} {KEY}"), format!("{B} {KEY}"), format!("{SERVICE} ")]);
}

/// The FIB writes that each change of one policy costs, with routes that each have their own SID.
fn writes(routes: u32) -> Vec<u64> {
    let mut bench = Bench::new(&headend(""));
    let peer = bench.establish("2001:db8::2", 65000);
    let structure = Some(SidStructure::from_octets([32, 16, 20, 0, 20, 48]));
    let service =
        ServiceSid { sid: "fc00:0:2::".parse().unwrap(), behavior: Behavior::END_DT4, structure };
    let mut all = vpn(2, FAR, 1)
        .with_color(100, 0)
        .with(|a| a.prefix_sid = Some(PrefixSid::new(Some(service), None)));
    let rd = all.routes[0].nlri.rd().unwrap();
    all.routes = (0..routes)
        .map(|number| {
            let prefix = format!("{}/32", std::net::Ipv4Addr::from_bits(11 << 24 | number));
            Route {
                nlri: Nlri::Vpn(rd, prefix.parse().unwrap()),
                label: Label::new(16 + number).unwrap(),
                evpn: None,
                path_id: 0,
            }
        })
        .collect();
    let groups =
        |bench: &Bench| bench.entries.keys().filter(|key| matches!(key, Key::Group(_))).count();
    let before = groups(&bench);
    bench.announce(peer, &all);
    assert_eq!(groups(&bench), before + routes as usize);

    let mut costs = Vec::new();
    for (segment, expected) in [(A, A), (B, B), (NOWHERE, ""), (A, A)] {
        let before = bench.router.services.fib().writes();
        bench.announce(peer, &policy(KEY, 1, &along(&[segment])));
        costs.push(bench.router.services.fib().writes() - before);
        assert_eq!(
            bench.fib("red", "11.0.0.9/32"),
            [format!("{expected} fc00:0:2:1:9000::").trim()]
        );
    }
    bench.withdraw(peer, &all);
    assert!(!bench.entries.keys().any(|key| matches!(key, Key::Steering(_))));
    costs
}

#[test]
fn a_policy_change_costs_as_many_writes_under_100_000_routes_as_under_10() {
    assert_eq!([writes(10), writes(100_000)], [[2, 1, 2, 2]; 2]);
}

//! Routes that a controller announces.

use sidway_api::v1::{InjectedRoute, RouteKey, SidStructure};
use sidway_daemon::api::Injection;
use sidway_wire::{Behavior, Family};

use crate::bench::*;
use crate::routes::*;

const PREFIX: &str = "10.9.0.0/16";

pub(crate) fn key(prefix: &str, vrf: &str, rd: &str) -> RouteKey {
    RouteKey { prefix: prefix.into(), vrf: vrf.into(), rd: rd.into(), ..Default::default() }
}

pub(crate) fn route(key: RouteKey, next_hop: &str, sid: &str) -> InjectedRoute {
    InjectedRoute {
        key: Some(key),
        next_hop: next_hop.into(),
        sid: sid.into(),
        ..Default::default()
    }
}

impl Bench {
    pub(crate) fn inject(
        &mut self,
        announce: Vec<InjectedRoute>,
        withdraw: Vec<RouteKey>,
    ) -> Result<(), tonic::Status> {
        Injection::read(announce, withdraw)?.apply(&mut self.router)?;
        self.settle();
        Ok(())
    }
}

fn start() -> (Bench, Peer) {
    let mut bench = Bench::new(
        &(PE.to_owned()
            + &neighbor(
                "2001:db8::2",
                65000,
                r#"families = ["vpnv4", "vpnv6", "ipv4", "ipv6", "rtc"]"#,
            )),
    );
    let peer = bench.establish("2001:db8::2", 65000);
    bench.announce(peer, &membership("default"));
    (bench, peer)
}

#[test]
fn a_route_into_a_vrf_is_forwarded_and_exported_with_the_vrfs_sid_while_its_gateway_is_there() {
    let (mut bench, peer) = start();
    let second = RouteKey { path_id: 1, ..key(PREFIX, "red", "") };
    let routes = vec![
        route(key(PREFIX, "red", ""), "10.0.1.2", ""),
        route(second.clone(), "10.0.1.3", ""),
        route(key("fd00:9::/32", "red", ""), "", ""),
    ];
    bench.inject(routes, vec![]).unwrap();
    assert_eq!(
        [bench.fib("red", PREFIX), bench.fib("red", "fd00:9::/32")].concat(),
        ["via 10.0.1.2", "via 10.0.1.3", "Discard"]
    );
    assert!(bench.held(peer).contains(&format!("65000:1 {PREFIX} fc00:0:1:40::")));
    assert_eq!(bench.holds(peer, PREFIX).0.next_hop, ip("2001:db8::1").into());
    bench.inject(vec![], vec![second.clone(), second]).unwrap();
    assert_eq!(bench.fib("red", PREFIX), ["via 10.0.1.2"]);
    bench.set_link("site", false);
    assert!(bench.fib("red", PREFIX).is_empty() && !bench.held(peer).concat().contains(PREFIX));
}

#[test]
fn a_finished_vpn_route_goes_out_as_the_caller_made_it_and_is_imported_here_too() {
    let (mut bench, peer) = start();
    let structure = Some(SidStructure {
        block: 32,
        node: 16,
        function: 16,
        argument: 0,
        transposition_length: 16,
        transposition_offset: 48,
    });
    let finished = InjectedRoute {
        structure,
        behavior: "udt46".into(),
        route_targets: vec!["65000:1".into()],
        communities: vec!["1:2".into(), "1:2:3".into()],
        as_path: vec![7, 8],
        colors: vec![5],
        med: Some(9),
        ..route(key(PREFIX, "", "9:9"), "2001:db8::9", "fc00:0:9:e005::")
    };
    bench.inject(vec![finished], vec![]).unwrap();
    let (sent, label) = bench.holds(peer, PREFIX);
    let service = sent.prefix_sid.unwrap().l3().unwrap().unwrap();
    assert_eq!(
        format!("{} {label} {} {}", service.sid, service.behavior, sent.next_hop.address),
        "fc00:0:9:: e00501 uDT46 2001:db8::9"
    );
    assert_eq!(
        (
            sent.as_path,
            sent.med,
            sent.communities.len(),
            sent.large_communities.len(),
            sent.extended_communities[1].color().map(|color| color.value)
        ),
        (path(&[7, 8]), Some(9), 1, 1, Some(5))
    );
    assert_eq!(bench.fib("red", PREFIX), ["fc00:0:9:e005::"]);
    bench.inject(vec![], vec![key(PREFIX, "", "9:9")]).unwrap();
    assert!(bench.fib("red", PREFIX).is_empty() && !bench.held(peer).concat().contains(PREFIX));
}

#[test]
fn every_other_family_can_be_injected() {
    let (mut bench, peer) = start();
    let routes = vec![
        route(key(PREFIX, "", ""), "", "fc00:0:1:99::"),
        route(key("fd00:8::/32", "", ""), "2001:db8::8", ""),
        InjectedRoute { label: Some(1000), ..route(key("fd00:9::/32", "", "9:9"), "", "") },
        route(RouteKey { membership: "7:7".into(), ..Default::default() }, "", ""),
    ];
    bench.inject(routes, vec![]).unwrap();
    let (global, _) = bench.holds(peer, PREFIX);
    assert_eq!(
        (global.next_hop, global.prefix_sid.unwrap().l3().unwrap().unwrap().behavior),
        (ip("2001:db8::1").into(), Behavior::END_DT4)
    );
    assert_eq!(
        (bench.fib("global", PREFIX).len(), bench.fib("global", "fd00:8::/32")),
        (0, vec!["via 2001:db8::8".to_owned()])
    );
    assert_eq!(bench.holds(peer, "fd00:9::/32").1.value(), 1000);
    assert!(
        bench
            .wire(peer)
            .table
            .keys()
            .any(|(nlri, _)| nlri.family() == Family::Rtc
                && nlri.to_string() == "65000 target:7:7/96")
    );
}

#[test]
fn one_wrong_route_refuses_the_whole_request() {
    let (mut bench, _) = start();
    let wide = Some(SidStructure {
        block: 32,
        node: 16,
        function: 32,
        argument: 0,
        transposition_length: 21,
        transposition_offset: 48,
    });
    for (wrong, message) in [
        (
            route(key("10.0.0.1/8", "", ""), "", ""),
            "announce[1].key.prefix: 10.0.0.1/8 has bits set",
        ),
        (route(key("", "", ""), "", ""), "announce[1].key.prefix: it is missing"),
        (route(key(PREFIX, "", "x"), "", ""), "announce[1].key.rd: \"x\" is not"),
        (route(key(PREFIX, "", "1:1"), "", ""), "announce[1].sid: a VPN route needs"),
        (route(key(PREFIX, "red", ""), "", "fc00::"), "announce[1].sid: a route into a VRF"),
        (route(key(PREFIX, "", ""), "224.0.0.1", ""), "announce[1].next_hop: "),
        (
            InjectedRoute { structure: wide, ..route(key(PREFIX, "", "1:1"), "", "fc00::") },
            "announce[1].structure: 21 bits are transposed",
        ),
        (route(key(PREFIX, "", "1:1"), "", "::"), "announce[1].sid: it must be a unicast"),
        (
            InjectedRoute {
                behavior: "uDT6".into(),
                ..route(key(PREFIX, "", "1:1"), "", "fc00::")
            },
            "announce[1].behavior: uDT6 cannot deliver",
        ),
        (
            InjectedRoute {
                structure: wide,
                ..route(key(PREFIX, "", "1:1"), "", "fc00::8000:0:0")
            },
            "announce[1].sid: it has bits set beyond its structure's 80",
        ),
        (
            InjectedRoute { colors: (0..9000).collect(), ..route(key(PREFIX, "red", ""), "", "") },
            "announce[1]: its attributes are too long",
        ),
        (route(key(PREFIX, "pink", ""), "", ""), "vrf: there is no VRF named \"pink\""),
    ] {
        let status = bench
            .inject(vec![route(key("10.8.0.0/16", "red", ""), "", ""), wrong], vec![])
            .unwrap_err();
        assert!(status.message().starts_with(message), "{status}");
        assert!(bench.fib("red", "10.8.0.0/16").is_empty());
    }
}

//! `trace` for a MAC.

use sidway_api::v1::{TraceFault, TraceOutcome, TraceRequest, TraceResponse};
use sidway_daemon::api::FrameTrace;
use sidway_lab::Network;

use super::networks::{as_it_is, example};
use super::routes::*;
use super::*;
use crate::trace::{assert_fails, text};

fn in_bridge(mac: &str) -> TraceRequest {
    TraceRequest { bridge: "blue".into(), destination: mac.into(), ..Default::default() }
}

fn on_port(interface: &str, vlan: u32, mac: &str) -> TraceRequest {
    TraceRequest {
        interface: interface.into(),
        vlan,
        destination: mac.into(),
        ..Default::default()
    }
}

fn in_lab(network: &mut Network, node: &str, request: &TraceRequest) -> TraceResponse {
    let trace = FrameTrace::new(network.router(node), request).unwrap();
    let fate = network.trace_frame(node, &trace.probe);
    trace.explain(network.router(node), Some(&fate))
}

fn on_bench(bench: &Bench, request: &TraceRequest) -> TraceResponse {
    FrameTrace::new(&bench.router, request).unwrap().explain(&bench.router, None)
}

#[test]
fn the_dataplane_tells_each_copy_of_a_frame() {
    let mut network = example("evpn", as_it_is);
    assert!(network.ping("blue1", ip("10.0.1.12"), 100).returned);
    let mut copies = |request: &TraceRequest| {
        let trace = in_lab(&mut network, "pe1", request);
        assert_eq!(trace.outcome(), TraceOutcome::Sent, "{}", text(&trace));
        let copies = trace.copies.into_iter().map(|c| c.circuit.unwrap_or(c.segments.concat()));
        copies.collect::<Vec<_>>()
    };
    assert_eq!(copies(&in_bridge("02:00:00:00:01:01")), ["eth2"]);
    assert_eq!(copies(&in_bridge("02:00:00:00:01:02")), ["fc00:0:2:42::"]);
    assert_eq!(copies(&in_bridge(A)), ["eth2", "fc00:0:2:45::", "fc00:0:3:43::"]);
    assert_eq!(copies(&on_port("eth3", 20, "ff:ff:ff:ff:ff:ff")), ["fc00:0:2:46::"]);
    assert_eq!(copies(&on_port("eth4", 7, A)), ["fc00:0:2:48::"]);

    let trace = in_lab(&mut network, "pe1", &in_bridge("02:00:00:00:01:02"));
    assert!(
        text(&trace).starts_with("MAC: 02:00:00:00:01:02 in bridge blue is behind fc00:0:2::1\n")
    );
    assert!(text(&trace).contains("next header 143"), "{}", text(&trace));
    let gateway = in_lab(&mut network, "pe1", &in_bridge("00:00:5e:00:01:01"));
    assert_eq!(gateway.outcome(), TraceOutcome::Local);
    let large = TraceRequest { length: 9500, ..in_bridge("02:00:00:00:01:02") };
    assert_eq!(in_lab(&mut network, "pe1", &large).failure.unwrap().fault(), TraceFault::Discarded);
}

#[test]
fn without_the_dataplane_it_says_what_the_fib_has_and_why() {
    let (mut bench, peer) = start(BLUE);
    let plain = inclusive(3).with_sids(None, None);
    bench.announce_all(peer, &[mac(2, A).on_segment().moved(3), inclusive(2), plain]);
    assert_eq!(
        text(&on_bench(&bench, &on_port("a", 0, A))),
        format!(
            "in: a, into bridge blue\n\
             MAC: {A} in bridge blue is known but not reached, so it is flooded, segment {ESI}, sequence 3\n\
             note: no PE has the per-ES route that its segment needs, so its frames are flooded\n\
             note: 10.255.0.3 gets no copy: its route is unusable: it has no SRv6 SID\n\
             segments: <fc00:0:2:f::>\n\
             note: the backend cannot be asked, so this is what the FIB says\n"
        )
    );
}

#[test]
fn a_closed_circuit_and_a_lone_pseudowire_are_named() {
    let wire = "[[interface]]; name = 'w'; pseudowire = 'w'; \
                [[pseudowire]]; name = 'w'; rd = '1:1'; local-id = 1; remote-id = 2";
    let (mut bench, _) = start(&format!("{BLUE}{wire}{}", segment("redundancy = 'single-active'")));
    bench.set_link("b", false);
    let trace = |port| on_bench(&bench, &on_port(port, 0, A));
    let blocked = "a is blocked: we are not its designated forwarder";
    assert_fails(trace("a"), TraceFault::CircuitClosed, blocked, "show evpn segments");
    assert_fails(trace("b"), TraceFault::CircuitClosed, "b is down", "bring it up");
    let lone = "pseudowire w is down: no PE advertises the id 2 with one of its route targets";
    assert_fails(trace("w"), TraceFault::NoRoute, lone, "both ends");

    for (request, message) in [
        (TraceRequest { bridge: "x".into(), ..in_bridge(A) }, "bridge: there is no bridge named"),
        (TraceRequest { bridge: String::new(), ..in_bridge(A) }, "bridge: a MAC needs"),
        (TraceRequest { interface: "w".into(), ..in_bridge(A) }, "interface: it is not in that"),
        (TraceRequest { length: 70_000, ..in_bridge(A) }, "length: it must be from 60"),
        (on_port("core", 0, A), "interface: no bridge or pseudowire"),
        (in_bridge("10.0.0.1"), "destination: \"10.0.0.1\" is not a MAC"),
    ] {
        let refusal = FrameTrace::new(&bench.router, &request).err().unwrap();
        assert!(
            FrameTrace::is_meant(&request) && refusal.message().starts_with(message),
            "{refusal}"
        );
    }
}

//! ARP and ND suppression, and routing in and out of a bridge.

use std::time::Duration;

use sidway_fib::bridging::*;
use sidway_fib::{Change, InterfaceId, Mac, NextHop, TableId};

use crate::lan::*;
use crate::rig::*;

const ANYCAST: Mac = Mac([2, 0, 0, 0, 0, 0xaa]);
const EVERYWHERE: usize = 4;

pub(crate) fn arp_frame(operation: u8, from: (Mac, &str), target: (Mac, &str), to: Mac) -> Vec<u8> {
    let mut frame = arp(operation, from.1, target.1);
    for (offset, mac) in [(0, to), (6, from.0), (22, from.0), (32, target.0)] {
        frame[offset..offset + 6].copy_from_slice(&mac.0);
    }
    frame
}

fn who_has(target: &str, from: (Mac, &str)) -> Vec<u8> {
    arp_frame(1, from, (Mac::default(), target), ALL)
}

/// The option has the sender's MAC.
pub(crate) fn nd(kind: u8, flags: u8, from: (Mac, &str), to: (Mac, &str), target: &str) -> Vec<u8> {
    let (body, mut packet) = ([&v6(target).octets()[..], &[kind - 134, 1], &from.0.0], Vec::new());
    let start = builder(from.1, to.1, 255).icmpv6_raw(kind, 0, [flags, 0, 0, 0]);
    start.write(&mut packet, &body.concat()).unwrap();
    carrying(from.0, to.0, &packet)
}

/// For an address that ends in `::last`.
fn solicit(last: u8, from: (Mac, &str)) -> Vec<u8> {
    let to = (Mac([0x33, 0x33, 0xff, 0, 0, last]), &format!("ff02::1:ff00:{last}")[..]);
    nd(135, 0, from, to, &format!("fd09::{last}"))
}

fn bound(address: &str, mac: Mac, router: bool) -> Event {
    Event::Bound { bridge: LAN, address: ip(address), binding: Binding { mac, router } }
}

fn bind(rig: &mut Rig, address: &str, mac: Mac) -> Sent {
    let binding = Binding { mac, router: true };
    rig.put(Entry::Binding { bridge: LAN, address: ip(address), binding })
}

fn suppressing() -> Rig {
    let mut rig = Rig::lan(Bridge { suppression: true, ..settings() });
    rig.far(mac(9), &["fc00:0:2:20::"], false);
    ["10.9.0.9", "fd09::9"].into_iter().for_each(|address| _ = bind(&mut rig, address, mac(9)));
    rig
}

fn gateway(table: TableId) -> Entry {
    let addresses = vec!["10.9.0.254/24".parse().unwrap(), "fd09::54/64".parse().unwrap()];
    let gateway = Gateway { interface: InterfaceId(20), table, mac: ANYCAST, addresses, mtu: 1500 };
    Entry::Gateway { bridge: LAN, gateway }
}

pub(crate) fn routing(bridge: Bridge) -> Rig {
    let mut rig = Rig::lan(bridge);
    rig.put(gateway(RED_VRF));
    for (subnet, own) in [("10.9.0.0/24", "10.9.0.254/32"), ("fd09::/64", "fd09::54/128")] {
        rig.route(RED_VRF, subnet, vec![NextHop::Attached(InterfaceId(20))]);
        rig.route(RED_VRF, own, vec![NextHop::Local]);
    }
    rig
}

#[test]
fn a_request_for_a_bound_address_is_answered_in_its_owners_name() {
    let (mut rig, asker) = (suppressing(), (mac(1), "10.9.0.1"));
    let reply = arp_frame(2, (mac(9), "10.9.0.9"), asker, mac(1));
    assert_eq!(rig.on(0, &who_has("10.9.0.9", asker)).only_on(0), reply);
    assert_eq!(rig.events()[1..], [bound("10.9.0.1", mac(1), false)]);
    assert_eq!(rig.on(1, &who_has("10.9.0.1", (mac(2), "10.9.0.2"))).places(), ["1"]);

    let asker = (mac(1), "fd09::1");
    rig.on(0, &nd(136, 0x20, asker, (mac(9), "fd09::9"), "fd09::1"));
    let reply = nd(136, 0xe0, (mac(9), "fd09::9"), asker, "fd09::9");
    assert_eq!(rig.on(0, &solicit(9, asker)).only_on(0), reply);
    let all_nodes = (Mac([0x33, 0x33, 0, 0, 0, 1]), "ff02::1");
    let defence = nd(136, 0x20, asker, all_nodes, "fd09::1");
    assert_eq!(rig.on(1, &solicit(1, (mac(2), "::"))).only_on(1), defence);
}

#[test]
fn any_other_request_is_bridged() {
    let (mut rig, asker) = (suppressing(), (mac(1), "10.9.0.1"));
    assert_eq!(rig.on(0, &who_has("10.9.0.8", asker)).0.len(), EVERYWHERE, "unbound");
    assert_eq!(
        rig.on(0, &who_has("10.9.0.1", (mac(2), "10.9.0.2"))).0.len(),
        EVERYWHERE,
        "beside it"
    );
    let unicast = arp_frame(1, asker, (Mac::default(), "10.9.0.9"), mac(9));
    assert_eq!(rig.on(0, &unicast).places(), ["fc00:0:2:20::"]);
    rig.events();
    assert_eq!(rig.at(DT2M, &who_has("10.9.0.1", (mac(8), "10.9.0.8"))).places(), ["0", "1", "2"]);
    assert_eq!(rig.events(), []);
    rig.take(Key::Mac(LAN, mac(9)));
    assert_eq!(rig.on(0, &who_has("10.9.0.9", asker)).0.len(), EVERYWHERE, "its MAC is unknown");
    assert_eq!(
        rig.on(1, &who_has("10.9.0.1", (mac(3), "10.9.0.1"))).0.len(),
        EVERYWHERE,
        "gratuitous"
    );
    assert_eq!(rig.events()[1..], [bound("10.9.0.1", mac(3), false)]);
    bind(&mut rig, "10.9.0.1", mac(9));
    assert_eq!(rig.events(), [Event::Unbound { bridge: LAN, address: ip("10.9.0.1") }]);
}

#[test]
fn a_solicitation_binds_nothing_but_has_its_sender_asked() {
    let (mut rig, host) = (suppressing(), (mac(1), "fd09::1"));
    let port = (Mac(OUR_MAC), "fe80::ff:fe00:1");
    let sent = rig.on(0, &solicit(9, host));
    assert_eq!(sent.0[0].1, nd(135, 0, port, (mac(1), "ff02::1:ff00:1"), "fd09::1"));
    rig.on(0, &nd(136, 0xc0, host, port, "fd09::1"));
    assert_eq!(rig.events().len(), 1, "only the MAC");
    assert_eq!(rig.on(0, &nd(136, 0xe0, host, port, "fd09::1")).places(), NOWHERE);
    assert_eq!(rig.events(), [bound("fd09::1", mac(1), true)]);
}

#[test]
fn a_silent_host_is_asked_and_kept_while_it_answers() {
    let (mut rig, host, port) = (suppressing(), (mac(1), "10.9.0.1"), (Mac(OUR_MAC), "0.0.0.0"));
    rig.on(0, &who_has("10.9.0.9", host));
    rig.events();
    for _ in 0..4 {
        let question = arp_frame(1, port, (Mac::default(), host.1), mac(1));
        assert_eq!(rig.wait(AGEING / 2).only_on(0), question);
        assert_eq!(rig.on(0, &arp_frame(2, host, port, port.0)).places(), NOWHERE);
    }
    assert_eq!(rig.events(), []);
    assert_eq!(rig.wait(AGEING).0.len(), 4);
    let unbound = Event::Unbound { bridge: LAN, address: ip(host.1) };
    assert_eq!(
        rig.events(),
        [unbound, Event::Forgotten { bridge: LAN, mac: mac(1), loss: Loss::Aged }]
    );
}

#[test]
fn one_mac_cannot_bind_without_end() {
    let mut rig = Rig::lan(Bridge { suppression: true, mac_limit: 2, ..settings() });
    (1..50).for_each(|n| _ = rig.on(0, &who_has("10.9.1.1", (mac(1), &format!("10.9.0.{n}")))));
    let events = rig.events();
    assert_eq!(events[9..], [Event::LimitReached { bridge: LAN, resource: Resource::Bindings }]);
}

#[test]
fn the_gateway_answers_here_and_routes_out_of_the_bridge() {
    let (mut rig, host) = (routing(settings()), (mac(1), "10.9.0.1"));
    let reply = arp_frame(2, (ANYCAST, "10.9.0.254"), host, mac(1));
    assert_eq!(rig.on(0, &who_has("10.9.0.254", host)).only_on(0), reply);
    let sent = rig.on(0, &solicit(54, (mac(1), "fd09::1")));
    assert_eq!(sent.places(), ["0", "0"]);
    assert_eq!(sent.0[1].1, nd(136, 0xe0, (ANYCAST, "fd09::54"), (mac(1), "fd09::1"), "fd09::54"));

    let routed = |to, ttl| udp("10.9.0.1", to, ttl, 1, 100);
    let mut send = |to, ttl| rig.on(0, &carrying(mac(1), ANYCAST, &routed(to, ttl)));
    assert_eq!(send("10.0.2.2", 64).only(CORE)[40..], routed("10.0.2.2", 63));
    assert_eq!(send("10.0.1.2", 64).only(RED), routed("10.0.1.2", 63));
    assert_eq!(icmp(&send("10.0.2.2", 1).only_on(0)[14..]).0, "10.9.0.254 > 10.9.0.1 11/0 0");
    assert_eq!(rig.on(1, &frame(ANYCAST, ALL)).places(), NOWHERE);
    assert_eq!(rig.drops(), "hop-limit=1 pinned-mac=1");
}

#[test]
fn a_packet_into_the_bridge_waits_for_its_host_near_or_far() {
    let mut rig = routing(settings());
    let packet = |to, ttl| udp("10.0.2.2", to, ttl, 1, 100);
    let own = (ANYCAST, "10.9.0.254");
    let sent = rig.send(CORE, &outer(DT4, 4, &[], &packet("10.9.0.1", 9)));
    assert_eq!((sent.0.len(), &sent.0[0].1), (5, &who_has("10.9.0.1", own)));
    let sent = rig.on(1, &arp_frame(2, (mac(1), "10.9.0.1"), own, ANYCAST));
    assert_eq!(sent.only_on(1), carrying(ANYCAST, mac(1), &packet("10.9.0.1", 8)));

    rig.send(RED, &packet("10.9.0.9", 9));
    rig.far(mac(9), &["fc00:0:2:20::"], false);
    let sent = bind(&mut rig, "10.9.0.9", mac(9));
    assert_eq!(sent.only(CORE)[40..], carrying(ANYCAST, mac(9), &packet("10.9.0.9", 8)));

    let sent = rig.send(RED, &udp("10.0.1.2", "10.9.0.9", 9, 1, 1447));
    assert_eq!(icmp(sent.only(RED)).0, "10.0.1.1 > 10.0.1.2 3/4 1446");
    rig.send(RED, &udp("10.0.1.2", "10.9.0.7", 9, 1, 100));
    let sent = rig.wait(Duration::from_secs(3));
    assert_eq!(icmp(&sent.0.last().unwrap().1[14..]).0, "10.9.0.254 > 10.0.1.2 3/1 0");
}

#[test]
fn a_gateway_leads_to_no_sid() {
    let mut rig = routing(settings());
    rig.on(0, &solicit(54, (mac(1), "fd09::1")));
    let mut packet = outer(DT4, 4, &[], &udp("10.0.2.2", "10.0.1.2", 9, 1, 100));
    packet[8..24].copy_from_slice(&v6("fd09::1").octets());
    let sent = rig.on(0, &carrying(mac(1), ANYCAST, &packet));
    assert_eq!(icmp(&sent.only_on(0)[14..]).0, "fd09::54 > fd09::1 1/0 0");
    assert_eq!(rig.drops(), "no-route=1");
    assert_eq!(rig.engine.apply(&[Change::Set(gateway(TableId::GLOBAL).into())]).len(), 1);
}

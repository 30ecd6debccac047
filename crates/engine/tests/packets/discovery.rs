//! ARP and neighbour discovery.

use std::time::Duration;

use sidway_engine::Offload;

use crate::rig::*;

fn wait(rig: &mut Rig, seconds: u64) -> Sent {
    let mut sent = Sent::default();
    for _ in 0..seconds {
        rig.now += Duration::from_secs(1);
        rig.engine.handle_timeout(rig.now, &mut sent);
    }
    sent
}

fn towards(host: &str) -> Vec<u8> {
    let (kind, from) = if ip(host).is_ipv4() { (4, "10.0.2.2") } else { (41, "fd00:2::2") };
    outer(DT46, kind, &[], &udp(from, host, 9, 1, 100))
}

#[test]
fn only_our_own_addresses_are_answered_for() {
    let mut rig = Rig::new();
    let reply = rig.frame(RED, &arp(1, "10.0.1.9", "10.0.1.1"), Offload::default());
    assert_eq!(
        hex::encode(reply.only(RED)),
        "0001 0800 06 04 0002 020000000001 0a000101 020000000002 0a000109".replace(' ', "")
    );
    let reply = rig.send(RED, &discovery(135, "fd00:1::9", "ff02::1:ff00:1", "fd00:1::1"));
    let body = [&v6("fd00:1::1").octets()[..], &[2, 1], &OUR_MAC].concat();
    assert_eq!(
        icmp(reply.only(RED)),
        (format!("fd00:1::1 > fd00:1::9 136/0 {}", 0xe000_0000u32), body)
    );

    assert!(rig.frame(RED, &arp(1, "10.0.1.9", "192.0.2.1"), Offload::default()).0.is_empty());
    assert!(
        rig.send(RED, &discovery(135, "fd00:1::9", "ff02::1:ff00:1", "2001:db8::1")).0.is_empty()
    );
    let mut routed = discovery(135, "fd00:1::9", "ff02::1:ff00:1", "fd00:1::1");
    routed[7] = 254;
    assert!(rig.send(RED, &routed).0.is_empty());
}

#[test]
fn on_a_shared_link_the_host_answers() {
    let mut rig = Rig::new();
    rig.link(CORE, 1500, true);
    assert!(rig.frame(CORE, &arp(1, "192.0.2.9", "192.0.2.1"), Offload::default()).0.is_empty());
    assert!(
        rig.send(CORE, &discovery(135, "2001:db8::9", "ff02::1:ff00:1", "2001:db8::1"))
            .0
            .is_empty()
    );
}

#[test]
fn packets_wait_for_the_answer() {
    let mut rig = Rig::new();
    let asked = rig.send(CORE, &towards("10.0.1.7")).0;
    let request = "ffffffffffff 020000000001 0806 0001 0800 06 04 0001 020000000001 0a000101 000000000000 0a000107";
    assert_eq!(asked, [(RED, hex::decode(request.replace(' ', "")).unwrap())]);
    assert!(rig.send(CORE, &towards("10.0.1.7")).0.is_empty());
    // The same address in another VRF is someone else.
    assert!(rig.frame(BLUE, &arp(2, "10.0.1.7", "10.0.1.1"), Offload::default()).0.is_empty());
    let released = rig.frame(RED, &arp(2, "10.0.1.7", "10.0.1.1"), Offload::default()).0;
    assert_eq!(
        released
            .iter()
            .filter(|(_, frame)| frame[14..] == udp("10.0.2.2", "10.0.1.7", 8, 1, 100))
            .count(),
        2
    );

    let asked = rig.send(CORE, &towards("fd00:1::12:3456")).0;
    assert_eq!(asked[0].1[..6], [0x33, 0x33, 0xff, 0x12, 0x34, 0x56]);
    assert_eq!(icmp(&asked[0].1[14..]).0, "fd00:1::1 > ff02::1:ff12:3456 135/0 0");
    let released =
        rig.send(RED, &discovery(136, "fd00:1::12:3456", "fd00:1::1", "fd00:1::12:3456"));
    assert_eq!(released.only(RED), udp("fd00:2::2", "fd00:1::12:3456", 8, 1, 100));
}

#[test]
fn after_three_requests_the_host_is_unreachable() {
    let mut rig = Rig::new();
    rig.send(CORE, &towards("10.0.1.7"));
    assert_eq!(wait(&mut rig, 2).0.len(), 2);
    assert_eq!(icmp(&wait(&mut rig, 1).only(CORE)[40..]).0, "10.0.1.1 > 10.0.2.2 3/1 0");
    assert_eq!((rig.drops().as_str(), rig.engine.deadline()), ("neighbor-unresolved=1", None));
}

#[test]
fn an_old_entry_is_used_while_it_is_probed_and_then_forgotten() {
    let mut rig = Rig::new();
    assert!(wait(&mut rig, 31).0.is_empty());
    let kinds = |sent: Sent| sent.0.iter().map(|(_, frame)| frame[13]).collect::<Vec<_>>();
    assert_eq!(kinds(rig.send(CORE, &towards("10.0.1.2"))), [6, 0]);
    assert_eq!(kinds(wait(&mut rig, 5)), [6, 6]);
    assert_eq!(kinds(rig.send(CORE, &towards("10.0.1.2"))), [6]);
}

#[test]
fn a_scan_is_bounded_and_leaves_known_hosts_alone() {
    let mut rig = Rig::new();
    let asked: usize =
        (0x10..0x1000).map(|n| rig.send(CORE, &towards(&format!("fd00:1::{n:x}"))).0.len()).sum();
    assert_eq!((asked, rig.drops()), (256, format!("neighbor-queue-full={}", 0x1000 - 0x10 - 256)));
    assert_eq!(rig.send(CORE, &towards("fd00:1::2")).only(RED).len(), 100);
}

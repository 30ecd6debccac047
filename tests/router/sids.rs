//! The life cycle of SIDs.

use sidway_fib::{Change, Entry};

use crate::bench::*;

const LOCATOR: &str = "[[locator]]\nname = \"main\"\nprefix = \"fc00:0:1::/48\"";

fn vrf(name: &str, number: u32, more: &str) -> String {
    format!(
        "\n[[vrf]]\nname = \"{name}\"\nrd = \"65000:{number}\"\nsid-mode = \"per-vrf\"\n{more}\n"
    )
}

#[test]
fn old_sids_leave_with_their_locator_and_only_the_last_configuration_counts() {
    let mut bench = Bench::new(PE);
    let peer = bench.establish("2001:db8::2", 65000);
    let (sids, held) = (bench.sids(), bench.held(peer));
    bench.reload(&PE.replace("fc00:0:1::", "fc00:0:9::"));
    assert_eq!(bench.sids(), ["red End.DT4 fc00:0:9:40::", "red End.DT6 fc00:0:9:41::"]);
    assert_eq!(
        bench.held(peer),
        ["65000:1 10.0.1.0/24 fc00:0:9:40::", "65000:1 fd00:1::/64 fc00:0:9:41::"]
    );

    bench.reload(&PE.replace(LOCATOR, ""));
    assert_eq!((bench.sids().len(), bench.held(peer).len()), (0, 0));
    assert_eq!(
        bench.fates("global", "10.0.1.0/24"),
        ["local unusable: held back: no SID is available for it"]
    );

    // Swapped twice before the dataplane has answered.
    bench.router.configure(config(&PE.replace("fc00:0:1::", "fc00:0:8::")), bench.now);
    bench.router.work();
    bench.reload(PE);
    assert_eq!((bench.sids(), bench.held(peer)), (sids, held));
    assert!(bench.fib("global", "fc00:0:8::/48").is_empty());
}

#[test]
fn an_explicit_sid_is_free_again_when_its_vrf_goes() {
    let explicit = "sid = \"fc00:0:1:77::\"";
    let mut bench = Bench::new(&format!("{BGP}{LOCATOR}{}", vrf("a", 1, explicit)));
    for name in ["", "a", "b"] {
        bench.reload(&format!(
            "{BGP}{LOCATOR}{}",
            if name.is_empty() { String::new() } else { vrf(name, 1, explicit) }
        ));
        assert_eq!(
            bench.sids().concat(),
            if name.is_empty() { String::new() } else { format!("{name} End.DT46 fc00:0:1:77::") }
        );
    }
}

#[test]
fn an_explicit_sid_displaces_an_allocated_one() {
    let mut bench = Bench::new(&format!("{BGP}{LOCATOR}{}", vrf("a", 1, "")));
    bench.reload(&format!(
        "{BGP}{LOCATOR}{}{}",
        vrf("a", 1, ""),
        vrf("b", 2, "sid = \"fc00:0:1:40::\"")
    ));
    assert_eq!(bench.sids(), ["a End.DT46 fc00:0:1:41::", "b End.DT46 fc00:0:1:40::"]);
}

#[test]
fn sids_survive_restarts_new_vrfs_and_a_new_order() {
    let mut bench = Bench::new(&format!("{BGP}{LOCATOR}{}{}", vrf("m", 1, ""), vrf("z", 2, "")));
    let more = format!("{BGP}{LOCATOR}{}{}{}", vrf("z", 2, ""), vrf("a", 3, ""), vrf("m", 1, ""));
    let expected =
        ["a End.DT46 fc00:0:1:42::", "m End.DT46 fc00:0:1:40::", "z End.DT46 fc00:0:1:41::"];
    assert_eq!(bench.restart(&more).sids(), expected);
    bench.reload(&more);
    assert_eq!([bench.sids(), bench.restart(&more).sids()], [expected; 2]);
}

#[test]
fn when_the_locator_is_full_routes_are_held_back_until_a_sid_is_free() {
    let small = PE.replace(LOCATOR, &format!("{LOCATOR}\nfunction-bits = 2"));
    let mut bench = Bench::new(&format!("{small}{}{}", vrf("a", 8, ""), vrf("b", 9, "")));
    let peer = bench.establish("2001:db8::2", 65000);
    assert_eq!(bench.held(peer), ["65000:1 10.0.1.0/24 fc00:0:1:c000::"]);
    let sids = sidway_daemon::api::sids(&bench.router, &Default::default());
    assert_eq!(sids.last().unwrap().reason, "the locator has no free function");
    bench.reload(&format!("{small}{}", vrf("b", 9, "")));
    assert_eq!(bench.held(peer)[1], "65000:1 fd00:1::/64 fc00:0:1:4000::");
}

#[test]
fn a_sid_is_advertised_only_once_the_dataplane_serves_it() {
    let mut bench =
        Bench::start(PE, None, |change| matches!(change, Change::Set(Entry::Sid { .. })));
    let peer = bench.establish("2001:db8::2", 65000);
    assert!(bench.held(peer).is_empty());
    bench.refuse = |_| false;
    bench.wait(6.0);
    assert_eq!(bench.held(peer).len(), 2);
}

#[test]
fn the_same_configuration_again_sends_and_programs_nothing_and_another_vrf_only_its_own() {
    let mut bench = Bench::new(PE);
    let peer = bench.establish("2001:db8::2", 65000);
    bench.announce(peer, &crate::routes::vpn(2, "10.0.2.0/24", 1));
    bench.take(peer);
    let writes = bench.router.services.fib().writes();
    bench.reload(PE);
    assert_eq!((bench.router.services.fib().writes(), bench.take(peer)), (writes, vec![]));
    bench.reload(&format!("{PE}{}", vrf("a", 9, "")));
    bench.reload(PE);
    // A table and a SID, each set and removed.
    assert_eq!((bench.router.services.fib().writes(), bench.take(peer)), (writes + 4, vec![]));
}

#[test]
fn an_allocated_sid_is_advertised_only_once_it_is_on_disk() {
    let mut bench = Bench::new(&PE.replace(LOCATOR, ""));
    let peer = bench.establish("2001:db8::2", 65000);
    bench.disk_full = true;
    bench.reload(&format!("{PE}ipv6-sid = \"fc00:0:1:6::\""));
    assert_eq!(bench.held(peer), ["65000:1 fd00:1::/64 fc00:0:1:6::"]);
    bench.disk_full = false;
    bench.settle();
    assert_eq!(bench.held(peer).len(), 2);
}

#[test]
fn static_sids_are_served_and_allocation_goes_around_them() {
    let statics = r#"
        [[sid]]
        address = "fc00:0:1:40::"
        behavior = "end.dt46"
        vrf = "red"
        [[sid]]
        address = "fc09::4"
        behavior = "End.DX4"
        interface = "site"
        via = "10.0.1.2"
    "#;
    let mut bench = Bench::new(&format!("{PE}{statics}"));
    let allocated = ["red End.DT4 fc00:0:1:41::", "red End.DT6 fc00:0:1:42::"];
    assert_eq!(
        bench.sids(),
        [allocated, ["red End.DT46 fc00:0:1:40::", "red End.DX4 fc09::4"]].concat()
    );
    bench.reload(PE);
    assert_eq!(bench.sids(), allocated);
}

#[test]
fn a_freed_sid_does_not_go_straight_to_another_customer() {
    let only = |name| format!("{BGP}{LOCATOR}{}", vrf(name, 1, ""));
    let mut bench = Bench::new(&only("old"));
    assert_eq!(bench.restart(&only("new")).sids(), ["new End.DT46 fc00:0:1:41::"]);
    bench.reload(&only("new"));
    assert_eq!(bench.sids(), ["new End.DT46 fc00:0:1:41::"]);
}

#[test]
fn a_ce_that_found_the_locator_full_gets_its_sid_when_a_function_is_freed() {
    let narrow = PE.replace("/48\"", "/48\"\nfunction-bits = 2");
    let route = "[[route]]\nvrf = 'red'\nprefix = '10.9.0.0/16'\nvia = '10.0.1.2'\n";
    let text = format!("{narrow}sid-mode = 'per-ce'\n{route}");
    let mut bench =
        Bench::new(&format!("{text}[[vrf]]\nname = 'a'\nrd = '1:2'\nsid-mode = 'per-vrf'"));
    assert!(!bench.sids().concat().contains("End.DX4"));
    bench.reload(&text);
    assert!(bench.sids().concat().contains("End.DX4"));
}

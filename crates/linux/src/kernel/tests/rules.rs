//! Routing rules.

use sidway_fib::{Endpoint, Flavors, Interface};

use super::*;
use crate::kernel::object::{Family, LOCAL_TABLE, Verdict};
use crate::kernel::rules::{Options, Rules, wanted};

const OPTIONS: Options = Options { spread: false, only_listed: true };

fn interface(id: InterfaceId, table: TableId, boundary: Option<&str>) -> Entry {
    let (name, boundary) = (format!("eth{}", id.0), boundary.map(|b| vec![b.parse().unwrap()]));
    Entry::Interface { id, interface: Interface { name, table, addresses: Vec::new(), boundary } }
}

fn local_rules(priority: u32, protocol: u8) -> BTreeSet<Rule> {
    let rule = |family| {
        let ((inlet, from, to, inverted), verdict) =
            (Default::default(), Verdict::Table(LOCAL_TABLE));
        Rule { priority, family, inlet, from, to, inverted, verdict, protocol }
    };
    Family::BOTH.map(rule).into()
}

/// What an IPv6 packet from a device meets, in order.
fn way_of(rules: &BTreeSet<Rule>, inlet: &str) -> Vec<String> {
    let meets = |rule: &&Rule| {
        rule.family == Family::Ipv6
            && rule.inlet.as_ref().is_none_or(|name| (name == inlet) != rule.inverted)
    };
    let describe = |rule: &Rule| match rule.from.or(rule.to) {
        Some(prefix) => format!("{prefix} {:?}", rule.verdict),
        None => format!("{:?}", rule.verdict),
    };
    rules.iter().filter(meets).map(describe).collect()
}

#[test]
fn a_customer_meets_its_table_before_the_hosts_addresses() {
    let run = Run::new();
    let expected = [
        "TableExcept { table: 200, group: 206 }",
        "fc00:0:1::1/128 Drop",
        "Table(206000201)",
        "Table(255)",
        "Drop",
    ];
    assert_eq!(way_of(&wanted(&run.model, &run.layout, OPTIONS), "eth2"), expected);
}

#[test]
fn a_boundary_drops_what_is_for_the_block_a_sid_or_a_token() {
    let mut run = Run::new();
    let node = |prefix: &str| Entry::Sid {
        prefix: prefix.parse().unwrap(),
        endpoint: Endpoint::Node { flavors: Flavors::default() },
    };
    run.set([node("fc00:0:1:1::/64"), node("2001:db8::1/128")]);
    run.set([interface(CORE, TableId::GLOBAL, Some("fc00::/32"))]);
    let expected = [
        "Table(255)",
        "100::/104 Drop",
        "2001:db8::1/128 Drop",
        "fc00::/32 Drop",
        "TableExcept { table: 100, group: 206 }",
    ];
    assert_eq!(way_of(&wanted(&run.model, &run.layout, OPTIONS), "eth1")[..5], expected);
}

#[test]
fn the_hosts_own_rule_is_as_it_was_afterwards() {
    for before in [local_rules(0, libc::RTPROT_KERNEL), local_rules(32765, 0)] {
        let mut run = Run::new();
        run.kernel.rules = before.clone();
        let mut rules = Rules::inherit(before.clone());
        rules.set(&wanted(&run.model, &run.layout, OPTIONS), &run.model, &mut run.kernel).unwrap();
        assert!(run.kernel.rules.iter().all(|rule| rule.priority > 0));
        rules.set(&BTreeSet::new(), &Model::default(), &mut run.kernel).unwrap();
        assert_eq!(run.kernel.rules, before);
    }
}

#[test]
fn the_hosts_own_rule_stays_if_ours_is_refused() {
    let (mut run, before) = (Run::new(), local_rules(0, libc::RTPROT_KERNEL));
    (run.kernel.rules, run.kernel.refuses) = (before.clone(), Some(RTM_NEWRULE));
    let ours = wanted(&run.model, &run.layout, OPTIONS);
    assert!(Rules::inherit(before.clone()).set(&ours, &run.model, &mut run.kernel).is_err());
    assert_eq!(run.kernel.rules, before);
}

#[test]
fn an_earlier_runs_rules_stay_until_pruned_unless_their_interface_has_moved() {
    let mut run = Run::new();
    run.kernel.rules = wanted(&run.model, &run.layout, OPTIONS);
    let mut rules = Rules::inherit(run.kernel.rules.clone());
    run.set([interface(CUSTOMER, TableId::GLOBAL, None)]);
    run.layout.vrfs.remove(&run.red);
    run.layout.vrfs.get_mut(&TableId::GLOBAL).unwrap().members.push("eth2".to_owned());
    let ours = wanted(&run.model, &run.layout, OPTIONS);
    let leads_to_red =
        |kernel: &Tables, inlet| way_of(&kernel.rules, inlet).concat().contains("200");

    rules.set(&ours, &run.model, &mut run.kernel).unwrap();
    assert_eq!(["red", "eth2"].map(|inlet| leads_to_red(&run.kernel, inlet)), [true, false]);
    rules.prune();
    rules.set(&ours, &run.model, &mut run.kernel).unwrap();
    assert_eq!(run.kernel.rules, ours);
}

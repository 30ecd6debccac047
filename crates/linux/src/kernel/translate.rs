//! From the model's next hops to the kernel's.
//!
//! Linux has one level of indirection, where the model has three. So the steerings and policies
//! that a group names are multiplied out into its members, and it is the group that a change to
//! them rewrites.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use ipnet::Ipv6Net;
use sidway_fib::{
    Encapsulation, Endpoint, InterfaceId, NextHop, PolicyId, Segment, SegmentList, Service,
    compress,
};

use super::layout::Layout;
use super::model::Model;
use super::object::{Action, Encap, HEAVIEST, Nexthop, Way};

/// A group's members, with their weights. There is at least one.
pub(super) type Members = Vec<(Nexthop, u16)>;

/// A segment list, and its share of a next hop's traffic.
pub(super) type Path = (Vec<Ipv6Addr>, f64);

/// What cannot forward at present is left out, since a blackhole cannot share a group.
pub(super) fn members(hops: &[NextHop], model: &Model, layout: &Layout) -> Members {
    let reduced = model.settings.encapsulation == Encapsulation::Reduced;
    let core = layout.core.as_ref().filter(|_| model.settings.source.is_some());
    let mut shares = Vec::new();
    for hop in hops {
        let plain = match *hop {
            NextHop::Attached(interface) => on_link(interface, None, layout),
            NextHop::Via { interface, gateway } => on_link(interface, Some(gateway), layout),
            NextHop::Lookup(table) => layout.vrfs.get(&table).map(|vrf| vrf.device.way_in()),
            _ => None,
        };
        shares.extend(plain.map(|way| (way, 1.0)));
        shares.extend(paths(hop, model).into_iter().filter_map(|(segments, share)| {
            let encap = Some(Encap::Tunnel { reduced, segments });
            Some((Way { device: core?.entry.index, gateway: None, encap }, share))
        }));
    }
    weigh(shares)
}

/// The members of a binding SID's group.
pub(super) fn binding(sid: Ipv6Net, policy: PolicyId, model: &Model, device: u32) -> Members {
    // The counters are in the members. A gateway that is never used keeps each SID's apart.
    let bits = sid.addr().to_bits();
    let tag = Ipv6Addr::from_bits(0xfe80 << 112 | u128::from((bits >> 64 ^ bits) as u64));
    let member = |(segments, share)| {
        let encap = Some(Encap::Sid(Action::Binding(segments)));
        (Way { device, gateway: Some(tag.into()), encap }, share)
    };
    weigh(policy_paths(policy, None, model).into_iter().map(member).collect())
}

pub(super) fn on_link(id: InterfaceId, gateway: Option<IpAddr>, layout: &Layout) -> Option<Way> {
    layout.ports.get(&id).map(|port| Way { device: port.index, gateway, encap: None })
}

/// None, unless it encapsulates.
pub(super) fn paths(hop: &NextHop, model: &Model) -> Vec<Path> {
    match *hop {
        NextHop::Encapsulate { ref segments } => vec![(onward(segments, model).to_vec(), 1.0)],
        NextHop::Steer { steering, service } => match model.steerings.get(&steering) {
            Some(policy) => policy_paths(*policy, service, model),
            None => service.map(|service| (vec![service.sid], 1.0)).into_iter().collect(),
        },
        _ => Vec::new(),
    }
}

fn policy_paths(id: PolicyId, service: Option<Service>, model: &Model) -> Vec<Path> {
    let Some(policy) = model.policies.get(&id) else { return Vec::new() };
    let lists = || policy.lists.iter().filter(|list| list.weight > 0);
    let total: f64 = lists().map(|list| f64::from(list.weight)).sum();
    let path = |list: &SegmentList| {
        let mut entries = Vec::new();
        let segments: Vec<_> = policy.path(list, service).collect();
        compress(onward(&segments, model), |entry| entries.push(entry)).ok()?;
        Some((entries, f64::from(list.weight) / total))
    };
    lists().filter_map(path).collect()
}

/// Without the End SIDs of our own at the start, which the packet has reached already.
fn onward<'a, S: Copy + Into<Segment>>(mut segments: &'a [S], model: &Model) -> &'a [S] {
    while let [first, rest @ ..] = segments
        && !rest.is_empty()
        && let Some(Endpoint::Node { .. }) = model.sid((*first).into().address)
    {
        segments = rest;
    }
    segments
}

/// Takes the smallest weights that give the shares exactly or, failing that, the largest.
fn weigh(shares: Vec<(Way, f64)>) -> Members {
    let mut merged = BTreeMap::<_, f64>::new();
    for (way, share) in shares {
        *merged.entry(way).or_default() += share;
    }
    let Some(largest) = merged.values().copied().reduce(f64::max) else {
        return vec![(Nexthop::Blackhole, 1)];
    };
    let weight = |share: f64, heaviest: u16| share / largest * f64::from(heaviest);
    let is_whole = |weight: f64| weight > 0.5 && (weight - weight.round()).abs() < 1e-9;
    let heaviest = (1..HEAVIEST)
        .find(|heaviest| merged.values().all(|share| is_whole(weight(*share, *heaviest))))
        .unwrap_or(HEAVIEST);
    let member =
        |(way, share)| (Nexthop::Way(way), (weight(share, heaviest).round() as u16).max(1));
    merged.into_iter().map(member).collect()
}

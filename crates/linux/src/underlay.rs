//! The routes that others have put in the host's main table, as far as they lead into the core.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;
use sidway_fib::{InterfaceId, NextHop};

use crate::netlink::{HostRoute, Way};

/// As last reported.
#[derive(Default)]
pub(crate) struct Underlay(BTreeMap<IpNet, Vec<NextHop>>);

impl Underlay {
    /// Takes all of the others' routes, and the core interfaces that carry traffic, each with its
    /// link's index. Returns the changes; a route that is gone has no next hops.
    pub(crate) fn update(
        &mut self,
        theirs: Vec<HostRoute>,
        core: impl Iterator<Item = (InterfaceId, u32)>,
    ) -> Vec<(IpNet, Vec<NextHop>)> {
        let old = std::mem::replace(&mut self.0, through_core(theirs, core));
        let gone = old
            .keys()
            .filter(|prefix| !self.0.contains_key(prefix))
            .map(|prefix| (*prefix, Vec::new()));
        let new = self.0.iter().filter(|(prefix, hops)| old.get(prefix) != Some(hops));
        new.map(|(prefix, hops)| (*prefix, hops.clone())).chain(gone).collect()
    }
}

/// For each prefix, the best route among those that leave through a core interface.
fn through_core(
    mut routes: Vec<HostRoute>,
    core: impl Iterator<Item = (InterfaceId, u32)>,
) -> BTreeMap<IpNet, Vec<NextHop>> {
    let interfaces: HashMap<_, _> = core.map(|(id, index)| (index, id)).collect();
    let hop =
        |&(index, gateway): &Way| {
            let interface = *interfaces.get(&index)?;
            Some(gateway.map_or(NextHop::Attached(interface), |gateway| NextHop::Via {
                interface,
                gateway,
            }))
        };
    routes.retain(|route| match route.prefix.addr() {
        IpAddr::V6(address) => !address.is_unicast_link_local() && !address.is_multicast(),
        IpAddr::V4(_) => true,
    });
    routes.sort_by_key(|route| route.metric);
    let mut best = BTreeMap::new();
    for route in routes {
        let hops: Vec<_> = route.ways.iter().filter_map(hop).collect();
        if !hops.is_empty() {
            best.entry(route.prefix).or_insert(hops);
        }
    }
    best
}

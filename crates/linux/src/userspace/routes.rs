//! The host's main table, in both directions: it gets our underlay routes, so that BGP can reach
//! loopbacks, and we get those that others have put there.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use sidway_fib::{Change, Entry, GroupId, Key, NextHop, TableId};

use super::ports::Ports;
use crate::netlink::{HostRoute, Netlink, Way};

#[derive(Default)]
pub(super) struct Routes {
    /// Only the groups that lead to a link.
    groups: HashMap<GroupId, Vec<NextHop>>,
    ours: HashMap<IpNet, GroupId>,
    /// As last reported.
    theirs: BTreeMap<IpNet, Vec<NextHop>>,
}

impl Routes {
    pub(super) fn wants(&self, prefix: IpNet) -> bool {
        self.ours.contains_key(&prefix)
    }

    pub(super) async fn apply(
        &mut self,
        change: &Change,
        ports: &Ports,
        netlink: &Netlink,
    ) -> io::Result<()> {
        match change {
            Change::Set(Entry::Group { id, hops }) => {
                let plain = |hop: &NextHop| {
                    matches!(
                        hop,
                        NextHop::Attached(_) | NextHop::Via { .. } | NextHop::Unresolved { .. }
                    )
                };
                if hops.iter().any(plain) && self.groups.insert(*id, hops.clone()).is_some() {
                    for (prefix, _) in self.ours.iter().filter(|(_, group)| *group == id) {
                        self.write(*prefix, ports, netlink).await?;
                    }
                }
            }
            Change::Remove(Key::Group(id)) => drop(self.groups.remove(id)),
            Change::Set(Entry::Route { prefix, group, underlay, for_host: true, .. }) => {
                let was_ours = self.ours.insert(*prefix, underlay.unwrap_or(*group)).is_some();
                if was_ours || !self.ways(*prefix, ports).is_empty() {
                    self.write(*prefix, ports, netlink).await?;
                }
            }
            Change::Set(Entry::Route { table: TableId::GLOBAL, prefix, .. })
            | Change::Remove(Key::Route(TableId::GLOBAL, prefix))
                if self.ours.remove(prefix).is_some() =>
            {
                self.write(*prefix, ports, netlink).await?;
            }
            _ => {}
        }
        Ok(())
    }

    fn ways(&self, prefix: IpNet, ports: &Ports) -> Vec<Way> {
        let index = |wanted| ports.core().find_map(|(id, index)| (id == wanted).then_some(index));
        let hops = self.ours.get(&prefix).and_then(|group| self.groups.get(group));
        let way = |hop: &NextHop| match *hop {
            NextHop::Attached(interface) => Some((index(interface)?, None)),
            NextHop::Via { interface, gateway } => Some((index(interface)?, Some(gateway))),
            _ => None,
        };
        hops.into_iter().flatten().filter_map(way).collect()
    }

    async fn write(&self, prefix: IpNet, ports: &Ports, netlink: &Netlink) -> io::Result<()> {
        match &self.ways(prefix, ports)[..] {
            // An idle router has put nothing there, and may lack the privilege to try.
            [] if ports.core().next().is_none() => Ok(()),
            [] => netlink.remove_route(prefix).await,
            ways => netlink.set_route(prefix, ways).await,
        }
    }

    /// Mends our routes, and returns the changes among the others.
    pub(super) async fn reconcile(
        &mut self,
        ports: &Ports,
        netlink: &Netlink,
    ) -> io::Result<Vec<(IpNet, Vec<NextHop>)>> {
        let (ours, theirs): (Vec<_>, Vec<_>) =
            netlink.routes().await?.into_iter().partition(|route| route.ours);
        let mut intact = HashSet::new();
        for route in ours {
            match self.ways(route.prefix, ports) {
                wanted if wanted.is_empty() => netlink.remove_route(route.prefix).await?,
                wanted
                    if wanted.len() == route.ways.len()
                        && wanted.iter().all(|way| route.ways.contains(way)) =>
                {
                    intact.insert(route.prefix);
                }
                _ => {}
            }
        }
        for prefix in self
            .ours
            .keys()
            .filter(|prefix| !intact.contains(prefix) && !self.ways(**prefix, ports).is_empty())
        {
            if let Err(error) = self.write(*prefix, ports, netlink).await {
                tracing::debug!(%prefix, %error, "cannot restore a route in the host's main table");
            }
        }

        let old = std::mem::replace(&mut self.theirs, through_core(theirs, ports));
        let gone = old
            .keys()
            .filter(|prefix| !self.theirs.contains_key(prefix))
            .map(|prefix| (*prefix, Vec::new()));
        let new = self.theirs.iter().filter(|(prefix, hops)| old.get(prefix) != Some(hops));
        Ok(new.map(|(prefix, hops)| (*prefix, hops.clone())).chain(gone).collect())
    }
}

/// For each prefix, the best route among those that leave through a core interface.
fn through_core(mut routes: Vec<HostRoute>, ports: &Ports) -> BTreeMap<IpNet, Vec<NextHop>> {
    let interfaces: HashMap<_, _> = ports.core().map(|(id, index)| (index, id)).collect();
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

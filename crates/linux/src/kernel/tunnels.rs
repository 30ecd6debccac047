//! What the underlay means for the packets that we encapsulate.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use sidway_fib::{Encapsulation, Endpoint, NextHop, TableId};

use super::layout::Layout;
use super::model::Model;
use super::translate::paths;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Tunnels {
    /// The largest packet that fits every tunnel of a table.
    pub(super) mtus: BTreeMap<TableId, u32>,
    /// That of the narrowest link that any tunnel starts on.
    pub(super) link_mtu: Option<u32>,
    /// Some tunnel has several links to start on.
    pub(super) spread: bool,
}

impl Tunnels {
    pub(super) fn survey(model: &Model, layout: &Layout) -> Self {
        let mut tunnels = Self::default();
        for (id, table) in &model.tables {
            let hops = table.groups.keys().filter_map(|group| model.groups.get(group)).flatten();
            for (segments, _) in hops.flat_map(|hop| paths(hop, model)) {
                let Some(first) = segments.first() else { continue };
                let links = first_links(*first, model, layout);
                tunnels.spread |= links.len() > 1;
                let Some(link_mtu) = links.into_iter().min() else { continue };
                tunnels.link_mtu = Some(tunnels.link_mtu.map_or(link_mtu, |mtu| mtu.min(link_mtu)));
                let fits = link_mtu.saturating_sub(overhead(segments.len(), model));
                tunnels.mtus.entry(*id).and_modify(|mtu| *mtu = fits.min(*mtu)).or_insert(fits);
            }
        }
        tunnels
    }
}

fn overhead(segments: usize, model: &Model) -> u32 {
    let reduced = model.settings.encapsulation == Encapsulation::Reduced;
    match segments.saturating_sub(reduced.into()) as u32 {
        0 => 40,
        listed => 40 + 8 + 16 * listed,
    }
}

/// Their MTUs.
fn first_links(first: Ipv6Addr, model: &Model, layout: &Layout) -> Vec<u32> {
    let mtu = |interface| layout.ports.get(interface).map(|port| port.mtu);
    if let Some(Endpoint::Adjacency { neighbors, .. }) = model.sid(first) {
        return neighbors.iter().filter_map(|to| mtu(&to.interface)).collect();
    }
    let links = model.underlay(first).iter().filter_map(|hop| match hop {
        NextHop::Attached(interface) | NextHop::Via { interface, .. } => mtu(interface),
        _ => None,
    });
    links.collect()
}

//! The devices and tables of the host that stand for the model's tables and interfaces.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use sidway_fib::{InterfaceId, TableId};

use super::object::Way;
use crate::netlink::PROTOCOL;

/// Devices have no protocol, so their group marks those that we made.
pub(super) const VRF_GROUP: u32 = PROTOCOL as u32;
/// Every nexthop that encapsulates names a device of this group, and no other nexthop does.
pub(super) const HAIRPIN_GROUP: u32 = VRF_GROUP + 1;

/// Nobody is asked for its MAC. Without a gateway, each destination would take a neighbour entry.
const NOBODY: IpAddr = IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1));
const FIRST_HAIRPIN_TABLE: u32 = 206_000_000;

/// What could not be set up is missing from it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Layout {
    /// The global table is a VRF's too.
    pub(super) vrfs: BTreeMap<TableId, Vrf>,
    /// What went wrong with a table.
    pub(super) faults: BTreeMap<TableId, String>,
    /// For outer headers.
    pub(super) core: Option<Hairpin>,
    /// Those that are up.
    pub(super) ports: BTreeMap<InterfaceId, Port>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Vrf {
    pub(super) table: u32,
    pub(super) device: Device,
    pub(super) hairpin: Hairpin,
    /// The links whose traffic belongs to it. Those that are listed need not exist.
    pub(super) members: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Device {
    pub(super) index: u32,
    pub(super) name: String,
}

/// A veth pair. What is sent into it is routed afresh.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Hairpin {
    pub(super) entry: Device,
    pub(super) exit: Device,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Port {
    pub(super) index: u32,
    pub(super) mtu: u32,
}

impl Layout {
    /// Why something cannot be in a table.
    pub(super) fn lack(&self, table: TableId) -> String {
        match self.faults.get(&table) {
            Some(cause) => format!("its table is not installed: {cause}"),
            None => "its table is not installed".to_owned(),
        }
    }

    pub(super) fn global(&self) -> Option<&Vrf> {
        self.vrfs.get(&TableId::GLOBAL)
    }
}

impl Device {
    /// For a VRF device or a hairpin's entry.
    pub(super) fn way_in(&self) -> Way {
        Way { device: self.index, gateway: Some(NOBODY), encap: None }
    }
}

impl Hairpin {
    pub(super) const MTU: u32 = 65_535;
    /// Linux lowers a route's MTU to this.
    pub(super) const WIDEST_ROUTE: u32 = 65_520;

    /// It has only default routes, into the hairpin.
    pub(super) fn table(&self) -> u32 {
        FIRST_HAIRPIN_TABLE + self.entry.index
    }
}

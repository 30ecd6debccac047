//! The addresses that a VRF has in its bridges. Its TCP stack needs them for CEs there.

use std::collections::BTreeMap;

use ipnet::IpNet;
use sidway_fib::bridging::{self, BridgeId, Gateway};
use sidway_fib::{Change, Entry, Key, TableId};

#[derive(Default)]
pub(super) struct Gateways(BTreeMap<BridgeId, Gateway>);

impl Gateways {
    /// Returns whether the change concerns them.
    pub(super) fn apply(&mut self, change: &Change) -> bool {
        match change {
            Change::Set(Entry::Bridging(bridging::Entry::Gateway { bridge, gateway })) => {
                self.0.insert(*bridge, gateway.clone());
                true
            }
            Change::Remove(Key::Bridging(
                bridging::Key::Gateway(bridge) | bridging::Key::Bridge(bridge),
            )) => self.0.remove(bridge).is_some(),
            _ => false,
        }
    }

    pub(super) fn addresses_in(&self, table: TableId) -> impl Iterator<Item = &IpNet> {
        self.0.values().filter(move |gateway| gateway.table == table).flat_map(|g| &g.addresses)
    }
}

//! The listed interfaces, and what the dataplane has said about them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use sidway_fib::{Entry, InterfaceId, Key, Link, TableId};

use crate::{Fib, Intent, Locator};

pub struct Interface {
    pub id: InterfaceId,
    pub name: String,
    pub table: TableId,
    /// `None` while it is missing.
    pub link: Option<Link>,
    configured: Vec<IpNet>,
}

impl Interface {
    pub fn is_up(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.up)
    }

    /// Those that were configured and those that the host has, apart from link and host scope.
    pub fn addresses(&self) -> Vec<IpNet> {
        let found = self.link.iter().flat_map(|link| &link.addresses);
        let mut addresses = self.configured.clone();
        addresses.extend(found.filter(|address| !self.configured.contains(address)));
        addresses.retain(|prefix| match prefix.addr() {
            IpAddr::V4(address) => !address.is_loopback(),
            IpAddr::V6(address) => !address.is_loopback() && !address.is_unicast_link_local(),
        });
        addresses
    }
}

#[derive(Default)]
pub(crate) struct Interfaces {
    by_id: BTreeMap<InterfaceId, Interface>,
    /// Ids are not used again, so a late event cannot be taken for another interface's.
    made: u32,
}

impl Interfaces {
    pub(crate) fn configure(
        &mut self,
        intent: &Intent,
        table_of: impl Fn(Option<&str>) -> TableId,
        fib: &mut Fib,
    ) {
        let mut old: BTreeMap<_, _> = std::mem::take(&mut self.by_id)
            .into_values()
            .map(|i| ((i.name.clone(), i.table), i))
            .collect();
        let mut entries = Vec::new();
        for config in &intent.interfaces {
            let (name, table) = (config.name.clone(), table_of(config.vrf.as_deref()));
            let (id, link) = old
                .remove(&(name.clone(), table))
                .map(|old| (old.id, old.link))
                .unwrap_or_else(|| {
                    self.made += 1;
                    (InterfaceId(self.made), None)
                });
            let boundary =
                config.external.then(|| intent.locators.iter().map(Locator::block).collect());
            let interface = sidway_fib::Interface {
                name: name.clone(),
                table,
                addresses: config.addresses.clone(),
                boundary,
            };
            entries.push(Entry::Interface { id, interface });
            self.by_id.insert(
                id,
                Interface { id, name, table, link, configured: config.addresses.clone() },
            );
        }
        old.values().for_each(|gone| fib.remove(Key::Interface(gone.id)));
        entries.into_iter().for_each(|entry| fib.set(entry));
    }

    pub(crate) fn get(&self, id: InterfaceId) -> Option<&Interface> {
        self.by_id.get(&id)
    }

    /// Returns the interface's table, if this is news.
    pub(crate) fn set_link(&mut self, id: InterfaceId, link: Option<Link>) -> Option<TableId> {
        let interface = self.by_id.get_mut(&id).filter(|interface| interface.link != link)?;
        let was_up = interface.is_up();
        interface.link = link;
        if interface.is_up() != was_up {
            tracing::info!(interface = interface.name, "{}", if was_up { "down" } else { "up" });
        }
        Some(interface.table)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Interface> {
        self.by_id.values()
    }

    pub(crate) fn up_in(&self, table: TableId) -> impl Iterator<Item = &Interface> {
        self.iter().filter(move |interface| interface.table == table && interface.is_up())
    }

    /// The interface whose narrowest subnet has `address` as a neighbour.
    pub(crate) fn towards(&self, table: TableId, address: IpAddr) -> Option<InterfaceId> {
        let subnets =
            self.up_in(table).flat_map(|i| i.addresses().into_iter().map(move |own| (own, i)));
        let around = subnets.filter(|(own, _)| own.contains(&address) && own.addr() != address);
        around.max_by_key(|(own, interface)| (own.prefix_len(), &interface.name)).map(|(_, i)| i.id)
    }
}

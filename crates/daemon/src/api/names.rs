//! The names behind ids: as they are now for a list, and as they were for a watch that is behind.

use std::collections::BTreeMap;

use sidway_fib::{Change, Entry, InterfaceId, Key, TableId};

use crate::Router;

pub(super) trait Names {
    /// Empty for the global table.
    fn table(&self, id: TableId) -> Option<&str>;

    fn interface(&self, id: InterfaceId) -> Option<&str>;
}

impl Names for Router {
    fn table(&self, id: TableId) -> Option<&str> {
        Some(self.services.table(id)?.vrf.map_or("", |vrf| &vrf.name))
    }

    fn interface(&self, id: InterfaceId) -> Option<&str> {
        Some(&self.services.interface(id)?.name)
    }
}

#[derive(Default)]
pub(super) struct NamesThen {
    pub(super) tables: BTreeMap<TableId, String>,
    interfaces: BTreeMap<InterfaceId, String>,
}

impl NamesThen {
    pub(super) fn of(router: &Router) -> Self {
        let tables = router.services.tables().map(|t| (t.id, super::vrf_name(router, t.id)));
        let interfaces = router.services.interfaces().map(|i| (i.id, i.name.clone()));
        Self { tables: tables.collect(), interfaces: interfaces.collect() }
    }

    pub(super) fn follow(&mut self, change: &Change) {
        match change {
            Change::Set(Entry::Table { id, name }) if *id != TableId::GLOBAL => {
                self.tables.insert(*id, name.clone())
            }
            Change::Set(Entry::Interface { id, interface }) => {
                self.interfaces.insert(*id, interface.name.clone())
            }
            Change::Remove(Key::Table(id)) => self.tables.remove(id),
            Change::Remove(Key::Interface(id)) => self.interfaces.remove(id),
            _ => None,
        };
    }
}

impl Names for NamesThen {
    fn table(&self, id: TableId) -> Option<&str> {
        self.tables.get(&id).map(String::as_str)
    }

    fn interface(&self, id: InterfaceId) -> Option<&str> {
        self.interfaces.get(&id).map(String::as_str)
    }
}

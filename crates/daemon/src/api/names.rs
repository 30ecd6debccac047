//! The names behind ids: as they are now for a list, and as they were for a watch that is behind.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use sidway_fib::{Change, Entry, InterfaceId, Key, Policy, PolicyId, SteeringId, TableId};
use sidway_wire::PolicyKey;

use crate::Router;

pub(super) trait Names {
    /// Empty for the global table.
    fn table(&self, id: TableId) -> Option<&str>;

    fn interface(&self, id: InterfaceId) -> Option<&str>;

    fn router_id(&self) -> Ipv4Addr;

    /// A policy's or a steering's.
    fn entry(&self, key: Key) -> Option<&Entry>;

    fn policy_key(&self, id: PolicyId) -> Option<PolicyKey>;

    fn policy(&self, id: PolicyId) -> Option<&Policy> {
        let Entry::Policy { policy, .. } = self.entry(Key::Policy(id))? else { return None };
        Some(policy)
    }

    fn steered_to(&self, id: SteeringId) -> Option<PolicyId> {
        let Entry::Steering { policy, .. } = self.entry(Key::Steering(id))? else { return None };
        *policy
    }
}

impl Names for Router {
    fn table(&self, id: TableId) -> Option<&str> {
        Some(self.services.table(id)?.vrf.map_or("", |vrf| &vrf.name))
    }

    fn interface(&self, id: InterfaceId) -> Option<&str> {
        Some(&self.services.interface(id)?.name)
    }

    fn router_id(&self) -> Ipv4Addr {
        self.config().bgp.router_id
    }

    fn entry(&self, key: Key) -> Option<&Entry> {
        self.services.fib().entry(key)
    }

    fn policy_key(&self, id: PolicyId) -> Option<PolicyKey> {
        self.services.policy_key(id)
    }
}

#[derive(Default)]
pub(super) struct NamesThen {
    pub(super) tables: BTreeMap<TableId, String>,
    interfaces: BTreeMap<InterfaceId, String>,
    router_id: u32,
    entries: BTreeMap<Key, Entry>,
    pub(super) policy_keys: BTreeMap<PolicyId, PolicyKey>,
}

impl NamesThen {
    pub(super) fn of(router: &Router) -> Self {
        let tables = router.services.tables().map(|t| (t.id, super::vrf_name(router, t.id)));
        let interfaces = router.services.interfaces().map(|i| (i.id, i.name.clone()));
        let entries = router.services.fib().entries().filter(|entry| is_shared(entry.key()));
        let policies = router.services.policies(None);
        Self {
            tables: tables.collect(),
            interfaces: interfaces.collect(),
            router_id: router.router_id().to_bits(),
            entries: entries.map(|entry| (entry.key(), entry.clone())).collect(),
            policy_keys: policies.filter_map(|(key, policy)| Some((policy.id?, key))).collect(),
        }
    }

    pub(super) fn name_gateway(&mut self, id: InterfaceId, name: Option<String>) {
        match name {
            Some(name) => self.interfaces.insert(id, name),
            None => self.interfaces.remove(&id),
        };
    }

    pub(super) fn follow(&mut self, change: &Change) {
        match change {
            Change::Set(Entry::Table { id, name }) if *id != TableId::GLOBAL => {
                _ = self.tables.insert(*id, name.clone());
            }
            Change::Set(Entry::Interface { id, interface }) => {
                _ = self.interfaces.insert(*id, interface.name.clone());
            }
            Change::Set(entry) if is_shared(entry.key()) => {
                _ = self.entries.insert(entry.key(), entry.clone());
            }
            Change::Set(_) => {}
            Change::Remove(Key::Table(id)) => _ = self.tables.remove(id),
            Change::Remove(Key::Interface(id)) => _ = self.interfaces.remove(id),
            Change::Remove(key) => _ = self.entries.remove(key),
        }
    }
}

fn is_shared(key: Key) -> bool {
    matches!(key, Key::Policy(_) | Key::Steering(_))
}

impl Names for NamesThen {
    fn table(&self, id: TableId) -> Option<&str> {
        self.tables.get(&id).map(String::as_str)
    }

    fn interface(&self, id: InterfaceId) -> Option<&str> {
        self.interfaces.get(&id).map(String::as_str)
    }

    fn router_id(&self) -> Ipv4Addr {
        self.router_id.into()
    }

    fn entry(&self, key: Key) -> Option<&Entry> {
        self.entries.get(&key)
    }

    fn policy_key(&self, id: PolicyId) -> Option<PolicyKey> {
        self.policy_keys.get(&id).copied()
    }
}

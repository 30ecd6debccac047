//! Each session numbers its entries in its own way, and the backend has a numbering that lasts.

use std::collections::HashMap;

use sidway_fib::{
    Endpoint, Entry, GroupId, InterfaceId, Key, NextHop, PolicyId, SteeringId, TableId,
};

use crate::wire::Fault;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Table,
    Interface,
    Policy,
    Steering,
    Group,
}

#[derive(Default)]
pub(super) struct Ids {
    to_backend: HashMap<(Kind, u32), u32>,
    to_router: HashMap<(Kind, u32), u32>,
    made: HashMap<Kind, u32>,
    free: HashMap<Kind, Vec<u32>>,
}

impl Ids {
    pub(super) fn begin_session(&mut self) {
        (self.to_backend, self.to_router) = Default::default();
    }

    pub(super) fn of_backend(&self, kind: Kind, router: u32) -> Option<u32> {
        self.to_backend.get(&(kind, router)).copied()
    }

    pub(super) fn of_router(&self, kind: Kind, backend: u32) -> Option<u32> {
        self.to_router.get(&(kind, backend)).copied()
    }

    pub(super) fn link(&mut self, kind: Kind, router: u32, backend: u32) -> u32 {
        self.to_backend.insert((kind, router), backend);
        self.to_router.insert((kind, backend), router);
        backend
    }

    /// Returns the backend's id.
    pub(super) fn unlink(&mut self, kind: Kind, router: u32) -> Option<u32> {
        let backend = self.to_backend.remove(&(kind, router))?;
        self.to_router.remove(&(kind, backend));
        Some(backend)
    }

    /// The backend's id, which is made if there is none. It is never 0, the global table's.
    pub(super) fn assign(&mut self, kind: Kind, router: u32) -> u32 {
        let reused = || self.free.get_mut(&kind)?.pop();
        let backend = self.to_backend.get(&(kind, router)).copied().or_else(reused);
        let backend = backend
            .unwrap_or_else(|| *self.made.entry(kind).and_modify(|made| *made += 1).or_insert(1));
        self.link(kind, router, backend)
    }

    /// The backend has removed an entry. The ids of tables and interfaces are not used again, so
    /// nothing that is left over can end up in another VRF.
    pub(super) fn release(&mut self, mut key: Key) {
        if let Some((kind @ (Kind::Policy | Kind::Steering | Kind::Group), id)) = id_in(&mut key) {
            self.free.entry(kind).or_default().push(*id);
        }
    }

    /// Renumbers what an entry names, but not the entry itself.
    pub(super) fn translate_references(&self, entry: &mut Entry) -> Result<(), Fault> {
        match entry {
            Entry::Settings(_)
            | Entry::Table { .. }
            | Entry::Policy { .. }
            | Entry::Bridging(_) => Ok(()),
            Entry::Interface { interface, .. } => self.refer(Kind::Table, &mut interface.table.0),
            Entry::Steering { policy, .. } => {
                policy.iter_mut().try_for_each(|PolicyId(id)| self.refer(Kind::Policy, id))
            }
            Entry::Group { hops, .. } => hops
                .iter_mut()
                .filter_map(named_by_hop)
                .try_for_each(|(kind, id)| self.refer(kind, id)),
            Entry::Route { table, group, underlay, .. } => {
                self.refer(Kind::Table, &mut table.0)?;
                underlay
                    .iter_mut()
                    .chain([group])
                    .try_for_each(|id| self.refer(Kind::Group, &mut id.0))
            }
            Entry::Sid { endpoint, .. } => match endpoint {
                Endpoint::Node { .. } | Endpoint::Bridging(_) => Ok(()),
                Endpoint::Adjacency { interface, .. }
                | Endpoint::CrossConnect { interface, .. } => {
                    self.refer(Kind::Interface, &mut interface.0)
                }
                Endpoint::Binding { policy, .. } => self.refer(Kind::Policy, &mut policy.0),
                Endpoint::Table { table, .. } => self.refer(Kind::Table, &mut table.0),
            },
        }
    }

    fn refer(&self, kind: Kind, id: &mut u32) -> Result<(), Fault> {
        let missing =
            || format!("it names {} {id}, which is not installed", sidway_api::word(kind));
        *id = self.of_backend(kind, *id).ok_or_else(missing)?;
        Ok(())
    }

    /// `None` if the session does not know what the key names.
    pub(super) fn key_of_router(&self, mut key: Key) -> Option<Key> {
        if let Some((kind, id)) = id_in(&mut key) {
            *id = self.of_router(kind, *id)?;
        }
        Some(key)
    }

    pub(super) fn hop_of_router(&self, mut hop: NextHop) -> Option<NextHop> {
        if let Some((kind, id)) = named_by_hop(&mut hop) {
            *id = self.of_router(kind, *id)?;
        }
        Some(hop)
    }
}

/// For a route, that of its table.
pub(super) fn id_in(key: &mut Key) -> Option<(Kind, &mut u32)> {
    match key {
        Key::Settings | Key::Sid(_) | Key::Bridging(_) => None,
        Key::Table(TableId(id)) | Key::Route(TableId(id), _) => Some((Kind::Table, id)),
        Key::Interface(InterfaceId(id)) => Some((Kind::Interface, id)),
        Key::Policy(PolicyId(id)) => Some((Kind::Policy, id)),
        Key::Steering(SteeringId(id)) => Some((Kind::Steering, id)),
        Key::Group(GroupId(id)) => Some((Kind::Group, id)),
    }
}

fn named_by_hop(hop: &mut NextHop) -> Option<(Kind, &mut u32)> {
    match hop {
        NextHop::Local | NextHop::Discard | NextHop::Encapsulate { .. } => None,
        NextHop::Attached(interface) | NextHop::Via { interface, .. } => {
            Some((Kind::Interface, &mut interface.0))
        }
        NextHop::Steer { steering, .. } => Some((Kind::Steering, &mut steering.0)),
        NextHop::Lookup(table) | NextHop::Unresolved { table, .. } => {
            Some((Kind::Table, &mut table.0))
        }
    }
}

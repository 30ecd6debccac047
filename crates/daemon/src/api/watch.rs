//! Watches: a snapshot, and then every change.
//!
//! A watch has no queue. It is a place in what the router keeps anyway, and it is asked for its
//! next message only while its client has room for one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use ipnet::IpNet;
use sidway_api::v1::{self, WatchFibResponse, WatchNeighborsResponse, WatchRoutesResponse};
use sidway_bgp::{Feed, Instance, PeerId, Reader, State, TableKey};
use sidway_fib::TableId;
use sidway_services::FibNews;
use sidway_wire::Family;
use tonic::Status;

use super::{forwarding, neighbors, optional, routes};
use crate::Router;

/// Changes in one message.
const PAGE: usize = 256;

pub trait Watch: Send + 'static {
    type Message: Send + 'static;

    /// `None` if there is no news.
    fn next(&mut self, router: &mut Router, now: Instant) -> Result<Option<Self::Message>, Status>;

    fn close(&mut self, _router: &mut Router) {}
}

#[derive(Default)]
pub struct NeighborWatch {
    /// What the client knows of each: its state and sessions, and its address and VRF.
    known: BTreeMap<PeerId, ((State, u64), String, String)>,
    synced: bool,
}

impl Watch for NeighborWatch {
    type Message = WatchNeighborsResponse;

    fn next(&mut self, router: &mut Router, now: Instant) -> Result<Option<Self::Message>, Status> {
        let states: BTreeMap<_, _> =
            router.speaker.states().map(|(id, state, sessions)| (id, (state, sessions))).collect();
        let gone = self.known.extract_if(.., |id, _| !states.contains_key(id)).take(PAGE);
        let removal = |(_, (_, address, vrf))| v1::NeighborChange {
            neighbor: Some(v1::Neighbor { address, vrf, ..Default::default() }),
            removed: true,
        };
        let mut changes: Vec<_> = gone.map(removal).collect();
        for (id, state) in states {
            if changes.len() < PAGE
                && self.known.get(&id).is_none_or(|(known, ..)| *known != state)
                && let Some(peer) = router.speaker.peer(id)
            {
                let neighbor = neighbors::describe(peer, now);
                self.known.insert(id, (state, neighbor.address.clone(), neighbor.vrf.clone()));
                changes.push(v1::NeighborChange { neighbor: Some(neighbor), removed: false });
            }
        }
        let synced = changes.len() < PAGE && !std::mem::replace(&mut self.synced, true);
        Ok((synced || !changes.is_empty()).then_some(WatchNeighborsResponse { changes, synced }))
    }
}

/// The tables that a watch covers, as they come and go.
struct Tables {
    /// Empty for all.
    wanted: String,
    /// With their VRFs' names.
    known: BTreeMap<TableId, String>,
}

impl Tables {
    /// Returns the tables that are new, and the names of those that are gone.
    fn update(&mut self, router: &Router) -> (Vec<TableId>, Vec<String>) {
        let gone = self.known.extract_if(.., |id, _| router.services.table(*id).is_none());
        let (gone, mut new) = (gone.map(|(_, name)| name).collect(), Vec::new());
        for table in router.services.tables() {
            let name = table.vrf.map(|vrf| vrf.name.as_str());
            if (self.wanted.is_empty() || self.wanted == name.unwrap_or("global"))
                && !self.known.contains_key(&table.id)
            {
                self.known.insert(table.id, name.unwrap_or_default().to_owned());
                new.push(table.id);
            }
        }
        (new, gone)
    }
}

pub struct RouteWatch {
    tables: Tables,
    family: Option<Family>,
    readers: BTreeMap<TableKey, Reader>,
    synced: bool,
}

impl RouteWatch {
    pub fn new(request: v1::WatchRoutesRequest) -> Result<Self, Status> {
        let family = optional("family", &request.family, routes::FAMILIES)?;
        Ok(Self {
            tables: Tables { wanted: request.vrf, known: BTreeMap::new() },
            family,
            readers: BTreeMap::new(),
            synced: false,
        })
    }

    fn drop_readers_of_removed_tables(&mut self, router: &Router) {
        self.readers.retain(|key, _| router.services.table(TableId(key.instance.0)).is_some());
    }
}

impl Watch for RouteWatch {
    type Message = WatchRoutesResponse;

    fn next(&mut self, router: &mut Router, _: Instant) -> Result<Option<Self::Message>, Status> {
        let (new, removed_vrfs) = self.tables.update(router);
        self.drop_readers_of_removed_tables(router);
        for (id, family) in new.into_iter().flat_map(|id| Family::ALL.map(|family| (id, family))) {
            if self.family.is_none_or(|wanted| wanted == family)
                && (id == TableId::GLOBAL || family.is_unicast())
            {
                let key = TableKey { instance: Instance(id.0), family };
                self.readers.insert(
                    key,
                    router.speaker.rib_mut().table_mut(key).subscribe(Feed::Everything),
                );
            }
        }
        let mut changes = Vec::new();
        for (key, reader) in &mut self.readers {
            while changes.len() < PAGE
                && let Some(slot) = router.speaker.rib_mut().table_mut(*key).next_change(reader)
            {
                let Some(change) = routes::destination(router, *key, slot) else { continue };
                let (was_known, exists) = (reader.holds(slot), !change.paths.is_empty());
                changes.extend((was_known || exists).then_some(change));
                router.speaker.rib_mut().table_mut(*key).hold(reader, slot, exists);
            }
        }
        let synced = changes.len() < PAGE && !std::mem::replace(&mut self.synced, true);
        let has_news = synced || !changes.is_empty() || !removed_vrfs.is_empty();
        Ok(has_news.then_some(WatchRoutesResponse { removed_vrfs, changes, synced }))
    }

    fn close(&mut self, router: &mut Router) {
        self.drop_readers_of_removed_tables(router);
        for (key, reader) in std::mem::take(&mut self.readers) {
            router.speaker.rib_mut().table_mut(key).unsubscribe(reader);
        }
    }
}

pub struct FibWatch {
    tables: Tables,
    /// The number of the next piece of news. It is taken when the snapshot starts.
    news: Option<u64>,
    /// Tables that are being listed, each with the last prefix so far.
    listing: BTreeMap<TableId, Option<IpNet>>,
    synced: bool,
}

impl FibWatch {
    pub fn new(request: v1::WatchFibRequest) -> Self {
        Self {
            tables: Tables { wanted: request.vrf, known: BTreeMap::new() },
            news: None,
            listing: BTreeMap::new(),
            synced: false,
        }
    }

    fn read_news(&mut self, router: &Router) -> Result<Vec<v1::FibChange>, Status> {
        let fib = router.services.fib();
        let number = self.news.get_or_insert(fib.news_end());
        let (mut news, mut routes) =
            (fib.news_from(*number).ok_or_else(fell_behind)?, BTreeSet::new());
        while routes.len() < PAGE
            && let Some(item) = news.next()
        {
            *number += 1;
            match item {
                FibNews::Route(table, prefix) => {
                    routes.extend(self.tables.known.contains_key(&table).then_some((table, prefix)))
                }
                FibNews::Gateways => {
                    self.listing.extend(self.tables.known.keys().map(|table| (*table, None)))
                }
            }
        }
        let change = |(table, prefix): (TableId, IpNet)| {
            let entry = router
                .services
                .route(table, prefix)
                .map(|route| forwarding::fib_entry(router, table, &route));
            let gone = || v1::FibEntry {
                vrf: self.tables.known[&table].clone(),
                prefix: prefix.to_string(),
                ..Default::default()
            };
            v1::FibChange { removed: entry.is_none(), entry: Some(entry.unwrap_or_else(gone)) }
        };
        Ok(routes.into_iter().map(change).collect())
    }
}

impl Watch for FibWatch {
    type Message = WatchFibResponse;

    fn next(&mut self, router: &mut Router, _: Instant) -> Result<Option<Self::Message>, Status> {
        let (new, removed_vrfs) = self.tables.update(router);
        self.listing.extend(new.into_iter().map(|table| (table, None)));
        let mut changes = self.read_news(router)?;
        while changes.len() < PAGE
            && let Some((table, after)) = self.listing.pop_first()
        {
            let routes: Vec<_> = router.services.routes(table, after).take(PAGE).collect();
            self.listing.extend(routes.get(PAGE - 1).map(|last| (table, Some(last.prefix))));
            let entries =
                routes.iter().map(|route| Some(forwarding::fib_entry(router, table, route)));
            changes.extend(entries.map(|entry| v1::FibChange { entry, removed: false }));
        }
        let synced = self.listing.is_empty() && !std::mem::replace(&mut self.synced, true);
        let has_news = synced || !changes.is_empty() || !removed_vrfs.is_empty();
        Ok(has_news.then_some(WatchFibResponse { removed_vrfs, changes, synced }))
    }
}

pub(super) fn fell_behind() -> Status {
    Status::resource_exhausted("the watcher fell behind; start a new watch, and read it faster")
}

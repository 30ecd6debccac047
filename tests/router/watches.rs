//! Watches. That they agree with the lists through any series of changes is in `changes`.

use std::collections::BTreeMap;

use sidway_api::v1::{self, SessionState};
use sidway_daemon::api::{FibWatch, NeighborWatch, RouteWatch, Watch};

use crate::bench::*;
use crate::injection::{key, route};

/// What a client knows that applies every event.
pub(crate) struct Mirror {
    route_watch: RouteWatch,
    fib_watch: FibWatch,
    routes: BTreeMap<[String; 4], Vec<v1::Route>>,
    fib: BTreeMap<[String; 2], v1::FibEntry>,
    synced: usize,
}

impl Mirror {
    pub(crate) fn new() -> Self {
        let (route_watch, fib_watch) =
            (RouteWatch::new(Default::default()).unwrap(), FibWatch::new(Default::default()));
        Self { route_watch, fib_watch, routes: BTreeMap::new(), fib: BTreeMap::new(), synced: 0 }
    }

    /// Reads one message of each watch, and returns whether there was any.
    pub(crate) fn read(&mut self, bench: &mut Bench) -> bool {
        let routes = self.route_watch.next(&mut bench.router, bench.now).unwrap();
        let fib = self.fib_watch.next(&mut bench.router, bench.now).unwrap();
        let any = routes.is_some() || fib.is_some();
        let (routes, fib) = (routes.unwrap_or_default(), fib.unwrap_or_default());
        self.synced += usize::from(routes.synced) + usize::from(fib.synced);
        self.routes.retain(|[vrf, ..], _| !routes.removed_vrfs.contains(vrf));
        self.routes.extend(
            routes
                .changes
                .into_iter()
                .map(|c| ([c.vrf, c.family, c.rd.unwrap_or_default(), c.prefix], c.paths)),
        );
        self.fib.retain(|[vrf, _], _| !fib.removed_vrfs.contains(vrf));
        for v1::FibChange { entry, removed } in fib.changes {
            let entry = entry.unwrap();
            let key = [entry.vrf.clone(), entry.prefix.clone()];
            if removed {
                self.fib.remove(&key)
            } else {
                self.fib.insert(key, entry)
            };
        }
        any
    }

    #[track_caller]
    pub(crate) fn assert_agrees(&mut self, bench: &mut Bench, context: &str) {
        while self.read(bench) {}
        let active = bench
            .fib_entries()
            .into_iter()
            .filter(|entry| entry.state() != v1::InstallState::Inactive);
        assert_same(&sorted(self.fib.values()), &sorted(active), context);
        assert_same(
            &sorted(self.routes.values().flatten()),
            &sorted(bench.routes(&Default::default())),
            context,
        );
        assert_eq!(self.synced, 2);
    }
}

pub(crate) fn sorted<T: std::fmt::Debug>(items: impl IntoIterator<Item = T>) -> Vec<String> {
    let mut texts: Vec<_> = items.into_iter().map(|item| format!("{item:?}")).collect();
    texts.sort();
    texts
}

/// Shows only what differs.
#[track_caller]
pub(crate) fn assert_same(found: &[String], expected: &[String], context: &str) {
    let only = |one: &[String], other: &[String]| {
        one.iter().filter(|item| !other.contains(item)).cloned().collect::<Vec<_>>().join("\n")
    };
    assert!(
        found == expected,
        "{context}\nunexpected: {}\nmissing: {}",
        only(found, expected),
        only(expected, found)
    );
}

fn keys(numbers: std::ops::Range<u32>) -> Vec<v1::RouteKey> {
    numbers
        .map(|n| key(&format!("{}/32", std::net::Ipv4Addr::from(0x0b00_0000 + n)), "red", ""))
        .collect()
}

fn routes(numbers: std::ops::Range<u32>) -> Vec<v1::InjectedRoute> {
    keys(numbers).into_iter().map(|key| route(key, "", "")).collect()
}

#[test]
fn nothing_is_lost_between_the_snapshot_and_the_changes() {
    let (mut bench, mut mirror) = (Bench::new(PE), Mirror::new());
    bench.inject(routes(0..3000), vec![]).unwrap();
    for step in 0..8 {
        // These fall both before and after the place that the snapshot has reached.
        mirror.read(&mut bench);
        bench
            .inject(
                routes(5000 + step * 10..5010 + step * 10),
                [keys(step * 10..step * 10 + 5), keys(2900 + step..2901 + step)].concat(),
            )
            .unwrap();
    }
    assert_eq!(mirror.synced, 0);
    mirror.assert_agrees(&mut bench, "");
}

#[test]
fn a_watcher_that_does_not_read_keeps_no_more_than_it_has_seen_and_is_told() {
    let (mut bench, mut mirror) = (Bench::new(PE), Mirror::new());
    bench.inject(routes(0..10), vec![]).unwrap();
    mirror.assert_agrees(&mut bench, "");
    let destinations = |bench: &Bench| {
        bench.router.speaker.rib().tables().map(|(_, table)| table.len()).sum::<usize>()
    };
    let before = destinations(&bench);
    for round in 0..7 {
        bench.inject(routes(round * 10_000..(round + 1) * 10_000), vec![]).unwrap();
        bench.inject(vec![], keys(round * 10_000..(round + 1) * 10_000)).unwrap();
    }
    assert_eq!(destinations(&bench), before);
    assert_eq!(
        mirror.fib_watch.next(&mut bench.router, bench.now).unwrap_err().code(),
        tonic::Code::ResourceExhausted
    );
    mirror.route_watch.close(&mut bench.router);
    assert_eq!(destinations(&bench), before - 20);
}

#[test]
fn neighbors_are_seen_to_come_change_and_go() {
    let (mut bench, mut watch) = (
        Bench::new(&format!("{BGP}{}", neighbor("2001:db8::2", 65000, "passive = true"))),
        NeighborWatch::default(),
    );
    let mut news = |bench: &mut Bench| {
        let message = watch.next(&mut bench.router, bench.now).unwrap()?;
        Some((
            message
                .changes
                .iter()
                .map(|c| c.neighbor.as_ref().unwrap().state())
                .collect::<Vec<_>>(),
            message.synced,
        ))
    };
    assert_eq!(
        [news(&mut bench), news(&mut bench)],
        [Some((vec![SessionState::Active], true)), None]
    );
    for _ in 0..2 {
        // The second time, the session has gone down and come up in between.
        let peer = bench.establish("2001:db8::2", 65000);
        assert_eq!(news(&mut bench), Some((vec![SessionState::Established], false)));
        bench.disconnect(peer);
    }
    bench.reload(BGP);
    assert_eq!(news(&mut bench), Some((vec![SessionState::Unspecified], false)));
}

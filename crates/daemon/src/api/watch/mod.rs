//! Watches: a snapshot, and then every change.
//!
//! A watch has no queue. It is a place in a log that all watches of its kind share, and it is asked
//! for its next message only while its client has room for one. The snapshot is listed a page at a
//! time, and only when the log has been read to its end, so a watch never goes back in time.

mod fib;
mod neighbors;
mod routes;

use std::collections::vec_deque;
use std::time::Instant;

use sidway_bgp::{Cursor, Log, News};
use tonic::Status;

use crate::Router;

pub type NeighborWatch = Watch<neighbors::Neighbors>;
pub type RouteWatch = Watch<routes::Routes>;
pub type FibWatch = Watch<fib::Fib>;

/// A message ends after showing this many things, or after looking at this many.
const PAGE: usize = 256;
const BUDGET: usize = 16_384;

/// What can be watched.
pub trait Topic: Send + 'static {
    type News: News;
    type Change;
    type Message: Default + PartialEq + Send + 'static;

    fn log(router: &Router) -> &Log<Self::News>;

    fn log_mut(router: &mut Router) -> &mut Log<Self::News>;

    /// Notes what there is to list, at the moment from which the news is read.
    fn begin(&mut self, _router: &Router) {}

    /// Shows one piece of news. Returns `false` if it needs another page.
    fn report(
        &mut self,
        news: &Self::News,
        later: vec_deque::Iter<'_, Self::News>,
        router: &Router,
        page: &mut Page<Self::Change>,
    ) -> bool;

    /// Goes on with the snapshot. Returns `false` if it needs another page.
    fn list(&mut self, router: &Router, now: Instant, page: &mut Page<Self::Change>) -> bool;

    fn message(page: Page<Self::Change>, synced: bool) -> Self::Message;
}

#[derive(Default)]
pub struct Watch<T> {
    topic: T,
    cursor: Option<Cursor>,
    synced: bool,
}

impl<T: Topic> Watch<T> {
    fn of(topic: T) -> Self {
        Self { topic, cursor: None, synced: false }
    }

    /// `None` if there is no news. A message is empty if a whole page of it was of no concern.
    pub fn next(
        &mut self,
        router: &mut Router,
        now: Instant,
    ) -> Result<Option<T::Message>, Status> {
        let (log, is_new) = (T::log_mut(router), self.cursor.is_none());
        let cursor = self.cursor.get_or_insert_with(|| log.subscribe());
        if is_new {
            self.topic.begin(router);
        }
        let mut page = Page { removed_vrfs: Vec::new(), changes: Vec::new(), effort: 0 };
        let (mut unread, mut read) = (T::log(router).unread(cursor).ok_or_else(fell_behind)?, 0);
        let is_complete = loop {
            let Some(news) = unread.next() else { break self.topic.list(router, now, &mut page) };
            if !(page.has_room() && self.topic.report(news, unread.clone(), router, &mut page)) {
                break false;
            }
            read += 1;
        };
        T::log_mut(router).advance(cursor, read);
        let synced = is_complete && !std::mem::replace(&mut self.synced, true);
        let message = T::message(page, synced);
        Ok((!is_complete || message != T::Message::default()).then_some(message))
    }

    pub fn close(&mut self, router: &mut Router) {
        self.cursor.take().into_iter().for_each(|cursor| T::log_mut(router).unsubscribe(cursor));
    }
}

/// A message in the making.
pub struct Page<C> {
    removed_vrfs: Vec<String>,
    changes: Vec<C>,
    effort: usize,
}

impl<C> Page<C> {
    /// Counts a look at one more thing, and returns whether it may be shown.
    fn has_room(&mut self) -> bool {
        self.effort += 1;
        self.effort <= BUDGET
    }

    /// `size` is the number of things in the change.
    fn push(&mut self, change: C, size: usize) {
        self.changes.push(change);
        self.effort += size * (BUDGET / PAGE);
    }

    /// Clients apply this before a message's changes, so it returns `false` if there are some.
    fn remove_vrf(&mut self, name: &str) -> bool {
        if self.changes.is_empty() {
            self.removed_vrfs.push(name.to_owned());
        }
        self.changes.is_empty()
    }
}

/// Whether a request's `vrf` covers a table. The global one's name is empty.
fn covers(wanted: &str, name: &str) -> bool {
    wanted.is_empty() || super::named_vrf(wanted).unwrap_or_default() == name
}

pub(super) fn fell_behind() -> Status {
    Status::resource_exhausted("the watcher fell behind; start a new watch, and read it faster")
}

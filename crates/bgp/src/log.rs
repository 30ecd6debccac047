//! Every change, in order, for those who watch the router.
//!
//! Unlike a table's journal, a log merges nothing, so it must be bounded instead. It holds only
//! what some reader has yet to read, once for all of them. When it is full, the slowest reader
//! loses its place.

use std::collections::{VecDeque, vec_deque};

use slab::Slab;

/// Room for this many entries is kept after a burst.
const IDLE_CAPACITY: usize = 1024;

/// What a [`Log`] holds.
pub trait News {
    /// The most weight that may be unread.
    const KEPT: usize;

    /// Its memory, in units of an ordinary entry's.
    fn weight(&self) -> usize {
        1
    }
}

/// A reader's place. It must be given back to [`Log::unsubscribe`].
pub struct Cursor(usize);

pub struct Log<T> {
    entries: VecDeque<T>,
    weight: usize,
    /// The number of the first entry.
    first: u64,
    /// The number that each reader reads next; `None` once it has lost its place.
    places: Slab<Option<u64>>,
}

impl<T> Default for Log<T> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), weight: 0, first: 0, places: Slab::new() }
    }
}

impl<T: News> Log<T> {
    /// The weight of what some reader has yet to read.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn has_readers(&self) -> bool {
        !self.places.is_empty() && self.places.iter().any(|(_, place)| place.is_some())
    }

    /// Calls `news` only if there is a reader for it.
    pub fn record(&mut self, news: impl FnOnce() -> T) {
        if !self.has_readers() {
            return;
        }
        let news = news();
        while self.weight + news.weight() > T::KEPT {
            let slowest = self.slowest();
            for (_, place) in &mut self.places {
                place.take_if(|place| *place == slowest);
            }
            self.trim();
            if !self.has_readers() {
                return;
            }
        }
        self.weight += news.weight();
        self.entries.push_back(news);
    }

    /// A new reader hears of what happens from now on.
    pub fn subscribe(&mut self) -> Cursor {
        Cursor(self.places.insert(Some(self.end())))
    }

    pub fn unsubscribe(&mut self, cursor: Cursor) {
        self.places.remove(cursor.0);
        self.trim();
    }

    /// `None` if the reader has lost its place.
    pub fn unread(&self, cursor: &Cursor) -> Option<vec_deque::Iter<'_, T>> {
        Some(self.entries.range((self.places[cursor.0]? - self.first) as usize..))
    }

    /// Moves a reader past `count` of its unread entries.
    pub fn advance(&mut self, cursor: &Cursor, count: usize) {
        if let (Some(place), 1..) = (&mut self.places[cursor.0], count) {
            *place += count as u64;
            self.trim();
        }
    }

    fn end(&self) -> u64 {
        self.first + self.entries.len() as u64
    }

    fn slowest(&self) -> u64 {
        self.places.iter().filter_map(|(_, place)| *place).min().unwrap_or(self.end())
    }

    fn trim(&mut self) {
        let first = self.slowest();
        let read = self.entries.drain(..(first - self.first) as usize);
        self.weight -= read.map(|news| news.weight()).sum::<usize>();
        self.first = first;
        if self.entries.is_empty() {
            self.entries.shrink_to(IDLE_CAPACITY);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl News for u8 {
        const KEPT: usize = 10;

        fn weight(&self) -> usize {
            usize::from(*self)
        }
    }

    fn unread(log: &Log<u8>, cursor: &Cursor) -> Option<Vec<u8>> {
        Some(log.unread(cursor)?.copied().collect())
    }

    #[test]
    fn only_what_someone_has_yet_to_read_is_kept() {
        let mut log = Log::<u8>::default();
        log.record(|| panic!("nobody reads it"));
        let early = log.subscribe();
        log.record(|| 1);
        let late = log.subscribe();
        log.record(|| 2);
        assert_eq!([unread(&log, &early), unread(&log, &late)], [Some(vec![1, 2]), Some(vec![2])]);
        log.advance(&early, 2);
        assert_eq!(log.weight(), 2);
        log.unsubscribe(late);
        assert_eq!(log.weight(), 0);
    }

    #[test]
    fn a_full_log_drops_its_slowest_reader_alone() {
        let mut log = Log::<u8>::default();
        let (slow, fast) = (log.subscribe(), log.subscribe());
        [6, 4].into_iter().for_each(|news| log.record(|| news));
        log.advance(&fast, 1);
        assert_eq!(unread(&log, &slow), Some(vec![6, 4]));
        log.record(|| 1);
        assert_eq!([unread(&log, &slow), unread(&log, &fast)], [None, Some(vec![4, 1])]);
        log.record(|| 11);
        assert_eq!((unread(&log, &fast), log.weight(), log.has_readers()), (None, 0, false));
    }
}

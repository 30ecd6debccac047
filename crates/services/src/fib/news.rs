//! The latest changes to routes, for those who watch the FIB. Its size is fixed, so watchers cost
//! nothing: one that is too slow finds that its place has been forgotten.

use std::collections::VecDeque;

use ipnet::IpNet;
use sidway_fib::TableId;

const KEPT: usize = 1 << 17;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FibNews {
    /// The dataplane has answered a change to this route.
    Route(TableId, IpNet),
    /// The way to some BGP next hops has changed, and with it any route that has one.
    Gateways,
}

#[derive(Default)]
pub(super) struct Log {
    kept: VecDeque<FibNews>,
    forgotten: u64,
}

impl Log {
    pub(super) fn push(&mut self, news: FibNews) {
        if self.kept.len() == KEPT {
            self.kept.pop_front();
            self.forgotten += 1;
        }
        self.kept.push_back(news);
    }

    pub(super) fn end(&self) -> u64 {
        self.forgotten + self.kept.len() as u64
    }

    pub(super) fn from(&self, number: u64) -> Option<impl Iterator<Item = FibNews>> {
        let start = usize::try_from(number.checked_sub(self.forgotten)?).ok()?;
        Some(self.kept.range(start.min(self.kept.len())..).copied())
    }
}

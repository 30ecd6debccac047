//! Token buckets.

use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub(crate) interval: Duration,
    pub(crate) burst: u32,
}

#[derive(Default)]
pub(crate) struct Bucket {
    full_at: Option<Instant>,
}

impl Bucket {
    pub(crate) fn allows(&mut self, rate: Rate, now: Instant) -> bool {
        let full_at = self.full_at.map_or(now, |at| at.max(now)) + rate.interval;
        let allowed = full_at <= now + rate.interval * rate.burst;
        if allowed {
            self.full_at = Some(full_at);
        }
        allowed
    }
}

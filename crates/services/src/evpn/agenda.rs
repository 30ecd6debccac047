//! The topics that are to be worked out anew, now or at some time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use sidway_fib::bridging::BridgeId;

use super::{Subject, Topic};

#[derive(Default)]
pub(super) struct Agenda {
    marked: BTreeSet<Topic>,
    /// A bridge may have too many topics to mark them all at once.
    passes: BTreeMap<BridgeId, Pass>,
    times: BTreeMap<Topic, Instant>,
    by_time: BTreeSet<(Instant, Topic)>,
}

/// One that is under way is never restarted, so a flapping link cannot starve its end.
#[derive(Default)]
struct Pass {
    after: Option<Subject>,
    again: bool,
}

impl Agenda {
    pub(super) fn mark(&mut self, topic: Topic) {
        self.marked.insert(topic);
    }

    pub(super) fn next_marked(&mut self) -> Option<Topic> {
        self.marked.pop_first()
    }

    /// Something that all of a bridge's topics depend on has changed.
    pub(super) fn start_pass(&mut self, id: BridgeId) {
        let pass = self.passes.entry(id).or_default();
        pass.again = pass.after.is_some();
    }

    /// A bridge that is being gone through, with the last subject so far.
    pub(super) fn pass(&self) -> Option<(BridgeId, Option<Subject>)> {
        self.passes.first_key_value().map(|(id, pass)| (*id, pass.after))
    }

    /// `None` is the end of the bridge's topics. Returns whether the pass is over.
    pub(super) fn advance_pass(&mut self, id: BridgeId, to: Option<Subject>) -> bool {
        let pass = self.passes.entry(id).or_default();
        pass.after = to;
        to.is_none() && !std::mem::take(&mut pass.again) && self.passes.remove(&id).is_some()
    }

    /// Replaces the time at which a topic is to be marked.
    pub(super) fn wake(&mut self, topic: Topic, at: Option<Instant>) {
        self.times.remove(&topic).map(|old| self.by_time.remove(&(old, topic)));
        if let Some(at) = at {
            self.times.insert(topic, at);
            self.by_time.insert((at, topic));
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.by_time.first().map(|(at, _)| *at)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some(&(_, topic)) = self.by_time.first().filter(|(at, _)| *at <= now) {
            self.wake(topic, None);
            self.mark(topic);
        }
    }
}

//! What the bridges have found out themselves, and the events that tell the router.
//!
//! Every change is an event, so the two never disagree. To bound the events, it is learning that
//! waits: each bridge has a rate, and all stop while the driver leaves too many events unread.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use sidway_fib::bridging::{BridgeId, Event, Resource};

use super::listeners::Listeners;
use super::stations::Stations;
use super::upkeep::Chore;
use crate::rate::{Bucket, Rate};

const LEARNING: Rate = Rate { interval: Duration::from_micros(100), burst: 16_384 };
/// Of the frames that a bridge sends because of others: probes of hosts, and proxy reports.
const SPEECH: Rate = Rate { interval: Duration::from_millis(1), burst: 16_384 };
const ALARMS: Rate = Rate { interval: Duration::from_secs(1), burst: 1 };
const MOST_UNREAD: usize = 65_536;

#[derive(Default)]
pub(crate) struct Memories {
    bridges: BTreeMap<BridgeId, (Memory, Allowance)>,
    events: VecDeque<Event>,
    pub(super) chores: Vec<Chore>,
    /// No bridge has anything to do before this.
    pub(super) due: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Memory {
    pub(super) stations: Stations,
    pub(super) listeners: Listeners,
}

#[derive(Default)]
struct Allowance {
    learning: Bucket,
    speech: Bucket,
    limits: Bucket,
    intrusions: Bucket,
}

/// One bridge's way to the router, and to the clock.
pub(super) struct Reporter<'a> {
    pub(super) bridge: BridgeId,
    events: &'a mut VecDeque<Event>,
    allowance: &'a mut Allowance,
    due: &'a mut Option<Instant>,
}

impl Memories {
    pub(crate) fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.due
    }

    pub(super) fn get(&self, bridge: BridgeId) -> Option<&Memory> {
        self.bridges.get(&bridge).map(|(memory, _)| memory)
    }

    pub(super) fn open(&mut self, bridge: BridgeId) -> (&mut Memory, Reporter<'_>) {
        let (memory, allowance) = self.bridges.entry(bridge).or_default();
        (memory, Reporter { bridge, events: &mut self.events, allowance, due: &mut self.due })
    }

    pub(super) fn remove(&mut self, bridge: BridgeId) {
        self.bridges.remove(&bridge);
    }
}

impl Reporter<'_> {
    pub(super) fn report(&mut self, event: Event) {
        self.events.push_back(event);
    }

    /// Whether one more thing may be learned, and so reported.
    pub(super) fn may_learn(&mut self, now: Instant) -> bool {
        self.events.len() < MOST_UNREAD && self.allowance.learning.allows(LEARNING, now)
    }

    pub(super) fn may_speak(&mut self, now: Instant) -> bool {
        self.allowance.speech.allows(SPEECH, now)
    }

    pub(super) fn limit_reached(&mut self, resource: Resource, now: Instant) {
        if self.events.len() < MOST_UNREAD && self.allowance.limits.allows(ALARMS, now) {
            self.report(Event::LimitReached { bridge: self.bridge, resource });
        }
    }

    pub(super) fn intrusion(&mut self, event: Event, now: Instant) {
        if self.events.len() < MOST_UNREAD && self.allowance.intrusions.allows(ALARMS, now) {
            self.report(event);
        }
    }

    /// Brings `timer` forward to `at`, and has the engine woken for it.
    pub(super) fn wake(&mut self, timer: &mut Option<Instant>, at: Instant) {
        let at = timer.map_or(at, |set| set.min(at));
        (*timer, *self.due) = (Some(at), Some(self.due.map_or(at, |due| due.min(at))));
    }
}

//! The multicast listeners and routers that a bridge has heard on its circuits, and their timers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use sidway_fib::bridging::{Channel, CircuitId, Event, Resource, Versions};

use super::memory::Reporter;
use crate::header::membership::ROBUSTNESS;

pub(super) const LAST_MEMBER_INTERVAL: Duration = Duration::from_secs(1);
/// The queries after a leave, and time for BGP to tell a segment's other PEs (RFC 9251 §6.2).
const LEAVE_TIME: Duration = Duration::from_millis(2500);
/// For each bridge: channels, each counted for every circuit that has it.
const MOST_MEMBERSHIPS: usize = 16_384;
/// Timers run out together, so that many of them do not mean many searches.
const GRAIN: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Listeners {
    memberships: BTreeMap<(Channel, CircuitId), Membership>,
    /// With the end of each one's hold time.
    routers: BTreeMap<CircuitId, Instant>,
    /// What the routers have been told.
    pub(super) reported: BTreeMap<Channel, Versions>,
    /// The channels for which that may be wrong by now.
    pub(super) changed: BTreeSet<Channel>,
    pub(super) query_at: Option<Instant>,
    pub(super) expire_at: Option<Instant>,
}

#[derive(Default)]
struct Membership {
    /// When the reports of either version run out.
    older: Option<Instant>,
    newer: Option<Instant>,
    leave: Option<Leave>,
}

struct Leave {
    ends: Instant,
    queries_left: u8,
    query_at: Instant,
}

impl Membership {
    fn versions(&self) -> Versions {
        Versions { older: self.older.is_some(), newer: self.newer.is_some() }
    }

    fn end_by(&mut self, at: Instant) {
        [&mut self.older, &mut self.newer].into_iter().flatten().for_each(|t| *t = at.min(*t));
    }

    fn next_timer(&self) -> Option<Instant> {
        let leave =
            self.leave.as_ref().map(|l| if l.queries_left > 0 { l.query_at } else { l.ends });
        [self.older, self.newer, leave].into_iter().flatten().min()
    }
}

fn change(reporter: &Reporter<'_>, key: (Channel, CircuitId), versions: Versions) -> Event {
    let (bridge, (channel, circuit)) = (reporter.bridge, key);
    match versions == Versions::default() {
        true => Event::Left { bridge, circuit, channel },
        false => Event::Joined { bridge, circuit, channel, versions },
    }
}

impl Listeners {
    pub(super) fn listens(&self, circuit: CircuitId, channel: Channel) -> bool {
        self.memberships.get(&(channel, circuit)).is_some_and(|m| m.older.or(m.newer).is_some())
    }

    /// Those of all circuits.
    pub(super) fn versions(&self, channel: Channel) -> Versions {
        let all = self.memberships.range((channel, CircuitId(0))..=(channel, CircuitId(u32::MAX)));
        all.fold(Versions::default(), |versions, (_, member)| versions.union(member.versions()))
    }

    pub(super) fn routers(&self) -> Vec<CircuitId> {
        self.routers.keys().copied().collect()
    }

    pub(super) fn has_router(&self, circuit: CircuitId) -> bool {
        self.routers.contains_key(&circuit)
    }

    /// Returns whether the router is new.
    pub(super) fn hear_router(
        &mut self,
        circuit: CircuitId,
        hold: Duration,
        now: Instant,
        reporter: &mut Reporter<'_>,
    ) -> bool {
        let is_new = !self.has_router(circuit);
        if is_new {
            if hold.is_zero() || !reporter.may_learn(now) {
                return false;
            }
            let bridge = reporter.bridge;
            reporter.report(Event::MulticastRouter { bridge, circuit, present: true });
        }
        self.routers.insert(circuit, now + hold);
        reporter.wake(&mut self.expire_at, now + hold.max(GRAIN));
        is_new
    }

    /// Whether an event about this membership may be caused.
    fn admits(&self, key: (Channel, CircuitId), now: Instant, reporter: &mut Reporter<'_>) -> bool {
        if self.memberships.len() >= MOST_MEMBERSHIPS && !self.memberships.contains_key(&key) {
            reporter.limit_reached(Resource::Listeners, now);
            return false;
        }
        reporter.may_learn(now)
    }

    pub(super) fn join(
        &mut self,
        key: (Channel, CircuitId),
        (version, lifetime): (Versions, Duration),
        now: Instant,
        reporter: &mut Reporter<'_>,
    ) {
        let before = self.memberships.get(&key).map(Membership::versions).unwrap_or_default();
        if before.union(version) != before {
            if !self.admits(key, now, reporter) {
                return;
            }
            reporter.report(change(reporter, key, before.union(version)));
            self.changed.insert(key.0);
        }
        let member = self.memberships.entry(key).or_default();
        *(if version.older { &mut member.older } else { &mut member.newer }) = Some(now + lifetime);
        member.leave = None;
        reporter.wake(&mut self.expire_at, now + lifetime);
    }

    /// Returns whether the first query is to be sent.
    pub(super) fn leave(
        &mut self,
        key: (Channel, CircuitId),
        versions: Versions,
        now: Instant,
        reporter: &mut Reporter<'_>,
    ) -> bool {
        let is_leaving = self.memberships.get(&key).is_some_and(|member| member.leave.is_some());
        if is_leaving || !self.admits(key, now, reporter) {
            return false;
        }
        let (ends, query_at) = (now + LEAVE_TIME, now + LAST_MEMBER_INTERVAL);
        let member = self.memberships.entry(key).or_default();
        member.leave = Some(Leave { ends, queries_left: ROBUSTNESS - 1, query_at });
        member.end_by(ends);
        let (bridge, (channel, circuit), within) = (reporter.bridge, key, LEAVE_TIME);
        reporter.report(Event::Leaving { bridge, circuit, channel, versions, within });
        reporter.wake(&mut self.expire_at, query_at);
        true
    }

    pub(super) fn end_by(
        &mut self,
        key: (Channel, CircuitId),
        at: Instant,
        reporter: &mut Reporter<'_>,
    ) {
        if let Some(member) = self.memberships.get_mut(&key) {
            member.end_by(at);
            reporter.wake(&mut self.expire_at, at);
        }
    }

    /// Ends what has run out, and returns the queries that are due.
    pub(super) fn expire(
        &mut self,
        now: Instant,
        reporter: &mut Reporter<'_>,
    ) -> Vec<(Channel, CircuitId)> {
        self.end(|_, until| until <= now, reporter);
        let mut queries = Vec::new();
        for (key, member) in &mut self.memberships {
            if let Some(leave) = &mut member.leave
                && leave.queries_left > 0
                && leave.query_at <= now
            {
                leave.queries_left -= 1;
                leave.query_at += LAST_MEMBER_INTERVAL;
                queries.push(*key);
            }
        }
        let timers = self.memberships.values().filter_map(Membership::next_timer);
        let next = timers.chain(self.routers.values().copied()).min();
        self.expire_at = next.map(|at| at.max(now + GRAIN));
        queries
    }

    /// Forgets what is on one circuit, or on all.
    pub(super) fn flush(&mut self, circuit: Option<CircuitId>, reporter: &mut Reporter<'_>) {
        self.end(|on, _| circuit.is_none_or(|circuit| circuit == on), reporter);
    }

    fn end(&mut self, is_over: impl Fn(CircuitId, Instant) -> bool, reporter: &mut Reporter<'_>) {
        self.memberships.retain(|&key, member| {
            let before = member.versions();
            member.older.take_if(|until| is_over(key.1, *until));
            member.newer.take_if(|until| is_over(key.1, *until));
            member.leave.take_if(|leave| is_over(key.1, leave.ends));
            if member.versions() != before {
                reporter.report(change(reporter, key, member.versions()));
                self.changed.insert(key.0);
            }
            member.next_timer().is_some()
        });
        for (circuit, _) in self.routers.extract_if(.., |circuit, until| is_over(*circuit, *until))
        {
            let bridge = reporter.bridge;
            reporter.report(Event::MulticastRouter { bridge, circuit, present: false });
        }
    }
}

//! `backend = "none"`: every entry is accepted, and nothing is programmed.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use crate::{Capabilities, Change, Counters, Dataplane, Entry, Event, Link, Probe};

/// Events arise only from calls, so it is enough to poll after each.
#[derive(Default)]
pub struct NullDataplane {
    events: VecDeque<Event>,
}

impl Dataplane for NullDataplane {
    fn capabilities(&self) -> Capabilities {
        Capabilities { reaches_everything: true, ..Capabilities::default() }
    }

    fn submit(&mut self, changes: Vec<Change>) {
        let count = changes.len();
        for change in changes {
            if let Change::Set(Entry::Interface { id, .. }) = change {
                let link = Some(Link { up: true, ..Link::default() });
                self.events.push_back(Event::Link { interface: id, link });
            }
        }
        self.events.push_back(Event::Applied { count, refusals: Vec::new() });
    }

    fn request_counters(&mut self) {
        self.events.push_back(Event::Counters(Counters::default()));
    }

    fn trace(&mut self, _: Probe) {
        self.events.push_back(Event::Traced(None));
    }

    fn prune(&mut self) {}

    fn poll_event(&mut self, _: &mut Context<'_>) -> Poll<Event> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }

    fn stop(&mut self, _keep: bool) {
        self.events.push_back(Event::Stopped(None));
    }
}

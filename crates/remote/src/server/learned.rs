//! What the backend's bridges have learned, and how much of that the session has been told.
//!
//! The backend reports only changes, and a new session needs it all. A session hears of a thing once
//! it has set the circuit that the thing is on, and hears of its end even if it has removed that
//! circuit by then.

use std::collections::BTreeMap;
use std::net::IpAddr;

use sidway_fib::Mac;
use sidway_fib::bridging::{BridgeId, Channel, CircuitId, Event, Loss};

use super::ids::{Ids, Kind};

#[derive(Default)]
pub(super) struct Learned(BTreeMap<(BridgeId, Subject), Fact>);

/// MACs come before the addresses that are bound to them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Mac(Mac),
    Address(IpAddr),
    Membership(CircuitId, Channel),
    Router(CircuitId),
}

struct Fact {
    /// With the backend's ids.
    event: Event,
    /// With the session's.
    told: Option<Event>,
}

impl Learned {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn begin_session(&mut self) {
        self.0.values_mut().for_each(|fact| fact.told = None);
    }

    /// Returns what the session is to hear of it.
    pub(super) fn note(&mut self, event: Event, ids: &Ids) -> Option<Event> {
        let Some((key, is_there)) = subject(&event) else { return self.of_router(event, ids) };
        let before = self.0.remove(&key).and_then(|fact| fact.told);
        let loss = if let Event::Forgotten { loss, .. } = event { loss } else { Loss::Flushed };
        let told = is_there.then(|| self.of_router(event.clone(), ids)).flatten();
        if is_there {
            self.0.insert(key, Fact { event, told: told.clone() });
        }
        told.or_else(|| retraction(before?, loss))
    }

    /// Returns all that the session can now be told, and has not been.
    pub(super) fn retell(&mut self, ids: &Ids) -> Vec<Event> {
        let untold = self.0.values().filter(|fact| fact.told.is_none());
        let untold: Vec<_> = untold.map(|fact| fact.event.clone()).collect();
        untold.into_iter().filter_map(|event| self.note(event, ids)).collect()
    }

    fn of_router(&self, mut event: Event, ids: &Ids) -> Option<Event> {
        let (bridge, circuit) = match &mut event {
            Event::Learned { bridge, circuit, .. }
            | Event::Intruded { bridge, circuit, .. }
            | Event::Joined { bridge, circuit, .. }
            | Event::Leaving { bridge, circuit, .. }
            | Event::MulticastRouter { bridge, circuit, .. } => (bridge, Some(circuit)),
            Event::Bound { bridge, binding, .. } => {
                self.0.get(&(*bridge, Subject::Mac(binding.mac)))?.told.as_ref()?;
                (bridge, None)
            }
            Event::LimitReached { bridge, .. } => (bridge, None),
            _ => return None,
        };
        bridge.0 = ids.of_router(Kind::Bridge, bridge.0)?;
        if let Some(circuit) = circuit {
            circuit.0 = ids.of_router(Kind::Circuit, circuit.0)?;
        }
        Some(event)
    }
}

/// What an event is about, and whether that is there now. `None` for one that leaves nothing.
fn subject(event: &Event) -> Option<((BridgeId, Subject), bool)> {
    let (bridge, subject, is_there) = match *event {
        Event::Learned { bridge, mac, .. } => (bridge, Subject::Mac(mac), true),
        Event::Forgotten { bridge, mac, .. } => (bridge, Subject::Mac(mac), false),
        Event::Bound { bridge, address, .. } => (bridge, Subject::Address(address), true),
        Event::Unbound { bridge, address } => (bridge, Subject::Address(address), false),
        Event::Joined { bridge, circuit, channel, .. } => {
            (bridge, Subject::Membership(circuit, channel), true)
        }
        Event::Left { bridge, circuit, channel } => {
            (bridge, Subject::Membership(circuit, channel), false)
        }
        Event::MulticastRouter { bridge, circuit, present } => {
            (bridge, Subject::Router(circuit), present)
        }
        _ => return None,
    };
    Some(((bridge, subject), is_there))
}

fn retraction(told: Event, loss: Loss) -> Option<Event> {
    let ((bridge, subject), _) = subject(&told)?;
    Some(match subject {
        Subject::Mac(mac) => Event::Forgotten { bridge, mac, loss },
        Subject::Address(address) => Event::Unbound { bridge, address },
        Subject::Membership(circuit, channel) => Event::Left { bridge, circuit, channel },
        Subject::Router(circuit) => Event::MulticastRouter { bridge, circuit, present: false },
    })
}

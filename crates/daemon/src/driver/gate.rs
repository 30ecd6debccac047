//! Holds outgoing connections back while the host is being given its addresses and routes.
//!
//! One that left sooner would fail and wait a whole connect-retry time, or follow the host's
//! default route into the management network.

use std::time::{Duration, Instant};

use tokio::sync::watch;

/// A backend that is never done must not keep the sessions down.
const LONGEST_HOLD: Duration = Duration::from_secs(10);

/// While it is closed, it has the time at which it gives way.
pub(super) struct Gate(watch::Sender<Option<Instant>>);

impl Gate {
    pub(super) fn closed(now: Instant) -> Self {
        Self(watch::Sender::new(Some(now + LONGEST_HOLD)))
    }

    pub(super) fn close(&self, now: Instant) {
        self.0.send_modify(|until| *until = until.or(Some(now + LONGEST_HOLD)));
    }

    pub(super) fn open(&self) {
        self.0.send_if_modified(|until| until.take().is_some());
    }

    pub(super) fn passage(&self) -> impl Future<Output = ()> + use<> {
        let mut state = self.0.subscribe();
        let until = *state.borrow();
        async move {
            if let Some(until) = until {
                let _ =
                    tokio::time::timeout_at(until.into(), state.wait_for(Option::is_none)).await;
            }
        }
    }
}

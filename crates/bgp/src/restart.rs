//! The routes that we keep for a peer while it restarts (RFC 4724 §4.2).

use std::rc::Rc;
use std::time::{Duration, Instant};

use sidway_wire::{FamilySet, GracefulRestart};

use crate::session::{Negotiated, seconds};
use crate::{Instance, Rib, Source, TableKey};

/// How long a peer that is back may take to send End-of-RIB.
const LONGEST_RESEND: Duration = Duration::from_secs(360);

pub(crate) struct StaleRoutes {
    pub(crate) source: Rc<Source>,
    instance: Instance,
    families: FamilySet,
    pub(crate) deadline: Instant,
    spared: bool,
}

impl StaleRoutes {
    /// Keeps the families that the peer asked for, and lets the others go.
    pub(crate) fn keep(
        source: Rc<Source>,
        instance: Instance,
        negotiated: &Negotiated,
        now: Instant,
        rib: &mut Rib,
    ) -> Self {
        source.mark_stale();
        let restart_time = negotiated.graceful_restart().map_or(0, |restart| restart.seconds);
        let (families, deadline) = (negotiated.families, now + seconds(restart_time));
        let mut stale = Self { source, instance, families, deadline, spared: false };
        stale.retain(negotiated.restart_families(0), rib);
        stale
    }

    /// The peer is back. Its routes stay only where it went on forwarding.
    pub(crate) fn resume(&mut self, negotiated: &Negotiated, now: Instant, rib: &mut Rib) {
        self.retain(negotiated.restart_families(GracefulRestart::FORWARDING_KEPT), rib);
        self.deadline = now + LONGEST_RESEND;
    }

    /// Waits for the peer again, as long as `later` would. Returns whether that is the first time.
    pub(crate) fn spare(&mut self, later: &Self) -> bool {
        self.deadline = later.deadline;
        !std::mem::replace(&mut self.spared, true)
    }

    /// Removes the stale routes of all other families.
    pub(crate) fn retain(&mut self, kept: FamilySet, rib: &mut Rib) {
        for family in self.families.iter().filter(|family| !kept.contains(*family)) {
            rib.retire(&self.source, TableKey { instance: self.instance, family });
        }
        self.families = self.families & kept;
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.families.is_empty()
    }
}

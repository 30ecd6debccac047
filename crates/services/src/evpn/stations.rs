//! The MACs that were learned here: their moves, and duplicates (RFC 7432 §15).

use std::time::{Duration, Instant};

use sidway_fib::Mac;
use sidway_fib::bridging::{Attachment, BridgeId, CircuitId, Loss, Resource};
use sidway_wire::{Esi, MacMobility};

use super::inbox::Heard;
use super::macs::Claim;
use super::{Bridge, Evpn, MacState, Subject, Topic};

/// How long the MACs of a segment whose link has failed stay advertised, unless another PE learns
/// them first. Far PEs meanwhile send to the segment's other PEs, where they would else flood.
const HOLD: Duration = Duration::from_secs(30);

/// A MAC, as far as it has to do with this router's own circuits.
#[derive(Default)]
pub(super) struct Station {
    presence: Option<Presence>,
    /// When the first of the recent moves to us was, and how many there have been.
    pub(super) moves: Option<(Instant, u8)>,
    pub(super) advertised: Option<Claim>,
}

#[derive(Clone, Copy)]
pub(super) struct Presence {
    pub(super) circuit: CircuitId,
    pub(super) sequence: u32,
    /// `Learned`, or until some time `Held` or `Duplicate`.
    pub(super) state: MacState,
    pub(super) until: Option<Instant>,
}

impl Bridge {
    pub(super) fn presence(&self, mac: Mac) -> Option<Presence> {
        self.learned.stations.get(&mac)?.presence
    }

    pub(super) fn set_presence(&mut self, mac: Mac, new: Option<Presence>) {
        let counts =
            |p: Option<Presence>| usize::from(p.is_some_and(|p| p.state != MacState::Held));
        let station = self.learned.stations.entry(mac).or_default();
        let old = std::mem::replace(&mut station.presence, new);
        self.learned.macs = self.learned.macs + counts(new) - counts(old);
    }
}

impl Evpn {
    pub(super) fn routes_for(
        &self,
        id: BridgeId,
        mac: Mac,
    ) -> impl Iterator<Item = &Heard> + Clone {
        self.inbox.heard(Topic::Bridge(id, Subject::Mac(mac)))
    }

    /// The sequence number for a MAC that appears on a segment, and whether that is a move.
    fn next_sequence(&self, id: BridgeId, mac: Mac, esi: Esi) -> (u32, bool) {
        let mut claims = self.routes_for(id, mac).map(Claim::of);
        let Some(latest) = MacMobility::prevailing(claims.clone().map(|claim| claim.mobility))
        else {
            return (0, false);
        };
        let moves = claims.any(|claim| claim.mobility == latest && !claim.is_on(esi));
        (latest.sequence.wrapping_add(moves.into()), moves)
    }

    pub(super) fn arrive(&mut self, id: BridgeId, mac: Mac, circuit: CircuitId) {
        let (esi, now) = (self.circuits[&circuit].esi, self.now);
        let (mut sequence, mut moves) = self.next_sequence(id, mac, esi);
        let Some(bridge) = self.bridges.get_mut(&id) else { return };
        let before = bridge.presence(mac);
        if before.is_none() && bridge.learned.macs >= bridge.config.mac_limit() as usize {
            return bridge.overflow(Resource::Macs);
        }
        if let Some(before) = before {
            let left = self.circuits.get(&before.circuit).is_none_or(|old| old.esi != esi);
            sequence = later(before.sequence.wrapping_add(left.into()), sequence);
            moves = false;
        }
        let mut presence = Presence { circuit, sequence, state: MacState::Learned, until: None };
        if moves {
            let (most, window) = bridge.config.duplicate_threshold();
            let recent = &mut bridge.learned.stations.entry(mac).or_default().moves;
            recent.take_if(|(since, _)| *since + window <= now);
            recent.get_or_insert((now, 0)).1 += 1;
            if recent.take_if(|(_, count)| *count >= most).is_some() {
                tracing::warn!(
                    bridge = bridge.config.name,
                    "{mac} is a duplicate: it moved {most} times"
                );
                bridge.incidents.duplicates += 1;
                presence.state = MacState::Duplicate;
                presence.until = Some(now + bridge.config.duplicate_hold());
            }
        }
        bridge.set_presence(mac, Some(presence));
    }

    pub(super) fn depart(&mut self, id: BridgeId, mac: Mac, loss: Loss) {
        let Some(bridge) = self.bridges.get_mut(&id) else { return };
        let Some(presence) = bridge.presence(mac) else { return };
        let is_held = loss == Loss::Flushed && presence.state == MacState::Learned;
        let held = Presence { state: MacState::Held, until: Some(self.now + HOLD), ..presence };
        bridge.set_presence(mac, is_held.then_some(held));
    }

    /// Ends the holding or freezing of a MAC when its time or its reason is over.
    pub(super) fn review_presence(&mut self, id: BridgeId, mac: Mac) {
        let Some(presence) = self.bridges[&id].presence(mac) else { return };
        let is_due = presence.until.is_some_and(|until| until <= self.now);
        let circuit = self.circuits.get(&presence.circuit);
        let own = circuit.filter(|circuit| circuit.attachment == Attachment::Bridge(id));
        let new = own.and_then(|circuit| match presence.state {
            MacState::Held if is_due || circuit.is_up => None,
            MacState::Held if self.members(circuit.esi).is_empty() => None,
            MacState::Duplicate if is_due => {
                let (sequence, _) = self.next_sequence(id, mac, circuit.esi);
                Some(Presence { sequence, state: MacState::Learned, until: None, ..presence })
            }
            _ => Some(presence),
        });
        self.bridges.entry(id).and_modify(|bridge| bridge.set_presence(mac, new));
    }
}

/// Of two sequence numbers, which wrap around.
pub(super) fn later(a: u32, b: u32) -> u32 {
    let mobility = |sequence| MacMobility { sticky: false, sequence };
    if mobility(b).supersedes(mobility(a)) { b } else { a }
}

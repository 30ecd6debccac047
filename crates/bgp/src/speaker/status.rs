//! What the speaker shows of its peers.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use sidway_wire::{Capability, Family};

use crate::peer::{Peer, Session};
use crate::{
    Advertisement, Counters, Neighbor, Path, PeerId, Slot, Speaker, State, TableKey, Withheld,
};

pub struct PeerStatus<'a> {
    pub id: PeerId,
    pub address: IpAddr,
    pub neighbor: &'a Neighbor,
    pub state: State,
    /// When the session last came up or went down.
    pub since: Instant,
    pub counters: Counters,
    pub last_error: Option<&'a str>,
    pub events: &'a VecDeque<(Instant, String)>,
    pub warnings: Vec<String>,
    /// Routes of an earlier session that are kept while the peer restarts.
    pub stale_routes: u32,
    // The rest is known while a session is established.
    pub router_id: Option<Ipv4Addr>,
    pub local_address: Option<IpAddr>,
    pub hold_time: Option<Duration>,
    pub capabilities: &'a [Capability],
    pub families: Vec<FamilyStatus>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FamilyStatus {
    pub family: Family,
    pub received: u32,
    pub accepted: u32,
    pub advertised: usize,
    /// The peer has sent End-of-RIB.
    pub complete: bool,
}

impl Speaker {
    pub fn peers(&self) -> impl Iterator<Item = PeerStatus<'_>> {
        self.peers.keys().filter_map(|id| self.peer(*id))
    }

    pub fn peer(&self, id: PeerId) -> Option<PeerStatus<'_>> {
        let mut status = status(id, self.peers.get(&id)?);
        status.warnings.extend(self.is_restarting().then(|| Withheld::Restarting.to_string()));
        Some(status)
    }

    /// Each peer's state, and how many sessions it has had. It is cheap enough to ask at every
    /// turn.
    pub fn states(&self) -> impl Iterator<Item = (PeerId, State, u64)> {
        self.peers
            .iter()
            .map(|(id, peer)| (*id, peer.fsm.state(), peer.fsm.history.counters.sessions))
    }

    /// What a peer gets of a path; `None` if it has no session that carries this table.
    pub fn advertisement(
        &self,
        peer: PeerId,
        table: TableKey,
        slot: Slot,
        path: &Path,
    ) -> Option<Result<Advertisement, Withheld>> {
        let peer = self.peers.get(&peer)?;
        let session = peer.session.as_ref()?;
        let outbound = session.outbound.iter().find(|outbound| outbound.key == table)?;
        if self.is_restarting() && table.family != Family::Rtc {
            return Some(Err(Withheld::Restarting));
        }
        let audience =
            session.terms.audience(&self.config, &peer.fsm.neighbor, peer.wants_all_targets);
        Some(outbound.explain(&audience, self.rib.table(table)?, slot, path))
    }
}

fn status(id: PeerId, peer: &Peer) -> PeerStatus<'_> {
    let (fsm, terms) = (&peer.fsm, peer.session.as_ref().map(|session| &session.terms));
    let stale = peer.stale.iter().flat_map(|stale| Family::ALL.map(|f| stale.source.paths(f)));
    PeerStatus {
        id,
        address: fsm.address,
        neighbor: &fsm.neighbor,
        state: fsm.state(),
        since: fsm.since,
        counters: fsm.history.counters,
        last_error: fsm.history.last_error.as_deref(),
        events: &fsm.history.events,
        warnings: peer.warnings(),
        stale_routes: stale.sum(),
        router_id: terms.map(|terms| terms.negotiated.open.router_id),
        local_address: terms.map(|terms| terms.local),
        hold_time: terms.and_then(|terms| terms.negotiated.hold_time),
        capabilities: terms.map_or(&[], |terms| &terms.negotiated.open.capabilities),
        families: peer.session.iter().flat_map(families).collect(),
    }
}

fn families(session: &Session) -> impl Iterator<Item = FamilyStatus> {
    session.outbound.iter().map(|outbound| {
        let family = outbound.key.family;
        FamilyStatus {
            family,
            received: session.source.paths(family),
            accepted: session.source.eligible_paths(family),
            advertised: outbound.advertised(),
            complete: !session.incomplete.contains(family),
        }
    })
}

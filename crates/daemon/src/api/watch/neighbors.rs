//! The watch of neighbors.

use std::collections::vec_deque;
use std::time::Instant;

use sidway_api::v1::{Neighbor, NeighborChange, WatchNeighborsResponse};
use sidway_bgp::{Log, PeerId, PeerNews, PeerStatus};

use super::{Page, Topic};
use crate::Router;
use crate::api::neighbors::describe;

#[derive(Default)]
pub struct Neighbors {
    /// The last one of the snapshot so far.
    after: Option<PeerId>,
    listed: bool,
}

impl Topic for Neighbors {
    type News = PeerNews;
    type Change = NeighborChange;
    type Message = WatchNeighborsResponse;

    fn log(router: &Router) -> &Log<PeerNews> {
        router.speaker.news()
    }

    fn log_mut(router: &mut Router) -> &mut Log<PeerNews> {
        router.speaker.news_mut()
    }

    fn report(
        &mut self,
        news: &PeerNews,
        _: vec_deque::Iter<'_, PeerNews>,
        _: &Router,
        page: &mut Page<NeighborChange>,
    ) -> bool {
        let change = match news {
            PeerNews::Changed(at, peer) => present(peer, *at),
            PeerNews::Removed(address, neighbor) => {
                let (address, vrf) = (address.to_string(), neighbor.config.vrf.clone());
                let neighbor =
                    Neighbor { address, vrf: vrf.unwrap_or_default(), ..Default::default() };
                NeighborChange { neighbor: Some(neighbor), removed: true }
            }
        };
        page.push(change, 1);
        true
    }

    fn list(&mut self, router: &Router, now: Instant, page: &mut Page<NeighborChange>) -> bool {
        if !self.listed {
            for peer in router.speaker.peers_after(self.after) {
                if !page.has_room() {
                    return false;
                }
                self.after = Some(peer.id);
                page.push(present(&peer, now), 1);
            }
            self.listed = true;
        }
        true
    }

    fn message(page: Page<NeighborChange>, synced: bool) -> WatchNeighborsResponse {
        WatchNeighborsResponse { changes: page.changes, synced }
    }
}

fn present(peer: &PeerStatus, at: Instant) -> NeighborChange {
    NeighborChange { neighbor: Some(describe(peer, at)), removed: false }
}

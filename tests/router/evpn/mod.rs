//! EVPN: one PE against a scripted reflector, and whole networks.

mod config;
mod lan;
mod life_cycle;
mod multicast;
mod multihoming;
mod networks;
mod pseudowires;
pub(crate) mod routes;
mod routing;
mod trace;

use crate::bench::*;

const A: &str = "02:00:00:00:00:0a";
const B: &str = "02:00:00:00:00:0b";
const NONE: [&str; 0] = [];

/// The contract's bridge, on the interfaces "a" and "b". Its SIDs are fc00:0:1:42:: and 43::.
/// More keys of the bridge may follow.
const BLUE: &str = r#"
[[interface]]
name = "a"
bridge = "blue"

[[interface]]
name = "b"
bridge = "blue"

[[bridge]]
name = "blue"
rd = "65000:100"
route-targets = ["65000:100"]
"#;

/// [`PE`], speaking EVPN alone, and then `more`.
fn pe(more: &str) -> String {
    let speaking = PE.replace("/64\"\nasn = 65000", "/64\"\nasn = 65000\nfamilies = [\"evpn\"]");
    speaking + &more.replace("; ", "\n")
}

/// With a reflector.
fn start(more: &str) -> (Bench, Peer) {
    let mut bench = Bench::new(&pe(more));
    let peer = bench.establish("2001:db8::99", 65000);
    (bench, peer)
}

/// A section for the segment [`routes::ESI`] on the interface "a".
fn segment(more: &str) -> String {
    format!(
        "; [[ethernet-segment]]; name = 'rack'; esi = '{}'; interface = 'a'; {more}",
        routes::ESI
    )
}

impl Bench {
    fn announce_all(&mut self, peer: Peer, routes: &[sidway_wire::Announcement]) {
        routes.iter().for_each(|route| self.announce(peer, route));
    }

    /// How many changes the dataplane gets from a step.
    fn writes_of(&mut self, step: impl FnOnce(&mut Self)) -> u64 {
        let before = self.router.services.fib().writes();
        step(self);
        self.router.services.fib().writes() - before
    }
}

//! IGMP and MLD snooping (RFC 9251).

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use super::CircuitId;

/// The bridge is the querier on each of its circuits, and no query or report crosses the core. To a
/// circuit with a multicast router, it reports for all listeners, near and far (§4.1.1).
///
/// Groups of link scope (224.0.0.0/24, ff02::/16) are flooded, and never reported.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Snooping {
    /// The source of IGMP messages, the same on every PE (§4.2). It may be unspecified.
    pub querier: Ipv4Addr,
    /// Between general queries. A listener that misses two has left.
    pub interval: Duration,
}

impl Default for Snooping {
    fn default() -> Self {
        Self { querier: Ipv4Addr::UNSPECIFIED, interval: Duration::from_secs(125) }
    }
}

/// (S,G) or, without a source, (\*,G). Whoever excludes some sources listens to (\*,G).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Channel {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
}

impl fmt::Display for Channel {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.source {
            Some(source) => write!(out, "({source}, {})", self.group),
            None => write!(out, "(*, {})", self.group),
        }
    }
}

/// Those in which listeners have reported.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Versions {
    /// IGMPv2 or MLDv1, which know only (\*,G).
    pub older: bool,
    /// IGMPv3 or MLDv2.
    pub newer: bool,
}

impl Versions {
    pub fn union(self, other: Self) -> Self {
        Self { older: self.older || other.older, newer: self.newer || other.newer }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Listeners {
    /// Those of the bridge's [`Peer`](super::Peer)s that have asked.
    pub peers: BTreeSet<IpAddr>,
    /// Those on whose segment another PE has heard a report (§6.1).
    pub circuits: BTreeSet<CircuitId>,
    /// Of them all, for the reports to multicast routers.
    pub versions: Versions,
}

//! What a dataplane does, and what it reports back.

use std::collections::BTreeMap;
use std::fmt;
use std::task::{Context, Poll};

use ipnet::{IpNet, Ipv6Net};

use crate::{Change, InterfaceId, NextHop};

/// A backend that forwards packets. No method may block.
pub trait Dataplane {
    fn capabilities(&self) -> Capabilities;

    /// Queues changes, to be applied in order and answered by one [`Event::Applied`].
    fn submit(&mut self, changes: Vec<Change>);

    /// Asks for one [`Event::Counters`].
    fn request_counters(&mut self);

    fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<Event>;

    /// Undoes what was done to the host, and then reports [`Event::Stopped`].
    fn stop(&mut self);
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Capabilities {
    /// Every SID and next hop counts as reachable, whatever the routes say.
    pub reaches_everything: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// The oldest `count` changes that were not yet answered have been applied, except as listed.
    Applied {
        count: usize,
        refusals: Vec<Refusal>,
    },
    /// `None` while the host has no interface of that name.
    Link {
        interface: InterfaceId,
        link: Option<Link>,
    },
    /// A route that someone else put in the host's main table, with those of its next hops that
    /// leave through our global interfaces. With none, it is gone.
    HostRoute {
        prefix: IpNet,
        hops: Vec<NextHop>,
    },
    Counters(Counters),
    /// The backend has ended, because it was asked to or for the reason given.
    Stopped(Option<String>),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    /// The change's place in its batch.
    pub index: usize,
    pub cause: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Link {
    pub up: bool,
    pub mac: Mac,
    pub mtu: u32,
    /// Those that the host has given it.
    pub addresses: Vec<IpNet>,
    /// Why the backend cannot use it, if it cannot.
    pub fault: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Counters {
    /// What each SID processed successfully (RFC 8986 §6).
    pub sids: BTreeMap<Ipv6Net, Count>,
    pub received: BTreeMap<InterfaceId, Count>,
    pub sent: BTreeMap<InterfaceId, Count>,
    /// Packets, by the name of the reason.
    pub drops: BTreeMap<String, u64>,
}

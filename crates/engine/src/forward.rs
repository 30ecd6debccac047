//! A packet's way through the router: receive, look up, and send.
//!
//! Each step either hands the packet on or ends in [`Pass::drop`] or [`Pass::reject`], so every
//! packet that goes no further is counted once.

use std::net::IpAddr;
use std::time::Instant;

use sidway_fib::{Fate, InterfaceId, Neighbor, NextHop, Outcome, TableId, bridging};

use crate::bridging::{Entrance, Memories};
use crate::flow::Flow;
use crate::fragment::fragments;
use crate::headend::Inner;
use crate::header::resolution::Message;
use crate::header::{Ip, ethernet};
use crate::icmp::{Problem, RateLimit};
use crate::neighbor::Neighbors;
use crate::tables::{Counter, Port, Tables};
use crate::{DropReason, Packet, Sink, Step};

/// How many tables a packet may be looked up in.
const MOST_LOOKUPS: u64 = 8;

/// What forwarding changes.
pub(crate) struct State {
    pub(crate) seed: u64,
    pub(crate) neighbors: Neighbors,
    pub(crate) memories: Memories,
    pub(crate) icmp: RateLimit,
    pub(crate) last_identification: u16,
    pub(crate) drops: [u64; DropReason::ALL.len()],
    /// For all reasons together.
    pub(crate) dropped: u64,
}

impl State {
    pub(crate) fn new(seed: u64) -> Self {
        let (neighbors, memories, icmp) = Default::default();
        let drops = [0; DropReason::ALL.len()];
        Self {
            seed,
            neighbors,
            memories,
            icmp,
            last_identification: seed as u16,
            drops,
            dropped: 0,
        }
    }
}

pub(crate) struct Pass<'a, S> {
    pub(crate) tables: &'a Tables,
    pub(crate) state: &'a mut State,
    pub(crate) sink: &'a mut S,
    pub(crate) now: Instant,
    /// For a probe: where its way is written down. It is then neither counted nor sent.
    pub(crate) fate: Option<&'a mut Fate>,
    /// For a probe that is a frame. `fate` then serves each of its outer packets in turn.
    pub(crate) frame_fate: Option<&'a mut bridging::Fate>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Link(InterfaceId),
    /// Out of an outer header.
    Tunnel,
    Router,
}

/// Where a packet entered routing, and so where errors about it go.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) table: TableId,
    pub(crate) origin: Origin,
}

/// A next hop on a link that is up.
#[derive(Clone, Copy)]
pub(crate) struct Adjacency<'a> {
    pub(crate) interface: InterfaceId,
    pub(crate) port: &'a Port,
    pub(crate) address: IpAddr,
}

/// Whether packets from or to an address may be forwarded (RFC 1812 §5.3.7, RFC 4291 §2.5).
pub(crate) fn is_routable(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(a) => {
            !(matches!(a.octets()[0], 0 | 127 | 224..=239) || a.is_broadcast() || a.is_link_local())
        }
        IpAddr::V6(a) => !(a.to_bits() <= 1 || a.is_multicast() || a.is_unicast_link_local()),
    }
}

impl<'a, S: Sink> Pass<'a, S> {
    pub(crate) fn new(
        tables: &'a Tables,
        state: &'a mut State,
        sink: &'a mut S,
        now: Instant,
    ) -> Self {
        Self { tables, state, sink, now, fate: None, frame_fate: None }
    }

    pub(crate) fn receive(&mut self, interface: InterfaceId, packet: &mut Packet<'_>) {
        let Some(port) = self.tables.port(interface) else {
            return self.drop(DropReason::InterfaceDown);
        };
        port.received.add(packet.len());
        let Some(frame) = ethernet::Header::parse(packet) else {
            return self.drop(DropReason::Malformed);
        };
        if port.table == TableId::BRIDGED {
            return self.receive_bridged(interface, packet);
        }
        let to_group = frame.destination.is_group();
        if !to_group && frame.destination != port.mac() {
            return self.drop(DropReason::OtherMac);
        }
        packet.pull(ethernet::LENGTH);
        let arrival = Arrival { table: port.table, origin: Origin::Link(interface) };
        match frame.ether_type {
            ethernet::IPV4 | ethernet::IPV6 => {}
            ethernet::ARP => return self.discover(interface, port, Message::arp(packet)),
            ethernet::MPLS if port.is_internal() && !to_group => {
                return self
                    .switch_labels(arrival, packet)
                    .unwrap_or_else(|reason| self.drop(reason));
            }
            _ => return self.drop(DropReason::NotIp),
        }
        if let Err(reason) = Ip::check(packet) {
            return self.drop(reason);
        }
        let ip = Ip::checked(packet);
        if ip.ether_type() != frame.ether_type {
            return self.drop(DropReason::Malformed);
        }
        if self.link_scope(interface, port, frame.source, packet) {
            return;
        }
        if to_group {
            return self.drop(DropReason::Multicast);
        }
        match (Ip::checked(packet).destination(), &port.boundary) {
            // SIDs are in the global table alone, so no packet of a customer can be taken for one.
            _ if port.table != TableId::GLOBAL => self.route(arrival, packet),
            (IpAddr::V6(destination), Some(blocks))
                if self.tables.sid(destination).is_some()
                    || blocks.iter().any(|block| block.contains(&destination)) =>
            {
                self.drop(DropReason::Boundary);
            }
            _ => self.admit(arrival, packet),
        }
    }

    /// Hands a packet in the global table to its SID, or else routes it.
    pub(crate) fn admit(&mut self, arrival: Arrival, packet: &mut Packet<'_>) {
        let ip = Ip::checked(packet);
        let (IpAddr::V6(source), IpAddr::V6(destination)) = (ip.source(), ip.destination()) else {
            return self.route(arrival, packet);
        };
        let Some(sid) = self.tables.sid(destination) else { return self.route(arrival, packet) };
        let trusted = &self.tables.settings.domain.trusted_sources;
        if !trusted.is_empty() && !trusted.iter().any(|prefix| prefix.contains(&source)) {
            return self.drop(DropReason::Boundary);
        }
        match self.tables.keyring.verify(packet) {
            Ok(()) => self.endpoint(sid, arrival, packet),
            Err(fault) => self.fail(arrival, packet, fault),
        }
    }

    /// Routes a packet whose header has not been checked.
    pub(crate) fn enter(&mut self, table: TableId, packet: &mut Packet<'_>, origin: Origin) {
        match Ip::check(packet) {
            Ok(()) => self.route(Arrival { table, origin }, packet),
            Err(reason) => self.drop(reason),
        }
    }

    pub(crate) fn route(&mut self, arrival: Arrival, packet: &mut Packet<'_>) {
        self.route_in(arrival.table, arrival, packet);
    }

    pub(crate) fn route_in(
        &mut self,
        mut table: TableId,
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        let destination = Ip::checked(packet).destination();
        if let Some(reason) = unroutable(packet) {
            return self.drop(reason);
        }
        for stage in 0..MOST_LOOKUPS {
            self.note(|fate| fate.table = table);
            let hop = match self.tables.lookup(table, destination) {
                Some([only]) => Some(only),
                hops => hops.and_then(|hops| Flow::of(packet, self.state.seed).pick(hops, stage)),
            };
            return match hop {
                None | Some(NextHop::Unresolved { .. }) => {
                    self.reject(arrival, packet, DropReason::NoRoute, Problem::NoRoute);
                }
                Some(NextHop::Lookup(next)) => {
                    self.sink.observe(Step::Leaked { to: *next });
                    table = *next;
                    continue;
                }
                Some(NextHop::Discard) => self.drop(DropReason::DiscardRoute),
                Some(NextHop::Local) if self.note(|fate| fate.outcome = Outcome::Local) => {}
                Some(NextHop::Local) => self.local(arrival, packet),
                Some(NextHop::Encapsulate { segments }) => {
                    self.encapsulate(segments, Inner::Packet { table, arrival }, packet)
                }
                Some(&NextHop::Steer { steering, service }) => {
                    self.steer(steering, service, Inner::Packet { table, arrival }, packet);
                }
                Some(hop @ (NextHop::Attached(_) | NextHop::Via { .. })) => {
                    self.forward(self.adjacency(hop, destination), arrival, packet);
                }
            };
        }
        self.drop(DropReason::LookupLoop);
    }

    /// `None` unless `hop` is on a link that is up.
    pub(crate) fn adjacency(&self, hop: &NextHop, destination: IpAddr) -> Option<Adjacency<'a>> {
        let (interface, gateway) = match *hop {
            NextHop::Attached(interface) => (interface, destination),
            NextHop::Via { interface, gateway } => (interface, gateway),
            _ => return None,
        };
        self.neighbor(Neighbor { interface, gateway })
    }

    pub(crate) fn neighbor(&self, neighbor: Neighbor) -> Option<Adjacency<'a>> {
        let Neighbor { interface, gateway: address } = neighbor;
        Some(Adjacency { interface, port: self.tables.port(interface)?, address })
    }

    pub(crate) fn forward(
        &mut self,
        to: Option<Adjacency<'a>>,
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        match to {
            Some(to) => {
                self.fit(to.port.mtu(), arrival, packet, |pass, packet| pass.send(to, packet))
            }
            None => self.reject(arrival, packet, DropReason::InterfaceDown, Problem::NoRoute),
        }
    }

    /// Spends one hop, and passes the packet to `send`, whole or as fragments of at most `mtu`.
    pub(crate) fn fit(
        &mut self,
        mtu: usize,
        arrival: Arrival,
        packet: &mut Packet<'_>,
        mut send: impl FnMut(&mut Self, &mut Packet<'_>),
    ) {
        let (ip, forwarded) = (Ip::checked(packet), arrival.origin != Origin::Router);
        if forwarded && ip.hop_limit() <= 1 {
            return self.reject(arrival, packet, DropReason::HopLimit, Problem::TimeExceeded);
        }
        if packet.len() > mtu && !ip.may_fragment() {
            return self.reject(arrival, packet, DropReason::TooBig, Problem::too_big(ip, mtu));
        }
        if forwarded {
            Ip::decrement_hop_limit(packet);
        }
        if packet.len() <= mtu {
            send(self, packet);
        } else if let Err(reason) = fragments(packet, mtu, |fragment| send(self, fragment)) {
            self.drop(reason);
        }
    }

    /// Frames and sends an IP packet, or has it wait for its next hop's MAC.
    pub(crate) fn send(&mut self, to: Adjacency<'a>, packet: &mut Packet<'_>) {
        self.send_as(to, Ip::checked(packet).ether_type(), packet);
    }

    pub(crate) fn send_as(&mut self, to: Adjacency<'a>, ether_type: u16, packet: &mut Packet<'_>) {
        if self.fate.is_some() {
            let (interface, next_hop, mac) = (to.interface, to.address, self.resolve(to, None));
            self.note(|fate| fate.outcome = Outcome::Sent { interface, next_hop, mac });
        } else if let Some(destination) = self.resolve(to, Some((ether_type, packet))) {
            self.transmit(to.interface, to.port, destination, ether_type, packet);
        }
    }

    pub(crate) fn transmit(
        &mut self,
        interface: InterfaceId,
        port: &Port,
        destination: sidway_fib::Mac,
        ether_type: u16,
        packet: &mut Packet<'_>,
    ) {
        ethernet::Header { destination, source: port.mac(), ether_type }.push(packet);
        self.emit(interface, port, packet);
    }

    pub(crate) fn emit(&mut self, interface: InterfaceId, port: &Port, frame: &mut Packet<'_>) {
        port.sent.add(frame.len());
        match port.bridge {
            None => self.sink.transmit(interface, frame),
            Some(bridge) => {
                // A probe causes no more than a request for a MAC, and that is really sent.
                let fate = self.fate.take();
                self.enter_bridge(bridge, Entrance::Gateway(port.table), frame);
                self.fate = fate;
            }
        }
    }

    #[cold]
    pub(crate) fn drop(&mut self, reason: DropReason) {
        if !self.note(|fate| fate.outcome = Outcome::Dropped(reason.to_string())) {
            self.state.drops[reason as usize] += 1;
            self.state.dropped += 1;
            self.sink.observe(Step::Dropped(reason));
        }
    }

    pub(crate) fn count(&self, counter: &Counter, bytes: usize) {
        if self.fate.is_none() {
            counter.add(bytes);
        }
    }

    /// Returns whether the packet is a probe.
    pub(crate) fn note(&mut self, write: impl FnOnce(&mut Fate)) -> bool {
        self.fate.as_deref_mut().map(write).is_some()
    }
}

/// Why a packet's addresses keep it from being forwarded, if they do.
pub(crate) fn unroutable(packet: &[u8]) -> Option<DropReason> {
    let ip = Ip::checked(packet);
    match ip.destination() {
        destination if is_routable(destination) && is_routable(ip.source()) => None,
        destination if destination.is_multicast() => Some(DropReason::Multicast),
        _ => Some(DropReason::Martian),
    }
}

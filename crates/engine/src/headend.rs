//! H.Encaps, H.Encaps.L2 and their reduced forms (RFC 8986 §5, RFC 8754 §4.1), along a segment list
//! or an SR policy.

use std::net::Ipv6Addr;

use sidway_fib::{
    Compression, Departure, Encapsulation, MOST_SEGMENTS, PolicyId, Segment, Service, SteeringId,
    TableId, compress, depart,
};
use smallvec::SmallVec;

use crate::bridging::Entrance;
use crate::flow::Flow;
use crate::forward::{Adjacency, Arrival, Pass};
use crate::header::srh::{self, Outline};
use crate::header::{Ip, ethernet, ipv6, protocol};
use crate::icmp::Problem;
use crate::tables::Counter;
use crate::{DropReason, FrameStep, HEADROOM, Packet, Sink, Step, authentication};

/// A policy's segments, and a service SID.
pub(crate) const LONGEST_PATH: usize = MOST_SEGMENTS + 1;
const LONGEST_SRH: usize = srh::FIXED_LENGTH + 16 * LONGEST_PATH + authentication::TLV_LENGTH;
const OUTER_HOP_LIMIT: u8 = 64;
/// The choices of a segment list and of an underlay path, apart from those of the lookups.
const LIST_STAGE: u64 = u64::MAX - 1;
const UNDERLAY_STAGE: u64 = u64::MAX;

// The most that is put before a packet: a gateway's Ethernet header, and all of a tunnel's.
const _: () = assert!(2 * ethernet::LENGTH + ipv6::LENGTH + LONGEST_SRH <= HEADROOM);

/// What goes into a tunnel.
#[derive(Clone, Copy)]
pub(crate) enum Inner<'a> {
    /// With the table in which it was looked up.
    Packet { table: TableId, arrival: Arrival },
    /// With whom to tell if it is too big.
    Frame { flow: Flow, sender: Option<Entrance<'a>> },
}

struct Tunnel<'a> {
    segments: SmallVec<[Segment; LONGEST_PATH]>,
    encapsulation: Encapsulation,
    tag: u16,
    counters: &'a [&'a Counter],
}

impl<'a, S: Sink> Pass<'a, S> {
    pub(crate) fn encapsulate(
        &mut self,
        segments: &[Ipv6Addr],
        inner: Inner<'a>,
        packet: &mut Packet<'_>,
    ) {
        let encapsulation = self.tables.settings.encapsulation;
        let segments = segments.iter().copied().map(Segment::from).collect();
        let tunnel = &mut Tunnel { segments, encapsulation, tag: 0, counters: &[] };
        self.enter_tunnel(tunnel, self.flow(inner, packet), inner, packet);
    }

    pub(crate) fn steer(
        &mut self,
        steering: SteeringId,
        service: Option<Service>,
        inner: Inner<'a>,
        packet: &mut Packet<'_>,
    ) {
        let encapsulation = self.tables.settings.encapsulation;
        match (self.tables.steering(steering), service) {
            (Some(policy), _) => self.enter_policy(policy, service, encapsulation, inner, packet),
            (None, Some(service)) => self.encapsulate(&[service.sid], inner, packet),
            (None, None) => self.no_way(inner, packet, DropReason::NoRoute),
        }
    }

    pub(crate) fn enter_policy(
        &mut self,
        id: PolicyId,
        service: Option<Service>,
        encapsulation: Encapsulation,
        inner: Inner<'a>,
        packet: &mut Packet<'_>,
    ) {
        let flow = self.flow(inner, packet);
        let chosen = self.tables.policy(id).and_then(|installed| {
            let weights = installed.policy.lists.iter().map(|list| list.weight);
            Some((installed, flow.pick_weighted(weights, LIST_STAGE)?))
        });
        let Some((installed, index)) = chosen else { return self.drop(DropReason::PolicyDown) };
        let segments = installed.policy.path(&installed.policy.lists[index], service).collect();
        let counters = &[&installed.total, &installed.lists[index]];
        let tunnel = &mut Tunnel { segments, encapsulation, tag: installed.policy.tag, counters };
        self.enter_tunnel(tunnel, flow, inner, packet);
    }

    fn flow(&self, inner: Inner<'_>, packet: &[u8]) -> Flow {
        match inner {
            Inner::Packet { .. } => Flow::of(packet, self.state.seed),
            Inner::Frame { flow, .. } => flow,
        }
    }

    fn no_way(&mut self, inner: Inner<'_>, packet: &[u8], reason: DropReason) {
        match inner {
            Inner::Packet { arrival, .. } => self.reject(arrival, packet, reason, Problem::NoRoute),
            Inner::Frame { .. } => self.drop(reason),
        }
    }

    fn enter_tunnel(
        &mut self,
        tunnel: &mut Tunnel<'_>,
        flow: Flow,
        inner: Inner<'a>,
        packet: &mut Packet<'_>,
    ) {
        self.note(|fate| fate.segments = tunnel.segments.iter().map(|s| s.address).collect());
        let Some(source) = self.tables.settings.source else {
            return self.no_way(inner, packet, DropReason::NoSourceAddress);
        };
        // Through a gateway, the outer packet would be encapsulated again.
        let way =
            self.way_out(&mut tunnel.segments, flow).filter(|(_, to)| to.port.bridge.is_none());
        let (first, segments, to) = match (way, inner) {
            (Some((segments @ [first, ..], to)), _) => (first, segments, to),
            (Some(([], to)), Inner::Packet { arrival, .. }) => {
                tunnel.counters.iter().for_each(|counter| self.count(counter, packet.len()));
                return self.forward(Some(to), arrival, packet);
            }
            _ => return self.no_way(inner, packet, DropReason::SidUnreachable),
        };
        let mut entries = SmallVec::<[_; LONGEST_PATH]>::new();
        if compress(segments, |entry| entries.push(entry)).is_err() {
            return self.no_way(inner, packet, DropReason::Stranded);
        }
        let (keyring, tag) = (&self.tables.keyring, tunnel.tag);
        let needs_srh = entries.len() > 1 || tag != 0 || keyring.spare() > 0;
        // A Generalized SRH that starts with CL 0 lists its first SID.
        let lists_first = (needs_srh && entries.len() == 1)
            || first.structure.is_some_and(|s| s.compression == Some(Compression::General));
        let reduced = tunnel.encapsulation == Encapsulation::Reduced && !lists_first;
        let (listed, segments_left) = (&entries[usize::from(reduced)..], entries.len() - 1);
        let srh = Some(Outline { listed, segments_left, tag, spare: keyring.spare() })
            .filter(|_| needs_srh || !reduced);
        let overhead = ipv6::LENGTH + srh.as_ref().map_or(0, Outline::length);
        let mtu = to.port.mtu().saturating_sub(overhead);
        let flow_label = flow.label(match inner {
            Inner::Packet { table, .. } => table,
            Inner::Frame { .. } => TableId::GLOBAL,
        });

        let send = |pass: &mut Self, packet: &mut Packet<'_>, traffic_class, payload| {
            tunnel.counters.iter().for_each(|counter| pass.count(counter, packet.len()));
            srh.iter().for_each(|srh| srh.push(payload, packet));
            let header = ipv6::Header {
                traffic_class,
                flow_label,
                next_header: if srh.is_some() { protocol::ROUTING } else { payload },
                hop_limit: OUTER_HOP_LIMIT,
                source,
                destination: entries[0],
            };
            header.push(packet);
            keyring.sign(packet);
            pass.note(|fate| fate.header = packet[..overhead].to_vec());
            pass.send(to, packet);
        };
        match inner {
            Inner::Packet { table, arrival } => self.fit(mtu, arrival, packet, |pass, packet| {
                pass.sink.observe(Step::Encapsulated { table, reduced });
                let inner = Ip::checked(packet);
                // The ECN bits are copied too, as in the normal mode of RFC 6040 §4.1.
                let (traffic_class, next_header) = (inner.traffic_class(), inner.as_payload());
                send(pass, packet, traffic_class, next_header);
            }),
            Inner::Frame { sender, .. } if packet.len() > mtu => {
                self.frame_too_big(sender, mtu, packet);
            }
            Inner::Frame { .. } => {
                self.sink.observe_frame(FrameStep::Encapsulated { reduced }, packet);
                // Without the ECN bits: the far end leaves the frame alone, and so would lose a mark.
                let class = |offset| Ip::checked(&packet[offset..]).traffic_class() & !3;
                let traffic_class = ethernet::ip_offset(packet).map_or(0, class);
                send(self, packet, traffic_class, protocol::ETHERNET);
            }
        }
    }

    /// The segments that go into the header, and the next hop. Those at the start that are our own
    /// are visited here and now.
    fn way_out<'s>(
        &self,
        segments: &'s mut [Segment],
        flow: Flow,
    ) -> Option<(&'s [Segment], Adjacency<'a>)> {
        let own = |address| self.tables.sid(address).map(|sid| (&sid.endpoint, sid.bits));
        let (departure, rest) = depart(segments, own);
        let to = match departure {
            Departure::Routed(first) => {
                let hop = flow.pick(self.tables.underlay(first)?, UNDERLAY_STAGE)?;
                self.adjacency(hop, first.into())
            }
            Departure::Adjacent(_, neighbors) => self.pick_neighbor(neighbors, flow),
            Departure::Stuck(_) => None,
        };
        Some((rest, to?))
    }
}

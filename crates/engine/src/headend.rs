//! H.Encaps and H.Encaps.Red (RFC 8986 §5.1 and §5.2, RFC 8754 §4.1), along a segment list or an SR
//! policy.

use std::net::Ipv6Addr;

use sidway_fib::{
    Encapsulation, Endpoint, MOST_SEGMENTS, NextHop, PolicyId, Service, SteeringId, TableId,
};
use smallvec::SmallVec;

use crate::flow::Flow;
use crate::forward::{Adjacency, Arrival, Pass};
use crate::header::srh::{self, Srh};
use crate::header::{Ip, ethernet, ipv6, protocol};
use crate::icmp::Problem;
use crate::tables::Counter;
use crate::{DropReason, HEADROOM, Packet, Sink, Step};

/// A policy's segments, and a service SID.
pub(crate) const LONGEST_PATH: usize = MOST_SEGMENTS + 1;
const OUTER_HOP_LIMIT: u8 = 64;
/// The choices of a segment list and of an underlay path, apart from those of the lookups.
const LIST_STAGE: u64 = u64::MAX - 1;
const UNDERLAY_STAGE: u64 = u64::MAX;

const _: () =
    assert!(ethernet::LENGTH + ipv6::LENGTH + srh::FIXED_LENGTH + 16 * LONGEST_PATH <= HEADROOM);

struct Tunnel<'a> {
    /// Where the packet was looked up.
    table: TableId,
    segments: &'a [Ipv6Addr],
    encapsulation: Encapsulation,
    counters: &'a [&'a Counter],
}

impl<'a, S: Sink> Pass<'a, S> {
    pub(crate) fn encapsulate(
        &mut self,
        table: TableId,
        segments: &[Ipv6Addr],
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        let encapsulation = self.tables.settings.encapsulation;
        let tunnel = Tunnel { table, segments, encapsulation, counters: &[] };
        self.enter_tunnel(&tunnel, Flow::of(packet, self.state.seed), arrival, packet);
    }

    pub(crate) fn steer(
        &mut self,
        table: TableId,
        steering: SteeringId,
        service: Option<Service>,
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        let encapsulation = self.tables.settings.encapsulation;
        match (self.tables.steering(steering), service) {
            (Some(policy), _) => {
                self.enter_policy(policy, service, encapsulation, table, arrival, packet);
            }
            (None, Some(service)) => self.encapsulate(table, &[service.sid], arrival, packet),
            (None, None) => self.reject(arrival, packet, DropReason::NoRoute, Problem::NoRoute),
        }
    }

    pub(crate) fn enter_policy(
        &mut self,
        id: PolicyId,
        service: Option<Service>,
        encapsulation: Encapsulation,
        table: TableId,
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        let flow = Flow::of(packet, self.state.seed);
        let chosen = self.tables.policy(id).and_then(|installed| {
            let weights = installed.policy.lists.iter().map(|list| list.weight);
            Some((installed, flow.pick_weighted(weights, LIST_STAGE)?))
        });
        let Some((installed, index)) = chosen else { return self.drop(DropReason::PolicyDown) };
        let path = installed.policy.path(&installed.policy.lists[index], service);
        let segments: SmallVec<[_; LONGEST_PATH]> = path.collect();
        let counters = &[&installed.total, &installed.lists[index]];
        let tunnel = Tunnel { table, segments: &segments, encapsulation, counters };
        self.enter_tunnel(&tunnel, flow, arrival, packet);
    }

    fn enter_tunnel(
        &mut self,
        tunnel: &Tunnel<'_>,
        flow: Flow,
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        self.note(|fate| fate.segments = tunnel.segments.to_vec());
        let Some(source) = self.tables.settings.source else {
            return self.reject(arrival, packet, DropReason::NoSourceAddress, Problem::NoRoute);
        };
        let Some((segments, to)) = self.way_out(tunnel.segments, flow) else {
            return self.reject(arrival, packet, DropReason::SidUnreachable, Problem::NoRoute);
        };
        let reduced = tunnel.encapsulation == Encapsulation::Reduced;
        let listed = &segments[usize::from(reduced)..];
        let srh_length = if listed.is_empty() { 0 } else { srh::FIXED_LENGTH + 16 * listed.len() };
        let mtu = to.port.mtu().saturating_sub(ipv6::LENGTH + srh_length);

        self.fit(mtu, arrival, packet, |pass, packet| {
            tunnel.counters.iter().for_each(|counter| pass.count(counter, packet.len()));
            let inner = Ip::checked(packet);
            // The ECN bits are copied too, as in the normal mode of RFC 6040 §4.1.
            let (traffic_class, mut next_header) = (inner.traffic_class(), inner.as_payload());
            if srh_length > 0 {
                Srh::push(packet, next_header, listed, segments.len() - 1);
                next_header = protocol::ROUTING;
            }
            let header = ipv6::Header {
                traffic_class,
                flow_label: flow.label(),
                next_header,
                hop_limit: OUTER_HOP_LIMIT,
                source,
                destination: segments[0],
            };
            header.push(packet);
            pass.note(|fate| fate.header = packet[..ipv6::LENGTH + srh_length].to_vec());
            pass.sink.observe(Step::Encapsulated { table: tunnel.table, reduced });
            pass.send(to, packet);
        });
    }

    /// The segments that go into the header, and the next hop. Those at the start that are our own
    /// are visited here and now.
    fn way_out<'s>(
        &self,
        mut segments: &'s [Ipv6Addr],
        flow: Flow,
    ) -> Option<(&'s [Ipv6Addr], Adjacency<'a>)> {
        while let [first, rest @ ..] = segments
            && !rest.is_empty()
            && let Some(own) = self.tables.sid(*first)
        {
            match own.endpoint {
                Endpoint::Node { .. } => segments = rest,
                Endpoint::Adjacency { interface, gateway, .. } => {
                    let to = self.adjacency(&NextHop::Via { interface, gateway }, gateway)?;
                    return Some((rest, to));
                }
                _ => return None,
            }
        }
        let hop = flow.pick(self.tables.underlay(*segments.first()?)?, UNDERLAY_STAGE)?;
        Some((segments, self.adjacency(hop, segments[0].into())?))
    }
}

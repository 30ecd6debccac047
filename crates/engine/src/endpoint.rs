//! Local SIDs, and what happens at the last segment: End.DX6, DX4, DT6, DT4 and DT46 (RFC 8986 §4.4
//! to §4.8), the USD flavour (§4.16.3), the outer half of the behaviours that carry frames, and
//! upper layers (§4.1.1).

use sidway_fib::{Endpoint, Neighbor, Payload, TableId, UpperLayer};

use crate::flow::Flow;
use crate::forward::{Adjacency, Arrival, Origin, Pass, unroutable};
use crate::header::{Ip, ethernet, ipv6, options, protocol};
use crate::icmp::{Fault, Problem};
use crate::tables::Sid;
use crate::{DropReason, FrameStep, Packet, Sink, Step, transit};

const NOT_ECT: u8 = 0;
const ECT_1: u8 = 1;
const ECT_0: u8 = 2;
const CONGESTION: u8 = 3;

impl<'a, S: Sink> Pass<'a, S> {
    pub(crate) fn endpoint(&mut self, sid: &'a Sid, arrival: Arrival, packet: &mut Packet<'_>) {
        let (length, dropped) = (packet.len(), self.state.dropped);
        match self.serve(sid, arrival, packet) {
            Err(fault) => self.fail(arrival, packet, fault),
            // §6 counts what was processed successfully. A bridge may drop some of a frame's copies.
            Ok(())
                if self.state.dropped == dropped
                    || matches!(sid.endpoint, Endpoint::Bridging(_)) =>
            {
                self.count(&sid.processed, length);
            }
            Ok(()) => {}
        }
    }

    fn serve(
        &mut self,
        sid: &'a Sid,
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) -> Result<(), Fault> {
        let address = ipv6::destination(packet);
        let mut chain = ipv6::Chain::walk_so_far(packet);
        // Those after the SRH are for the last segment alone (RFC 8200 §4.1).
        if chain.has_options {
            options::check(packet, chain.srh.map_or(chain.offset, |srh| srh.offset))?;
        }
        if let Some(flavors) = sid.endpoint.flavors()
            && let Some(carried) = transit::advance(sid, flavors, &mut chain, packet)?
        {
            unroutable(packet).map_or(Ok(()), |reason| Err((reason, None)))?;
            self.sink.observe(Step::Advanced { sid: address });
            self.go_on(sid, carried, arrival, packet);
            return Ok(());
        }
        check_last(&chain, packet)?;
        let allows = |layer| self.tables.settings.domain.upper_layers.contains(&layer);
        match (chain.protocol, &sid.endpoint) {
            (protocol::ETHERNET, &Endpoint::Bridging(endpoint)) => {
                packet.pull(chain.offset);
                ethernet::Header::parse(packet).ok_or((DropReason::Malformed, None))?;
                self.sink.observe_frame(FrameStep::Decapsulated { sid: address }, packet);
                self.leave_tunnel(endpoint, (address, sid.bits), packet);
            }
            (inner, endpoint) if decapsulates(endpoint, inner) => {
                decapsulate(&chain, packet)?;
                self.sink.observe(Step::Decapsulated { sid: address });
                self.forward_inner(endpoint, arrival, packet);
            }
            (protocol::ICMPV6, _) if allows(UpperLayer::Icmpv6) => {
                if !self.answer_ping(packet).map_err(|reason| (reason, None))? {
                    return Err((DropReason::NoListener, None));
                }
                self.route(Arrival { origin: Origin::Router, ..arrival }, packet);
            }
            (protocol::UDP, _) if allows(UpperLayer::Udp) => {
                return Err((DropReason::NoListener, Some(Problem::PortUnreachable)));
            }
            (protocol::FRAGMENT, _) => return Err((DropReason::Fragment, None)),
            _ => return Err((DropReason::UpperLayer, Some(Problem::UpperLayer(chain.offset)))),
        }
        Ok(())
    }

    fn forward_inner(&mut self, endpoint: &Endpoint, outer: Arrival, packet: &mut Packet<'_>) {
        let table = match *endpoint {
            Endpoint::CrossConnect { interface, gateway, .. } => {
                return self.cross_connect(self.neighbor(Neighbor { interface, gateway }), packet);
            }
            Endpoint::Adjacency { ref neighbors, .. } => {
                let to = self.pick_neighbor(neighbors, Flow::of(packet, self.state.seed));
                return self.cross_connect(to, packet);
            }
            Endpoint::Table { table, .. } | Endpoint::Lookup { table, .. } => table,
            _ => TableId::GLOBAL,
        };
        let arrival = Arrival { table, origin: Origin::Tunnel };
        // USD may lay open a packet for another of our SIDs. Once is enough, and bounds the nesting.
        if table == TableId::GLOBAL
            && endpoint.flavors().is_some()
            && outer.origin != Origin::Tunnel
        {
            self.admit(arrival, packet);
        } else {
            self.route(arrival, packet);
        }
    }

    fn cross_connect(&mut self, to: Option<Adjacency<'a>>, packet: &mut Packet<'_>) {
        match (to, unroutable(packet)) {
            (None, _) => self.drop(DropReason::InterfaceDown),
            (_, Some(reason)) => self.drop(reason),
            (Some(to), None) => {
                let arrival = Arrival { table: to.port.table, origin: Origin::Tunnel };
                self.forward(Some(to), arrival, packet);
            }
        }
    }
}

/// Processes the extension headers of a packet that is to end at a SID.
fn check_last(chain: &ipv6::Chain, packet: &[u8]) -> Result<(), Fault> {
    if let Some(offset) = chain.unfinished_routing() {
        // For a routing type that we do not know, the type is at fault (RFC 8200 §4.4).
        let is_srh = packet[offset + ipv6::ROUTING_TYPE] == ipv6::SEGMENT_ROUTING;
        let field = if is_srh { ipv6::SEGMENTS_LEFT } else { ipv6::ROUTING_TYPE };
        return Err((DropReason::SegmentsLeft, Some(Problem::HeaderField(offset + field))));
    } else if !chain.is_whole() {
        return Err((DropReason::Malformed, None));
    }
    if chain.has_options { options::check(packet, chain.offset) } else { Ok(()) }
}

fn decapsulates(endpoint: &Endpoint, inner: u8) -> bool {
    let payload = match *endpoint {
        Endpoint::Table { payload, .. } | Endpoint::CrossConnect { payload, .. } => Some(payload),
        _ => endpoint.flavors().filter(|flavors| flavors.usd).map(|_| Payload::Ip),
    };
    matches!(
        (inner, payload),
        (protocol::IPV4, Some(Payload::Ipv4 | Payload::Ip))
            | (protocol::IPV6, Some(Payload::Ipv6 | Payload::Ip))
    )
}

/// Leaves the inner packet, checked.
fn decapsulate(chain: &ipv6::Chain, packet: &mut Packet<'_>) -> Result<(), Fault> {
    let outer_ecn = Ip::checked(packet).traffic_class() & 3;
    packet.pull(chain.offset);
    Ip::check(packet).map_err(|reason| (reason, None))?;
    if Ip::checked(packet).as_payload() != chain.protocol {
        return Err((DropReason::Malformed, None));
    }
    merge_ecn(outer_ecn, packet).map_err(|reason| (reason, None))
}

/// RFC 6040 §4.2.
pub(crate) fn merge_ecn(outer_ecn: u8, packet: &mut [u8]) -> Result<(), DropReason> {
    match (Ip::checked(packet).traffic_class() & 3, outer_ecn) {
        (NOT_ECT, CONGESTION) => return Err(DropReason::Congested),
        (ECT_0 | ECT_1, CONGESTION) | (ECT_0, ECT_1) => Ip::set_ecn(packet, outer_ecn),
        _ => {}
    }
    Ok(())
}

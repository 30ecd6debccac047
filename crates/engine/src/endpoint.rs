//! The decapsulating behaviours: End.DX6, DX4, DT6, DT4 and DT46 (RFC 8986 §4.4 to §4.8).

use std::net::Ipv6Addr;

use sidway_fib::{Endpoint, NextHop, Payload};

use crate::forward::{Arrival, Origin, Pass, unroutable};
use crate::header::{Ip, ipv6, protocol};
use crate::icmp::Problem;
use crate::tables::Sid;
use crate::{DropReason, Packet, Sink, Step};

const NOT_ECT: u8 = 0;
const ECT_1: u8 = 1;
const ECT_0: u8 = 2;
const CONGESTION: u8 = 3;

impl<S: Sink> Pass<'_, S> {
    pub(crate) fn endpoint(
        &mut self,
        sid: &Sid,
        address: Ipv6Addr,
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        let (Endpoint::Table { payload, .. } | Endpoint::CrossConnect { payload, .. }) =
            sid.endpoint;
        let length = packet.len();
        match decapsulate(payload, packet) {
            Err((reason, Some(problem))) => return self.reject(arrival, packet, reason, problem),
            Err((reason, None)) => return self.drop(reason),
            Ok(()) => {}
        }
        sid.processed.add(length);
        self.sink.observe(Step::Decapsulated { sid: address });
        match sid.endpoint {
            Endpoint::Table { table, .. } => {
                self.route(Arrival { table, origin: Origin::Tunnel }, packet)
            }
            Endpoint::CrossConnect { interface, gateway, .. } => {
                let to = self.adjacency(&NextHop::Via { interface, gateway }, gateway);
                match (to, unroutable(packet)) {
                    (None, _) => self.drop(DropReason::InterfaceDown),
                    (_, Some(reason)) => self.drop(reason),
                    (Some(to), None) => {
                        self.forward(
                            Some(to),
                            Arrival { table: to.port.table, origin: Origin::Tunnel },
                            packet,
                        );
                    }
                }
            }
        }
    }
}

/// Leaves the inner packet, checked. Where there is a problem to report, the packet is untouched.
fn decapsulate(
    payload: Payload,
    packet: &mut Packet<'_>,
) -> Result<(), (DropReason, Option<Problem>)> {
    let chain = ipv6::Chain::walk(packet).ok_or((DropReason::Malformed, None))?;
    if let Some(offset) = chain.unfinished_routing {
        // For a routing type that we do not know, the type is at fault (RFC 8200 §4.4).
        let is_srh = packet[offset + ipv6::ROUTING_TYPE] == ipv6::SEGMENT_ROUTING;
        let field = if is_srh { ipv6::SEGMENTS_LEFT } else { ipv6::ROUTING_TYPE };
        return Err((DropReason::SegmentsLeft, Some(Problem::HeaderField(offset + field))));
    }
    match (chain.protocol, payload) {
        (protocol::IPV4, Payload::Ipv4 | Payload::Ip)
        | (protocol::IPV6, Payload::Ipv6 | Payload::Ip) => {}
        (protocol::FRAGMENT, _) => return Err((DropReason::Fragment, None)),
        _ => return Err((DropReason::UpperLayer, Some(Problem::UpperLayer(chain.offset)))),
    }
    let outer_ecn = Ip::checked(packet).traffic_class() & 3;
    packet.pull(chain.offset);
    Ip::check(packet).map_err(|reason| (reason, None))?;
    let inner = Ip::checked(packet);
    if inner.as_payload() != chain.protocol {
        return Err((DropReason::Malformed, None));
    }
    // RFC 6040 §4.2.
    match (inner.traffic_class() & 3, outer_ecn) {
        (NOT_ECT, CONGESTION) => return Err((DropReason::Congested, None)),
        (ECT_0 | ECT_1, CONGESTION) | (ECT_0, ECT_1) => Ip::set_ecn(packet, outer_ecn),
        _ => {}
    }
    Ok(())
}

//! Local SIDs, and the behaviours that decapsulate: End.DX6, DX4, DT6, DT4 and DT46 (RFC 8986 §4.4
//! to §4.8), and the USD flavour (§4.16.3).

use std::net::{IpAddr, Ipv6Addr};

use sidway_fib::{Endpoint, InterfaceId, NextHop, Payload, TableId};

use crate::forward::{Arrival, Origin, Pass, unroutable};
use crate::header::{Ip, ipv6, protocol};
use crate::icmp::Problem;
use crate::tables::Sid;
use crate::{DropReason, Packet, Sink, Step};

const NOT_ECT: u8 = 0;
const ECT_1: u8 = 1;
const ECT_0: u8 = 2;
const CONGESTION: u8 = 3;

impl<'a, S: Sink> Pass<'a, S> {
    pub(crate) fn endpoint(
        &mut self,
        sid: &'a Sid,
        address: Ipv6Addr,
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        let Some(chain) = ipv6::Chain::walk(packet) else {
            return self.drop(DropReason::Malformed);
        };
        let payload = match sid.endpoint {
            Endpoint::Table { payload, .. } | Endpoint::CrossConnect { payload, .. } => {
                Some(payload)
            }
            _ if let Some(srh) = chain.unfinished_srh(packet) => {
                return self.next_segment(sid, address, srh, arrival, packet);
            }
            Endpoint::Node { flavors } | Endpoint::Adjacency { flavors, .. } => {
                flavors.usd.then_some(Payload::Ip)
            }
            Endpoint::Binding { .. } | Endpoint::Bridging(_) => None,
        };
        let length = packet.len();
        match decapsulate(payload, &chain, packet) {
            Err((reason, Some(problem))) => return self.reject(arrival, packet, reason, problem),
            Err((reason, None)) => return self.drop(reason),
            Ok(()) => {}
        }
        self.count(&sid.processed, length);
        self.sink.observe(Step::Decapsulated { sid: address });
        let table = match sid.endpoint {
            Endpoint::CrossConnect { interface, gateway, .. }
            | Endpoint::Adjacency { interface, gateway, .. } => {
                return self.cross_connect(interface, gateway, packet);
            }
            Endpoint::Table { table, .. } => table,
            _ => TableId::GLOBAL,
        };
        self.route(Arrival { table, origin: Origin::Tunnel }, packet);
    }

    pub(crate) fn cross_connect(
        &mut self,
        interface: InterfaceId,
        gateway: IpAddr,
        packet: &mut Packet<'_>,
    ) {
        let to = self.adjacency(&NextHop::Via { interface, gateway }, gateway);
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

/// Leaves the inner packet, checked. Where there is a problem to report, the packet is untouched.
fn decapsulate(
    payload: Option<Payload>,
    chain: &ipv6::Chain,
    packet: &mut Packet<'_>,
) -> Result<(), (DropReason, Option<Problem>)> {
    if let Some(offset) = chain.unfinished_routing {
        // For a routing type that we do not know, the type is at fault (RFC 8200 §4.4).
        let is_srh = packet[offset + ipv6::ROUTING_TYPE] == ipv6::SEGMENT_ROUTING;
        let field = if is_srh { ipv6::SEGMENTS_LEFT } else { ipv6::ROUTING_TYPE };
        return Err((DropReason::SegmentsLeft, Some(Problem::HeaderField(offset + field))));
    }
    match (chain.protocol, payload) {
        (protocol::IPV4, Some(Payload::Ipv4 | Payload::Ip))
        | (protocol::IPV6, Some(Payload::Ipv6 | Payload::Ip)) => {}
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

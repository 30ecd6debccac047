//! Local SIDs, and the behaviours that decapsulate: End.DX6, DX4, DT6, DT4 and DT46 (RFC 8986 §4.4
//! to §4.8), the USD flavour (§4.16.3), and the outer half of those that carry frames.

use std::net::{IpAddr, Ipv6Addr};

use sidway_fib::{Endpoint, InterfaceId, NextHop, Payload, TableId};

use crate::forward::{Arrival, Origin, Pass, unroutable};
use crate::header::{Ip, ethernet, ipv6, protocol};
use crate::icmp::Problem;
use crate::tables::Sid;
use crate::{DropReason, FrameStep, Packet, Sink, Step};

const NOT_ECT: u8 = 0;
const ECT_1: u8 = 1;
const ECT_0: u8 = 2;
const CONGESTION: u8 = 3;

/// Where there is a problem to report, the packet is untouched.
type Fault = (DropReason, Option<Problem>);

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
            Endpoint::Bridging(endpoint) => {
                let length = packet.len();
                if let Err(fault) = expose_frame(&chain, packet) {
                    return self.refuse_outer(arrival, packet, fault);
                }
                self.count(&sid.processed, length);
                self.sink.observe_frame(FrameStep::Decapsulated { sid: address }, packet);
                return self.leave_tunnel(endpoint, (address, sid.bits), packet);
            }
            _ if let Some(srh) = chain.unfinished_srh(packet) => {
                return self.next_segment(sid, address, srh, arrival, packet);
            }
            Endpoint::Node { flavors } | Endpoint::Adjacency { flavors, .. } => {
                flavors.usd.then_some(Payload::Ip)
            }
            Endpoint::Binding { .. } => None,
        };
        let length = packet.len();
        if let Err(fault) = decapsulate(payload, &chain, packet) {
            return self.refuse_outer(arrival, packet, fault);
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

    fn refuse_outer(&mut self, arrival: Arrival, packet: &[u8], fault: Fault) {
        match fault {
            (reason, Some(problem)) => self.reject(arrival, packet, reason, problem),
            (reason, None) => self.drop(reason),
        }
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

/// Takes off the outer headers, if the SID is the last segment and `takes` what follows them.
fn expose(takes: bool, chain: &ipv6::Chain, packet: &mut Packet<'_>) -> Result<(), Fault> {
    if let Some(offset) = chain.unfinished_routing {
        // For a routing type that we do not know, the type is at fault (RFC 8200 §4.4).
        let is_srh = packet[offset + ipv6::ROUTING_TYPE] == ipv6::SEGMENT_ROUTING;
        let field = if is_srh { ipv6::SEGMENTS_LEFT } else { ipv6::ROUTING_TYPE };
        return Err((DropReason::SegmentsLeft, Some(Problem::HeaderField(offset + field))));
    }
    match chain.protocol {
        _ if takes => packet.pull(chain.offset),
        protocol::FRAGMENT => return Err((DropReason::Fragment, None)),
        _ => return Err((DropReason::UpperLayer, Some(Problem::UpperLayer(chain.offset)))),
    }
    Ok(())
}

/// Leaves the inner frame, whose header is whole.
fn expose_frame(chain: &ipv6::Chain, packet: &mut Packet<'_>) -> Result<(), Fault> {
    expose(chain.protocol == protocol::ETHERNET, chain, packet)?;
    ethernet::Header::parse(packet).map(drop).ok_or((DropReason::Malformed, None))
}

/// Leaves the inner packet, checked.
fn decapsulate(
    payload: Option<Payload>,
    chain: &ipv6::Chain,
    packet: &mut Packet<'_>,
) -> Result<(), Fault> {
    let takes = matches!(
        (chain.protocol, payload),
        (protocol::IPV4, Some(Payload::Ipv4 | Payload::Ip))
            | (protocol::IPV6, Some(Payload::Ipv6 | Payload::Ip))
    );
    let outer_ecn = Ip::checked(packet).traffic_class() & 3;
    expose(takes, chain, packet)?;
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

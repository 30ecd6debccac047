//! The behaviours that go on to the next segment: End, End.X and the two End.B6.Encaps (RFC 8986
//! §4.1, §4.2, §4.13 and §4.14), and the PSP flavour (§4.16.1).

use std::net::Ipv6Addr;

use sidway_fib::{Endpoint, Flavors};

use crate::forward::{Arrival, Pass, unroutable};
use crate::headend::Inner;
use crate::header::srh::Srh;
use crate::header::{Ip, ipv6};
use crate::icmp::Problem;
use crate::tables::Sid;
use crate::{DropReason, Packet, Sink, Step};

impl<'a, S: Sink> Pass<'a, S> {
    /// The hop limit is spent where the packet leaves, as it is for every other.
    pub(crate) fn next_segment(
        &mut self,
        sid: &'a Sid,
        address: Ipv6Addr,
        srh: Srh,
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        if Ip::checked(packet).hop_limit() <= 1 {
            return self.reject(arrival, packet, DropReason::HopLimit, Problem::TimeExceeded);
        }
        let Some(next) = srh.advance(packet) else {
            let problem = Problem::HeaderField(srh.offset + ipv6::SEGMENTS_LEFT);
            return self.reject(arrival, packet, DropReason::BadSrh, problem);
        };
        if let Some(reason) = unroutable(packet) {
            return self.drop(reason);
        }
        self.count(&sid.processed, packet.len());
        self.sink.observe(Step::Advanced { sid: address });
        if let Endpoint::Node { flavors: Flavors { psp: true, .. } }
        | Endpoint::Adjacency { flavors: Flavors { psp: true, .. }, .. } = sid.endpoint
            && srh.segments_left(packet) == 0
        {
            srh.remove(packet);
        }
        match (&sid.endpoint, self.tables.sid(next)) {
            (&Endpoint::Adjacency { interface, gateway, .. }, _) => {
                self.cross_connect(interface, gateway, packet);
            }
            (&Endpoint::Binding { policy, encapsulation }, _) => {
                let inner = Inner::Packet { table: arrival.table, arrival };
                self.enter_policy(policy, None, encapsulation, inner, packet);
            }
            (_, Some(own)) => {
                Ip::decrement_hop_limit(packet);
                self.endpoint(own, next, arrival, packet);
            }
            (_, None) => self.route(arrival, packet),
        }
    }
}

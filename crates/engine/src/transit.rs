//! The behaviours that go on to the next segment: End, End.X, End.T, End.B6.Encaps and End.BM
//! (RFC 8986 §4.1 to §4.3 and §4.13 to §4.15) with the flavours PSP and USP (§4.16) and those of
//! RFC 9800, and End.M, End.4 and End.B4 of the Generalized SRH.
//!
//! The hop limit is spent where the packet leaves, as it is for every other.

use sidway_fib::{Endpoint, Flavors, Ipv4Tunnel, MOST_LABELS, Neighbor, StackEntry, TableId};
use smallvec::SmallVec;

use crate::csid::Reader;
use crate::flow::Flow;
use crate::forward::{Adjacency, Arrival, Pass};
use crate::headend::Inner;
use crate::header::srh::Srh;
use crate::header::{Ip, ipv6};
use crate::icmp::{Fault, Problem};
use crate::tables::Sid;
use crate::{DropReason, Packet, Sink, Step};

/// The choice among an End.X's neighbours, apart from all others.
const NEIGHBOR_STAGE: u64 = u64::MAX - 2;

type Stack = SmallVec<[StackEntry; MOST_LABELS]>;

/// What the segment list held between the SID and the next.
pub(crate) enum Carried {
    Nothing,
    Labels(Stack),
    Tunnel(Ipv4Tunnel),
}

/// Makes the next segment the destination. With `None`, the SID is the last, and `chain` describes
/// the packet as it is now.
pub(crate) fn advance(
    sid: &Sid,
    flavors: Flavors,
    chain: &mut ipv6::Chain,
    packet: &mut Packet<'_>,
) -> Result<Option<Carried>, Fault> {
    let may_go_on = match Ip::checked(packet).hop_limit() {
        0 | 1 => Err((DropReason::HopLimit, Some(Problem::TimeExceeded))),
        _ => Ok(()),
    };
    if let Some(next) = sid.endpoint.shifted(sid.bits, ipv6::destination(packet)) {
        may_go_on?;
        ipv6::set_destination(packet, next);
        return Ok(Some(Carried::Nothing));
    }
    let reader = Reader::new(flavors.compression, sid.bits);
    while let Some(srh) = chain.srh.filter(|srh| flavors.usp && reader.is_finished(*srh, packet)) {
        srh.remove(packet);
        *chain = ipv6::Chain::walk_so_far(packet);
    }
    let unfinished = chain.srh.filter(|srh| !reader.is_finished(*srh, packet));
    let Some(srh) = unfinished.or(chain.unfinished_srh(packet)) else { return Ok(None) };
    may_go_on?;
    let carried = match sid.endpoint {
        Endpoint::CarriedLabels => take_labels(srh, packet),
        Endpoint::CarriedTunnel => take_tunnel(srh, packet),
        _ => {
            let is_last = reader.advance(srh, packet).ok_or(srh.fault(DropReason::BadSrh))?;
            if flavors.psp && is_last {
                srh.remove(packet);
            }
            Some(Carried::Nothing)
        }
    };
    carried.map(Some).ok_or(srh.fault(DropReason::BadGsid))
}

fn take_labels(srh: Srh, packet: &mut [u8]) -> Option<Carried> {
    let (mut stack, left) = (Stack::new(), srh.segments_left(packet));
    for entries in 1..=MOST_LABELS / 4 {
        stack.extend(StackEntry::unpack(srh.entry(packet, left.checked_sub(entries)?)?));
        if stack.last()?.is_bottom() {
            return srh.advance(packet, entries + 1).map(|()| Carried::Labels(stack));
        }
    }
    None
}

fn take_tunnel(srh: Srh, packet: &mut [u8]) -> Option<Carried> {
    let entry = srh.entry(packet, srh.segments_left(packet).checked_sub(1)?)?;
    let tunnel = Ipv4Tunnel::unpack(entry)?;
    srh.advance(packet, 2).map(|()| Carried::Tunnel(tunnel))
}

impl<'a, S: Sink> Pass<'a, S> {
    /// Sends on a packet that has been advanced.
    pub(crate) fn go_on(
        &mut self,
        sid: &'a Sid,
        carried: Carried,
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        match (&sid.endpoint, carried) {
            (_, Carried::Labels(stack)) => self.push_labels(stack.into_iter(), arrival, packet),
            (Endpoint::Labels { stack, .. }, _) => {
                self.push_labels(StackEntry::stack(stack), arrival, packet);
            }
            (_, Carried::Tunnel(tunnel)) | (&Endpoint::Tunnel { tunnel, .. }, _) => {
                self.enter_ipv4_tunnel(tunnel, arrival, packet);
            }
            (Endpoint::Adjacency { neighbors, .. }, _) => {
                let to = self.pick_neighbor(neighbors, Flow::of(packet, self.state.seed));
                self.forward(to, arrival, packet);
            }
            (&Endpoint::Binding { policy, encapsulation, .. }, _) => {
                let inner = Inner::Packet { table: arrival.table, arrival };
                self.enter_policy(policy, None, encapsulation, inner, packet);
            }
            (&Endpoint::Lookup { table, .. }, _) if table != TableId::GLOBAL => {
                self.sink.observe(Step::Leaked { to: table });
                self.route_in(table, arrival, packet);
            }
            _ => match self.tables.sid(ipv6::destination(packet)) {
                Some(own) => {
                    Ip::decrement_hop_limit(packet);
                    self.endpoint(own, arrival, packet);
                }
                None => self.route(arrival, packet),
            },
        }
    }

    /// One of those whose link is up.
    pub(crate) fn pick_neighbor(
        &self,
        neighbors: &[Neighbor],
        flow: Flow,
    ) -> Option<Adjacency<'a>> {
        let weights = neighbors.iter().map(|to| self.tables.port(to.interface).is_some().into());
        self.neighbor(neighbors[flow.pick_weighted(weights, NEIGHBOR_STAGE)?])
    }
}

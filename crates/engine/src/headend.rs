//! H.Encaps and H.Encaps.Red (RFC 8986 §5.1 and §5.2, RFC 8754 §4.1).

use std::net::Ipv6Addr;

use sidway_fib::{Encapsulation, TableId};

use crate::flow::Flow;
use crate::forward::{Arrival, Pass};
use crate::header::{Ip, ethernet, ipv6, protocol};
use crate::icmp::Problem;
use crate::{DropReason, HEADROOM, Packet, Sink, Step};

pub(crate) const MOST_SEGMENTS: usize = 16;
const OUTER_HOP_LIMIT: u8 = 64;
const SRH_FIXED_LENGTH: usize = 8;
/// The choice of an underlay path, apart from those of the lookups before it.
const UNDERLAY_STAGE: u64 = u64::MAX;

const _: () =
    assert!(ethernet::LENGTH + ipv6::LENGTH + SRH_FIXED_LENGTH + 16 * MOST_SEGMENTS <= HEADROOM);

impl<S: Sink> Pass<'_, S> {
    pub(crate) fn encapsulate(
        &mut self,
        table: TableId,
        segments: &[Ipv6Addr],
        arrival: Arrival,
        packet: &mut Packet<'_>,
    ) {
        let Some(source) = self.tables.settings.source else {
            return self.reject(arrival, packet, DropReason::NoSourceAddress, Problem::NoRoute);
        };
        let (flow, destination) = (Flow::of(packet, self.state.seed), segments[0]);
        let hop =
            self.tables.underlay(destination).and_then(|hops| flow.pick(hops, UNDERLAY_STAGE));
        let Some(to) = hop.and_then(|hop| self.adjacency(hop, destination.into())) else {
            return self.reject(arrival, packet, DropReason::SidUnreachable, Problem::NoRoute);
        };
        let reduced = self.tables.settings.encapsulation == Encapsulation::Reduced;
        let listed = &segments[usize::from(reduced)..];
        let srh_length = if listed.is_empty() { 0 } else { SRH_FIXED_LENGTH + 16 * listed.len() };
        let mtu = to.port.mtu().saturating_sub(ipv6::LENGTH + srh_length);

        self.fit(mtu, arrival, packet, |pass, packet| {
            let inner = Ip::checked(packet);
            // The ECN bits are copied too, as in the normal mode of RFC 6040 §4.1.
            let (traffic_class, mut next_header) = (inner.traffic_class(), inner.as_payload());
            if srh_length > 0 {
                write_srh(packet.push(srh_length), next_header, listed, segments.len() - 1);
                next_header = protocol::ROUTING;
            }
            let (flow_label, hop_limit) = (flow.label(), OUTER_HOP_LIMIT);
            let header = ipv6::Header {
                traffic_class,
                flow_label,
                next_header,
                hop_limit,
                source,
                destination,
            };
            let octets = header.octets(packet.len());
            packet.push(ipv6::LENGTH).copy_from_slice(&octets);
            pass.sink.observe(Step::Encapsulated { table, reduced });
            pass.send(to, packet);
        });
    }
}

fn write_srh(out: &mut [u8], next_header: u8, listed: &[Ipv6Addr], segments_left: usize) {
    let (fixed, list) = out.split_at_mut(SRH_FIXED_LENGTH);
    let (length, last_entry) = (2 * listed.len() as u8, listed.len() as u8 - 1);
    fixed.copy_from_slice(&[
        next_header,
        length,
        ipv6::SEGMENT_ROUTING,
        segments_left as u8,
        last_entry,
        0,
        0,
        0,
    ]);
    // The last segment comes first.
    for (place, segment) in list.as_chunks_mut().0.iter_mut().zip(listed.iter().rev()) {
        *place = segment.octets();
    }
}

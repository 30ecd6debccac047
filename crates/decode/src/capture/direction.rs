//! One direction of a TCP connection: where its stream starts, and whether it is BGP.

use std::time::Duration;

use super::Segment;
use super::reassembly::{Piece, Reassembly};
use crate::stream::{Context, Stream, may_be_marker};
use crate::{Error, Place};

const BGP_PORT: u16 = 179;
/// Beyond the windows that routers use: a sequence number so far off is another connection's.
const FARTHEST_LEAD: u32 = 1 << 26;
/// How much of [`Direction::earlier`] is kept.
const MOST_EARLIER: usize = 1 << 20;

pub(super) struct Direction {
    reassembly: Reassembly,
    /// Without a SYN, the stream starts at the first segment that was seen. These are segments
    /// that belong before that one, but came after it.
    earlier: Option<Box<Reassembly>>,
    /// `None` once the stream has shown itself to be another protocol's.
    stream: Option<Stream>,
    /// The SYN's sequence number, if it was seen.
    syn: Option<u32>,
    /// Only the SYN has brought octets so far.
    after_syn_data: bool,
    ended: bool,
    /// The packet that last brought octets.
    place: Place,
}

impl Direction {
    /// `is_bgp` says that the other direction is known to be.
    pub(super) fn new(first: &Segment<'_>, is_bgp: bool, place: Place) -> Self {
        let Segment { source, destination, tcp, .. } = first;
        let is_bgp = is_bgp || source.port() == BGP_PORT || destination.port() == BGP_PORT;
        let stream = match (is_bgp, tcp.syn()) {
            (true, true) => Stream::of_messages(),
            (true, false) => Stream::joined(),
            (false, _) => Stream::unproven(),
        };
        Self {
            reassembly: Reassembly::new(first.sequence()),
            earlier: None,
            stream: Some(stream),
            syn: tcp.syn().then(|| tcp.sequence_number()),
            after_syn_data: tcp.syn() && !tcp.payload().is_empty(),
            ended: false,
            place,
        }
    }

    pub(super) fn is_bgp(&self) -> bool {
        self.stream.as_ref().is_some_and(Stream::is_bgp)
    }

    pub(super) fn held(&self) -> usize {
        let earlier = self.earlier.as_deref().map_or(0, Reassembly::held);
        self.reassembly.held() + earlier + self.stream.as_ref().map_or(0, Stream::held)
    }

    /// Whether the segment is of a later connection between the same ports.
    pub(super) fn is_replaced_by(&self, Segment { tcp, .. }: &Segment<'_>) -> bool {
        let sequence = tcp.sequence_number();
        if tcp.syn() {
            self.ended || sequence != self.syn.unwrap_or(self.reassembly.origin().wrapping_sub(1))
        } else {
            let lead = self.reassembly.lead(sequence).unsigned_abs();
            !tcp.payload().is_empty() && !tcp.rst() && lead > FARTHEST_LEAD
        }
    }

    pub(super) fn acknowledge(&mut self, sequence: u32) {
        self.reassembly.acknowledge(sequence);
    }

    pub(super) fn reset(&mut self) {
        self.ended = true;
    }

    pub(super) fn add(&mut self, segment: &Segment<'_>, place: Place) {
        let (tcp, sequence) = (&segment.tcp, segment.sequence());
        self.ended |= tcp.fin();
        if self.stream.is_none() {
            return;
        }
        // Some tools that make up captures put data in the SYN, and do not count the SYN itself.
        if !tcp.syn()
            && std::mem::take(&mut self.after_syn_data)
            && self.reassembly.lead(sequence) == -1
        {
            self.reassembly.step_back();
        }
        self.reassembly.add(sequence, tcp.payload(), segment.snapped, place);

        let early = (-self.reassembly.offset(sequence)).clamp(0, tcp.payload().len() as i64);
        // A single octet is a keep-alive probe (RFC 9293 §3.8.4).
        if self.syn.is_none() && early > 0 && tcp.payload().len() > 1 {
            let origin = self.reassembly.origin().wrapping_sub(FARTHEST_LEAD);
            let earlier = self.earlier.get_or_insert_with(|| Box::new(Reassembly::new(origin)));
            if earlier.held() < MOST_EARLIER {
                earlier.add(sequence, &tcp.payload()[..early as usize], 0, place);
            }
        }
    }

    /// Decodes what is in order. `is_bgp` says that either direction is known to be.
    pub(super) fn deliver(
        &mut self,
        now: Option<Duration>,
        last: bool,
        is_bgp: bool,
        context: &mut Context,
    ) -> Result<(), Error> {
        loop {
            let opens = self.syn.is_some() && self.reassembly.is_at_origin();
            let Some((piece, place)) = self.reassembly.pop(now, last) else { return Ok(()) };
            // BMP, for one, carries whole BGP messages without being a session.
            if opens && !is_bgp && matches!(&piece, Piece::Octets(first) if !may_be_marker(first)) {
                self.stream = None;
            }
            (self.place, context.place) = (place, place);
            if let Some(stream) = &mut self.stream {
                feed(stream, piece, context)?;
            }
        }
    }

    pub(super) fn finish(mut self, is_bgp: bool, context: &mut Context) -> Result<(), Error> {
        self.deliver(None, true, is_bgp, context)?;
        let Some(mut stream) = self.stream else { return Ok(()) };
        context.place = self.place;
        stream.finish(context)?;

        let Some(mut earlier) = self.earlier else { return Ok(()) };
        if !stream.preamble().is_empty() {
            earlier.add(self.reassembly.origin(), stream.preamble(), 0, self.place);
        }
        let mut stream = if is_bgp || stream.is_bgp() {
            let text = "what follows belongs before the first packet that was seen, and has \
                        offsets of its own";
            context.note(0, text.to_owned())?;
            Stream::joined()
        } else {
            Stream::unproven()
        };
        // The first piece is the gap up to wherever these segments start.
        let pieces = std::iter::from_fn(|| earlier.pop(None, true));
        for (piece, place) in pieces.skip_while(|(piece, _)| matches!(piece, Piece::Gap(_))) {
            context.place = place;
            feed(&mut stream, piece, context)?;
        }
        stream.finish(context)
    }
}

fn feed(stream: &mut Stream, piece: Piece, context: &mut Context) -> Result<(), Error> {
    match piece {
        Piece::Octets(octets) => stream.push(&octets, context),
        Piece::Snapped(length) => stream.skip(length, "fell beyond the snapshot length", context),
        Piece::Gap(length) => stream.skip(length, "went uncaptured", context),
    }
}

//! Puts the segments of one direction of a TCP connection back in order.
//!
//! Sequence numbers become 64-bit offsets at the door, so nothing behind it wraps. Where segments
//! overlap, the octets that were delivered first stand.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Place;

/// A gap is given up once this much waits behind it, or has waited this long in capture time.
const MOST_WAITING: usize = 8 << 20;
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// What it costs to keep a segment, beside its octets.
const OVERHEAD: usize = 256;

struct Waiting {
    octets: Vec<u8>,
    snapped: u64,
    place: Place,
}

pub(super) enum Piece {
    Octets(Vec<u8>),
    /// The packet was captured without this many of its last octets.
    Snapped(u64),
    /// No packet held this many octets.
    Gap(u64),
}

pub(super) struct Reassembly {
    /// The sequence number of offset zero.
    origin: u32,
    /// The offset of the first octet that is still to be delivered.
    next: u64,
    /// The other side has everything below this offset, so none of it will be sent again.
    acknowledged: u64,
    waiting: BTreeMap<u64, Waiting>,
    held: usize,
}

impl Reassembly {
    pub(super) fn new(origin: u32) -> Self {
        Self { origin, next: 0, acknowledged: 0, waiting: BTreeMap::new(), held: 0 }
    }

    pub(super) fn origin(&self) -> u32 {
        self.origin
    }

    pub(super) fn is_at_origin(&self) -> bool {
        self.next == 0
    }

    pub(super) fn held(&self) -> usize {
        self.held
    }

    /// How far `sequence` is ahead of the next octet that is due.
    pub(super) fn lead(&self, sequence: u32) -> i32 {
        sequence.wrapping_sub(self.origin.wrapping_add(self.next as u32)) as i32
    }

    /// Negative for octets from before the origin.
    pub(super) fn offset(&self, sequence: u32) -> i64 {
        self.next as i64 + i64::from(self.lead(sequence))
    }

    /// Gives the octets that were delivered a sequence number that is one lower.
    pub(super) fn step_back(&mut self) {
        self.origin = self.origin.wrapping_sub(1);
    }

    pub(super) fn acknowledge(&mut self, sequence: u32) {
        self.acknowledged = self.acknowledged.max(self.offset(sequence).max(0) as u64);
    }

    pub(super) fn add(&mut self, sequence: u32, octets: &[u8], snapped: usize, place: Place) {
        let offset = self.offset(sequence);
        let early = offset.min(0).unsigned_abs() as usize;
        let Some(length) = (octets.len() + snapped).checked_sub(early) else { return };
        let octets = octets.get(early..).unwrap_or_default();
        let start = offset.max(0) as u64;
        if self.waiting.get(&start).is_some_and(|other| other.octets.len() >= octets.len()) {
            return;
        }
        let snapped = (length - octets.len()) as u64;
        self.held += OVERHEAD + octets.len();
        let segment = Waiting { octets: octets.to_vec(), snapped, place };
        if let Some(shorter) = self.waiting.insert(start, segment) {
            self.held -= OVERHEAD + shorter.octets.len();
        }
    }

    /// The next piece of the stream, with the packet that brought it. After the `last` packet, no
    /// gap is worth waiting for.
    pub(super) fn pop(&mut self, now: Option<Duration>, last: bool) -> Option<(Piece, Place)> {
        loop {
            let mut first = self.waiting.first_entry()?;
            let (start, segment) = (*first.key(), first.get_mut());
            let place = segment.place;
            if start > self.next {
                let waited = now.zip(place.time).map(|(now, then)| now.saturating_sub(then));
                let hopeless = last
                    || self.acknowledged >= start
                    || self.held > MOST_WAITING
                    || waited.is_some_and(|waited| waited > LONGEST_WAIT);
                return hopeless.then(|| (Piece::Gap(self.advance(start)), place));
            }
            let Waiting { mut octets, snapped, .. } = first.remove();
            self.held -= OVERHEAD + octets.len();
            let end = start + octets.len() as u64;
            if end > self.next {
                octets.drain(..(self.next - start) as usize);
                self.next = end;
                if snapped > 0 && !self.waiting.contains_key(&end) {
                    self.held += OVERHEAD;
                    self.waiting.insert(end, Waiting { octets: Vec::new(), snapped, place });
                }
                return Some((Piece::Octets(octets), place));
            }
            // Another segment may hold some of what this one lacks.
            let following = self.waiting.keys().next().copied().unwrap_or(u64::MAX);
            let lost = following.min(end + snapped);
            if lost > self.next {
                return Some((Piece::Snapped(self.advance(lost)), place));
            }
        }
    }

    fn advance(&mut self, offset: u64) -> u64 {
        offset - std::mem::replace(&mut self.next, offset)
    }
}

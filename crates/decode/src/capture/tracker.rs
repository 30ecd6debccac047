//! All the connections of a capture, in bounded memory.

use std::collections::HashMap;
use std::net::SocketAddr;

use super::Segment;
use super::connection::Connection;
use crate::event::Report;
use crate::{Error, Place};

const MOST_HELD: usize = 64 << 20;
/// What it costs to track a connection, beside the octets that it holds.
const OVERHEAD: usize = 2048;

/// The two ends, the lower one first.
type Ends = [SocketAddr; 2];

struct Tracked {
    connection: Box<Connection>,
    /// The value of the tracker's clock at the connection's latest segment.
    active: u64,
}

pub(crate) struct Tracker {
    connections: HashMap<Ends, Tracked>,
    held: usize,
    /// Counts segments.
    clock: u64,
    add_path: bool,
}

impl Tracker {
    pub(crate) fn new(add_path: bool) -> Self {
        Self { connections: HashMap::new(), held: 0, clock: 0, add_path }
    }

    pub(crate) fn add(
        &mut self,
        segment: &Segment<'_>,
        place: Place,
        report: &mut Report<'_>,
    ) -> Result<(), Error> {
        let Segment { source, destination, .. } = *segment;
        let ends = [source.min(destination), source.max(destination)];
        let side = usize::from(source != ends[0]);
        let known = self.connections.get(&ends);
        if known.is_some_and(|known| known.connection.is_replaced_by(side, segment)) {
            self.close(ends, report)?;
        }
        let Tracked { connection, active } = self.connections.entry(ends).or_insert_with(|| {
            self.held += OVERHEAD;
            Tracked { connection: Box::new(Connection::new(self.add_path)), active: 0 }
        });
        self.clock += 1;
        *active = self.clock;
        self.held -= connection.held();
        let place = Place { flow: Some((source, destination)), ..place };
        let outcome = connection.add(side, segment, place, report);
        self.held += connection.held();
        outcome?;
        // Freeing half at a time keeps the sorting rare.
        if self.held > MOST_HELD { self.shrink_to(MOST_HELD / 2, report) } else { Ok(()) }
    }

    pub(crate) fn finish(&mut self, report: &mut Report<'_>) -> Result<(), Error> {
        self.shrink_to(0, report)
    }

    /// Closes other traffic before BGP, and the longest idle first.
    fn shrink_to(&mut self, limit: usize, report: &mut Report<'_>) -> Result<(), Error> {
        let mut order: Vec<_> = (self.connections.iter())
            .map(|(ends, tracked)| (tracked.connection.is_bgp(), tracked.active, *ends))
            .collect();
        order.sort_unstable();
        for (.., ends) in order {
            if self.held > limit {
                self.close(ends, report)?;
            }
        }
        Ok(())
    }

    fn close(&mut self, ends: Ends, report: &mut Report<'_>) -> Result<(), Error> {
        let Some(Tracked { connection, .. }) = self.connections.remove(&ends) else {
            return Ok(());
        };
        self.held -= OVERHEAD + connection.held();
        connection.finish(report)
    }
}

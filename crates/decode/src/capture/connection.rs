//! One TCP connection: two directions, and the session that they share.

use super::Segment;
use super::direction::Direction;
use crate::event::Report;
use crate::session::Session;
use crate::stream::Context;
use crate::{Error, Place};

pub(super) struct Connection {
    directions: [Option<Direction>; 2],
    session: Session,
}

impl Connection {
    pub(super) fn new(add_path: bool) -> Self {
        Self { directions: [None, None], session: Session::with_sides(add_path) }
    }

    pub(super) fn is_bgp(&self) -> bool {
        self.directions.iter().flatten().any(Direction::is_bgp)
    }

    pub(super) fn held(&self) -> usize {
        self.directions.iter().flatten().map(Direction::held).sum()
    }

    pub(super) fn is_replaced_by(&self, side: usize, segment: &Segment<'_>) -> bool {
        self.directions[side].as_ref().is_some_and(|direction| direction.is_replaced_by(segment))
    }

    pub(super) fn add(
        &mut self,
        side: usize,
        segment: &Segment<'_>,
        place: Place,
        report: &mut Report<'_>,
    ) -> Result<(), Error> {
        let (tcp, is_bgp, session) = (&segment.tcp, self.is_bgp(), &mut self.session);
        let context = &mut Context { session, side: 1 - side, place, lines: &[], report };
        if let Some(other) = self.directions[1 - side].as_mut().filter(|_| tcp.ack()) {
            other.acknowledge(tcp.acknowledgment_number());
            other.deliver(place.time, false, is_bgp, context)?;
        }
        if tcp.rst() {
            self.directions.iter_mut().flatten().for_each(Direction::reset);
        } else if tcp.syn() || tcp.fin() || tcp.payload().len() + segment.snapped > 0 {
            let direction =
                self.directions[side].get_or_insert_with(|| Direction::new(segment, is_bgp, place));
            direction.add(segment, place);
            context.side = side;
            direction.deliver(place.time, false, is_bgp, context)?;
        }
        Ok(())
    }

    pub(super) fn finish(mut self, report: &mut Report<'_>) -> Result<(), Error> {
        let (is_bgp, session, place) = (self.is_bgp(), &mut self.session, Place::default());
        for (side, direction) in self.directions.into_iter().enumerate() {
            let context = &mut Context { session, side, place, lines: &[], report };
            direction.map_or(Ok(()), |direction| direction.finish(is_bgp, context))?;
        }
        Ok(())
    }
}

//! Bridges and pseudowires.
//!
//! A frame comes from a [`circuit`], from one of the SIDs in [`tunnel`] or from a gateway. In a
//! bridge it is then [`switch`]ed, unless it is for the bridge itself: ARP and neighbour discovery
//! for the [`proxy`], IGMP and MLD for [`snooping`]. What the router installs is in the tables, and
//! is read-only here. What the bridges find out themselves is in [`memory`].

mod circuit;
mod listeners;
mod memory;
mod proxy;
mod snooping;
mod stations;
mod switch;
mod trace;
mod tunnel;
mod upkeep;

use sidway_fib::TableId;
use sidway_fib::bridging::SegmentId;

pub(crate) use memory::Memories;

use crate::tables::Circuit;

/// Where a frame came from.
#[derive(Clone, Copy)]
pub(crate) enum Entrance<'a> {
    Circuit(&'a Circuit),
    /// With its VRF.
    Gateway(TableId),
    /// End.DT2U.
    Unicast,
    /// End.DT2M, with its argument.
    Flood(Option<SegmentId>),
    /// A probe that names only its bridge.
    Nowhere,
}

impl<'a> Entrance<'a> {
    fn circuit(self) -> Option<&'a Circuit> {
        if let Self::Circuit(circuit) = self { Some(circuit) } else { None }
    }

    fn is_core(self) -> bool {
        matches!(self, Self::Unicast | Self::Flood(_))
    }
}

//! What each peer is told.
//!
//! [`rules`] decides whether a path goes to a peer, and names the changes to its attributes as a
//! [`Rewrite`]. Peers that need the same rewrite of the same attributes share one encoding of them.
//! [`Outbound`] walks a table's journal for one peer and packs the results into UPDATEs.

mod batch;
mod constraint;
mod outbound;
mod rewrite;
mod rules;

use sidway_wire::{Attributes, Label};

pub(crate) use batch::Encodings;
pub(crate) use constraint::Constraint;
pub(crate) use outbound::Outbound;
pub(crate) use rewrite::Rewrite;
pub(crate) use rules::Audience;
pub use rules::Withheld;

/// A path as a peer gets it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Advertisement {
    pub attributes: Attributes,
    pub label: Label,
}

//! The forwarding model, and the trait that a dataplane implements.
//!
//! The model is a set of [`Entry`]s. Routes point at shared groups of next hops, and an
//! encapsulating next hop names only its segments: the backend finds the way to the first one in
//! the global table. A change in the underlay thus rewrites a few entries, however many routes
//! there are.

mod dataplane;
mod model;
mod null;

pub use dataplane::{Capabilities, Count, Counters, Dataplane, Event, Link, Mac, Refusal};
pub use model::{
    Change, Encapsulation, Endpoint, Entry, GroupId, Interface, InterfaceId, Key, NextHop, Payload,
    Settings, TableId,
};
pub use null::NullDataplane;

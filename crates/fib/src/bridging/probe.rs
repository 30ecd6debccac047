//! Asking a dataplane what it would do with a frame.

use super::{BridgeId, CircuitId};
use crate::Mac;

/// A frame without a payload. Nothing is learned from it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Probe {
    pub ingress: Ingress,
    pub source: Mac,
    pub destination: Mac,
    /// With its Ethernet header, and without a tag.
    pub length: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ingress {
    /// Of a bridge or of a pseudowire.
    Circuit(CircuitId),
    /// As if from a single-homed circuit that is none of those it has.
    Bridge(BridgeId),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fate {
    pub decision: Decision,
    /// One for each copy, and for each that was dropped.
    pub outputs: Vec<Output>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    /// It did not get as far as one.
    Refused,
    Pseudowire,
    /// By a MAC that the dataplane has learned.
    Learned,
    /// By an [`Entry::Mac`](super::Entry::Mac).
    Installed,
    /// It is for the gateway's MAC, and would be routed.
    Gateway,
    /// It is for a group, or for an unknown MAC.
    Flooded,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Output {
    Circuit(CircuitId),
    /// The way of the outer packet, in the global table.
    Core(crate::Fate),
    /// With the reason, in words.
    Dropped(String),
}

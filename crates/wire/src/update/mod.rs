//! UPDATE messages (RFC 4271 §4.3, RFC 4760).

mod decode;
mod encode;

use std::fmt;

pub use encode::{Announcer, TooLarge};

use crate::{AfiSafi, Attributes, Route};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Update {
    /// Includes the announced routes of an UPDATE that is treated as a withdrawal.
    pub withdrawn: Vec<Route>,
    /// Two if the UPDATE has routes both in MP_REACH_NLRI and in its own NLRI field.
    pub announced: Vec<Announcement>,
    /// The family whose End-of-RIB marker this is (RFC 4724 §2).
    pub end_of_rib: Option<AfiSafi>,
    /// Families whose routes we cannot read.
    pub skipped: Vec<AfiSafi>,
    /// The types of EVPN routes that we do not know, and have discarded (RFC 7606 §5.4). Type 2
    /// is among them if its MAC address does not have 48 bits.
    pub discarded: Vec<u8>,
    /// What was wrong. The remedies have been applied.
    pub faults: Vec<Fault>,
}

/// Routes of one family that share their attributes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Announcement {
    pub attributes: Attributes,
    pub routes: Vec<Route>,
}

/// A fault that the session survives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fault {
    pub attribute: &'static str,
    pub cause: &'static str,
    pub remedy: Remedy,
}

/// RFC 7606 §2.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    DiscardAttribute,
    TreatAsWithdraw,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let remedy = match self.remedy {
            Remedy::DiscardAttribute => "attribute discarded",
            Remedy::TreatAsWithdraw => "treated as a withdrawal",
        };
        write!(f, "{}: {} ({remedy})", self.attribute, self.cause)
    }
}

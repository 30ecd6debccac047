//! What a backend can do.

use std::collections::BTreeSet;

/// The most segments in a list, apart from a service SID, that any backend is given.
pub const MOST_SEGMENTS: usize = 16;

/// Every behaviour that the model has, spelled as in RFC 8986, and with each flavour by itself.
pub const BEHAVIORS: [&str; 17] = [
    "End",
    "End with PSP",
    "End with USD",
    "End.X",
    "End.X with PSP",
    "End.X with USD",
    "End.DX4",
    "End.DX6",
    "End.DT4",
    "End.DT6",
    "End.DT46",
    "End.DX2",
    "End.DX2V",
    "End.DT2U",
    "End.DT2M",
    "End.B6.Encaps",
    "End.B6.Encaps.Red",
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Capabilities {
    /// Every SID and next hop counts as reachable, whatever the routes say.
    pub reaches_everything: bool,
    /// Named as in [`BEHAVIORS`].
    pub behaviors: BTreeSet<String>,
}

/// Those of a backend that forwards, and has the whole model.
impl Default for Capabilities {
    fn default() -> Self {
        Self { reaches_everything: false, behaviors: BEHAVIORS.map(str::to_owned).into() }
    }
}

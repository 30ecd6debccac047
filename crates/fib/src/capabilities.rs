//! What a backend can do.

use std::collections::BTreeSet;

use crate::Endpoint;

/// The most segments in a list, apart from a service SID, that any backend is given.
pub const MOST_SEGMENTS: usize = 16;

/// Every behaviour that the model has, spelled as in RFC 8986, and with each flavour by itself.
pub const BEHAVIORS: [&str; 53] = [
    "End",
    "End with PSP",
    "End with USP",
    "End with USD",
    "End with NEXT-CSID",
    "End with REPLACE-CSID",
    "End with GSID",
    "End with EOC",
    "End.X",
    "End.X with PSP",
    "End.X with USP",
    "End.X with USD",
    "End.X with NEXT-CSID",
    "End.X with REPLACE-CSID",
    "End.X with GSID",
    "End.X with EOC",
    "End.T",
    "End.T with PSP",
    "End.T with USP",
    "End.T with USD",
    "End.T with NEXT-CSID",
    "End.T with REPLACE-CSID",
    "End.T with GSID",
    "End.T with EOC",
    "End.B6.Encaps",
    "End.B6.Encaps with NEXT-CSID",
    "End.B6.Encaps with REPLACE-CSID",
    "End.B6.Encaps with GSID",
    "End.B6.Encaps with EOC",
    "End.B6.Encaps.Red",
    "End.B6.Encaps.Red with NEXT-CSID",
    "End.B6.Encaps.Red with REPLACE-CSID",
    "End.B6.Encaps.Red with GSID",
    "End.B6.Encaps.Red with EOC",
    "End.BM",
    "End.BM with NEXT-CSID",
    "End.BM with REPLACE-CSID",
    "End.BM with GSID",
    "End.BM with EOC",
    "End.B4",
    "End.B4 with GSID",
    "End.B4 with EOC",
    "End.M",
    "End.4",
    "End.DX4",
    "End.DX6",
    "End.DT4",
    "End.DT6",
    "End.DT46",
    "End.DX2",
    "End.DX2V",
    "End.DT2U",
    "End.DT2M",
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

impl Capabilities {
    /// The name of the first thing that a SID needs, and the backend does not have.
    pub fn lacking(&self, endpoint: &Endpoint) -> Option<String> {
        let (behavior, flavors) = endpoint.names();
        let flavored =
            flavors.iter().map(|flavor| format!("{behavior} with {}", flavor.to_uppercase()));
        [behavior.to_owned()]
            .into_iter()
            .chain(flavored)
            .find(|name| !self.behaviors.contains(name))
    }
}

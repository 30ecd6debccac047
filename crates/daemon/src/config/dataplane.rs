//! `[dataplane]`: which backend forwards, and how.

use std::fmt;
use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};
use sidway_fib::Encapsulation;

use super::Config;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct DataplaneConfig {
    backend: Backend,
    pub(super) source_address: Option<Ipv6Addr>,
    pub(super) encapsulation: Encapsulation,
    /// For the SR policies that do not say.
    pub(super) omit_last_segment: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Backend {
    #[default]
    Userspace,
    Kernel,
    None,
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Userspace => "userspace",
            Self::Kernel => "kernel",
            Self::None => "none",
        })
    }
}

impl Config {
    pub fn backend(&self) -> Backend {
        self.dataplane.backend
    }

    /// Whether traffic passes through this process, and so stops with it.
    pub(crate) fn forwards(&self) -> bool {
        self.backend() == Backend::Userspace && !self.interfaces.is_empty()
    }
}

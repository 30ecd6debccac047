//! Names a missing capability before the kernel answers with a bare "permission denied".

use std::fmt;

/// A capability, by its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    NetAdmin = 12,
    NetRaw = 13,
    SysAdmin = 21,
}

#[derive(Debug)]
pub struct MissingPrivilege {
    missing: Vec<Privilege>,
    purpose: &'static str,
}

impl Privilege {
    /// Passes if `/proc` does not tell: the kernel will then have the last word.
    pub fn require(needed: &[Self], purpose: &'static str) -> Result<(), MissingPrivilege> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let held =
            effective.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()).unwrap_or(u64::MAX);
        let missing: Vec<_> =
            needed.iter().copied().filter(|p| held >> *p as u8 & 1 == 0).collect();
        if missing.is_empty() { Ok(()) } else { Err(MissingPrivilege { missing, purpose }) }
    }

    fn name(self) -> &'static str {
        match self {
            Self::NetAdmin => "CAP_NET_ADMIN",
            Self::NetRaw => "CAP_NET_RAW",
            Self::SysAdmin => "CAP_SYS_ADMIN",
        }
    }
}

impl fmt::Display for MissingPrivilege {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.missing.iter().map(|privilege| privilege.name()).collect();
        write!(f, "{} needs {}: run as root, or grant that", self.purpose, names.join(" and "))
    }
}

impl std::error::Error for MissingPrivilege {}

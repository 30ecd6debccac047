//! What the router's SIDs accept, and from whom. The field names are the keys of `[srv6]`.

use std::fmt;

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Domain {
    /// What a packet that ends at a SID may carry (RFC 8986 §4.1.1).
    pub upper_layers: Vec<UpperLayer>,
    /// Who may send to our SIDs; with none, anyone (RFC 8754 §5.1).
    pub trusted_sources: Vec<Ipv6Net>,
    pub hmac: Hmac,
    /// The Generalized SRH draft is in use.
    pub generalized: bool,
    /// The UDP ports on which its IPv4 tunnels end here.
    pub tunnel_ports: Vec<u16>,
    /// Likewise for VXLAN.
    pub vxlan_vnis: Vec<u32>,
}

impl Domain {
    pub const VXLAN_PORT: u16 = 4789;

    /// With VXLAN's, if it is in use.
    pub fn all_tunnel_ports(&self) -> impl Iterator<Item = u16> {
        self.tunnel_ports.iter().copied().chain(self.vxlan_vnis.first().map(|_| Self::VXLAN_PORT))
    }
}

impl Default for Domain {
    fn default() -> Self {
        let (trusted_sources, hmac, generalized, tunnel_ports, vxlan_vnis) = Default::default();
        let upper_layers = vec![UpperLayer::Icmpv6];
        Self { upper_layers, trusted_sources, hmac, generalized, tunnel_ports, vxlan_vnis }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UpperLayer {
    /// For ping.
    Icmpv6,
    /// For traceroute, which is told that the port is unreachable.
    Udp,
}

/// RFC 8754 §2.1.2, with SHA-256.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Hmac {
    /// With none, TLVs are not looked at.
    pub keys: Vec<HmacKey>,
    /// The id of the key for the headers that we build.
    pub sign: Option<u32>,
    /// A packet without one does not reach our SIDs.
    pub require: bool,
    pub format: HmacFormat,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HmacKey {
    pub id: u32,
    pub secret: String,
}

impl fmt::Debug for HmacKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HmacKey").field("id", &self.id).finish_non_exhaustive()
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HmacFormat {
    #[default]
    Rfc8754,
    /// That of an earlier draft: a flag announces the TLV, which has no D bit.
    Linux,
}

//! The PMSI Tunnel attribute (RFC 6514 §5): how a PE wants flooded frames sent to it.

use std::fmt;
use std::net::IpAddr;

use bytes::BufMut;

use crate::{Hex, Label};

const INGRESS_REPLICATION: u8 = 6;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PmsiTunnel {
    pub flags: u8,
    pub tunnel_type: u8,
    pub label: Label,
    pub identifier: Box<[u8]>,
}

impl PmsiTunnel {
    pub fn ingress_replication(endpoint: IpAddr) -> Self {
        let identifier = match endpoint {
            IpAddr::V4(address) => address.octets().into(),
            IpAddr::V6(address) => address.octets().into(),
        };
        Self { flags: 0, tunnel_type: INGRESS_REPLICATION, label: Label::default(), identifier }
    }

    /// The PE's address; `None` unless the tunnel is ingress replication.
    pub fn endpoint(&self) -> Option<IpAddr> {
        let identifier = &*self.identifier;
        let ipv4 = <[u8; 4]>::try_from(identifier).map(IpAddr::from);
        let address = ipv4.or_else(|_| <[u8; 16]>::try_from(identifier).map(IpAddr::from));
        address.ok().filter(|_| self.tunnel_type == INGRESS_REPLICATION)
    }

    /// Other types of tunnel are carried unread: later RFCs keep defining them.
    pub(super) fn parse(value: &[u8]) -> Option<Self> {
        let (&[flags, tunnel_type, label @ ..], identifier) = value.split_first_chunk::<5>()?;
        let tunnel =
            Self { flags, tunnel_type, label: Label(label), identifier: identifier.into() };
        (tunnel_type != INGRESS_REPLICATION || tunnel.endpoint().is_some()).then_some(tunnel)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_slice(&[self.flags, self.tunnel_type]);
        out.put_slice(&self.label.0);
        out.put_slice(&self.identifier);
    }
}

impl fmt::Display for PmsiTunnel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.endpoint() {
            Some(endpoint) => write!(f, "ingress replication to {endpoint}")?,
            None if self.identifier.is_empty() => write!(f, "type {}", self.tunnel_type)?,
            None => write!(f, "type {}, identifier 0x{}", self.tunnel_type, Hex(&self.identifier))?,
        }
        write!(f, ", label 0x{}", self.label)?;
        match self.flags {
            0 => Ok(()),
            flags => write!(f, ", flags {flags:#04x}"),
        }
    }
}

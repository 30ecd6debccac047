//! The next hop field of MP_REACH_NLRI (RFC 4760, 4659 §3.2.1, 8950 §3).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use nom::Parser;
use nom::sequence::preceded;

use crate::Family;
use crate::parse::{ipv4, ipv6, octets, whole};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub address: IpAddr,
    pub link_local: Option<Ipv6Addr>,
}

impl Default for NextHop {
    fn default() -> Self {
        Ipv4Addr::UNSPECIFIED.into()
    }
}

impl<A: Into<IpAddr>> From<A> for NextHop {
    fn from(address: A) -> Self {
        Self { address: address.into(), link_local: None }
    }
}

impl NextHop {
    pub(crate) fn parse(field: &[u8], family: Family) -> Option<Self> {
        let pair = |(global, local): (Ipv6Addr, _)| Self {
            address: global.into(),
            link_local: Some(local),
        };
        let after_rd = || preceded(octets::<8>, ipv6);
        match (field.len(), family.is_vpn()) {
            (4, false) if family != Family::Ipv6 => whole(field, ipv4.map(Self::from)),
            // The SRv6 services draft left out the zero route distinguisher.
            (16, _) => whole(field, ipv6.map(Self::from)),
            (32, _) => whole(field, (ipv6, ipv6).map(pair)),
            (12, true) => whole(field, preceded(octets::<8>, ipv4).map(Self::from)),
            (24, true) => whole(field, after_rd().map(Self::from)),
            (48, true) => whole(field, (after_rd(), after_rd()).map(pair)),
            _ => None,
        }
    }

    /// Writes the field with its length octet.
    pub(crate) fn encode(self, family: Family, out: &mut Vec<u8>) {
        let first = match self.address {
            IpAddr::V4(address) if matches!(family, Family::Ipv6 | Family::Vpnv6) => {
                address.to_ipv6_mapped().into()
            }
            address => address,
        };
        let second = self.link_local.filter(|_| first.is_ipv6()).map(IpAddr::V6);
        let start = out.len();
        out.push(0);
        for address in [first].into_iter().chain(second) {
            if family.is_vpn() {
                out.extend([0; 8]);
            }
            match address {
                IpAddr::V4(address) => out.extend(address.octets()),
                IpAddr::V6(address) => out.extend(address.octets()),
            }
        }
        out[start] = (out.len() - start - 1) as u8;
    }
}

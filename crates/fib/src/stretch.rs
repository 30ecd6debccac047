//! Stretches of a path that are not IPv6: MPLS label stacks and IPv4 tunnels, and their forms as
//! entries of a Generalized SRH. `docs/generalized-srh.md` has the layouts.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};
use std::ops::RangeInclusive;

use crate::Neighbor;

/// The most labels that one SID pushes.
pub const MOST_LABELS: usize = 16;
/// Those below are reserved.
pub const LABELS: RangeInclusive<u32> = 16..=0xf_ffff;
const BOTTOM_OF_STACK: u32 = 1 << 8;
const UDP: u128 = 1;
const VXLAN: u128 = 2;

/// What happens to a packet that has a label on top.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LabelAction {
    /// It is taken off, and what lies beneath is processed here.
    Pop,
    /// With the label that takes its place, if any does.
    Forward { to: Neighbor, label: Option<u32> },
}

/// A label stack entry (RFC 3032 §2.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StackEntry(pub u32);

impl StackEntry {
    /// The top label is first.
    pub fn stack(labels: &[u32]) -> impl ExactSizeIterator<Item = Self> {
        let bottom = |index| if index + 1 == labels.len() { BOTTOM_OF_STACK } else { 0 };
        labels.iter().enumerate().map(move |(index, label)| Self(label << 12 | bottom(index)))
    }

    /// The MPLS G-SIDs that carry these labels.
    pub fn pack(labels: &[u32]) -> Vec<Ipv6Addr> {
        let mut entries = vec![0u128; labels.len().div_ceil(4)];
        for (index, entry) in Self::stack(labels).enumerate() {
            entries[index / 4] |= u128::from(entry.0) << (96 - 32 * (index % 4));
        }
        entries.into_iter().map(Into::into).collect()
    }

    /// Those of an MPLS G-SID, up to the bottom of the stack.
    pub fn unpack(entry: Ipv6Addr) -> impl Iterator<Item = Self> {
        let all = [96, 64, 32, 0].map(|shift| Self((entry.to_bits() >> shift) as u32));
        let bottom = all.iter().position(|entry| entry.is_bottom());
        all.into_iter().take(bottom.map_or(all.len(), |index| index + 1))
    }

    pub fn label(self) -> u32 {
        self.0 >> 12
    }

    pub fn is_bottom(self) -> bool {
        self.0 & BOTTOM_OF_STACK != 0
    }

    pub fn ttl(self) -> u8 {
        self.0 as u8
    }

    pub fn with_label(self, label: u32) -> Self {
        Self(label << 12 | self.0 & 0xfff)
    }

    pub fn with_ttl(self, ttl: u8) -> Self {
        Self(self.0 & !0xff | u32::from(ttl))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ipv4Tunnel {
    pub source: SocketAddrV4,
    pub destination: SocketAddrV4,
    /// For VXLAN. Without one, the IPv6 packet follows the UDP header.
    pub vni: Option<u32>,
}

impl Ipv4Tunnel {
    /// Its IPv4 G-SID.
    pub fn pack(self) -> Ipv6Addr {
        let kind = self.vni.map_or(UDP << 28, |vni| VXLAN << 28 | u128::from(vni & 0xff_ffff));
        let [source, destination] = [self.source, self.destination]
            .map(|end| u128::from(end.port()) << 64 | u128::from(end.ip().to_bits()));
        let (ports, addresses) = (0xffff << 64, u128::from(u32::MAX));
        (kind << 96 | (source & ports) << 16 | (source & addresses) << 32 | destination).into()
    }

    /// `None` for a type that we do not know. Reserved bits are ignored.
    pub fn unpack(entry: Ipv6Addr) -> Option<Self> {
        let bits = entry.to_bits();
        let end = |port: u32, address: u32| {
            SocketAddrV4::new(Ipv4Addr::from_bits((bits >> address) as u32), (bits >> port) as u16)
        };
        let vni = match bits >> 124 {
            UDP => None,
            VXLAN => Some((bits >> 96) as u32 & 0xff_ffff),
            _ => return None,
        };
        Some(Self { source: end(80, 32), destination: end(64, 0), vni })
    }
}

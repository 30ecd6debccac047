//! The election of a segment's designated forwarder (RFC 7432 §8.5, RFC 8584).

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;

use crc::{CRC_32_ISO_HDLC, Crc};
use sidway_wire::{Attributes, DfElection, Esi, EvpnCommunity};

use super::Election;

static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

impl Election {
    pub(super) fn community(self) -> DfElection {
        let algorithm = match self {
            Self::Default => DfElection::MODULUS,
            Self::Hrw => DfElection::HRW,
        };
        DfElection { algorithm, capabilities: 0 }
    }

    /// Whether a segment route asks for the same. With no community, or with several, it asks for
    /// the default (RFC 8584 §2.2).
    pub(super) fn is_wanted_by(self, attributes: &Attributes) -> bool {
        let is_wish = |community: &_| matches!(community, EvpnCommunity::DfElection(_));
        let has_one = attributes.evpn_communities().filter(is_wish).count() == 1;
        attributes.df_election().filter(|_| has_one).unwrap_or_default() == self.community()
    }

    /// The designated forwarder for an Ethernet tag, and the PE that would take its place.
    pub(super) fn elect(self, esi: Esi, tag: u32, pes: &BTreeSet<IpAddr>) -> [Option<IpAddr>; 2] {
        let winner = |without: Option<IpAddr>| {
            let mut running = pes.iter().copied().filter(|pe| Some(*pe) != without);
            match self {
                Self::Default => running.nth((tag as usize).checked_rem(running.clone().count())?),
                Self::Hrw => running.min_by_key(|pe| Reverse(weight(tag, esi, *pe))),
            }
        };
        let designated = winner(None);
        [designated, winner(designated)]
    }
}

/// RFC 8584 §3.2. All of it is modulo 2^31, so the high bits may be dropped at any point.
fn weight(tag: u32, esi: Esi, pe: IpAddr) -> u32 {
    let scramble = |value: u32| value.wrapping_mul(1_103_515_245).wrapping_add(12_345);
    let address = match pe {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => address.to_bits() as u32,
    };
    let digest = CRC.checksum(&[&tag.to_be_bytes()[..], &esi.0].concat());
    scramble(scramble(address) ^ digest) & 0x7fff_ffff
}

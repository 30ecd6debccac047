//! ARP (RFC 826), and neighbour solicitations and advertisements (RFC 4861 §4), as one message.

use std::net::{IpAddr, Ipv6Addr};

use sidway_fib::Mac;

use super::{Ip, ethernet, field, ipv6, protocol};
use crate::DropReason;
use crate::checksum::Sum;
use crate::packet::with_parts;

/// Ethernet and IPv4 with their lengths, and the operation's high octet.
const ARP_HEAD: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
const ARP_LENGTH: usize = 28;
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;

const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const ND_LENGTH: usize = 24;
const ND_HOP_LIMIT: u8 = 255;
const SOURCE_MAC: u8 = 1;
const TARGET_MAC: u8 = 2;
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);

#[derive(Clone, Copy)]
pub(crate) struct Station {
    pub(crate) address: IpAddr,
    pub(crate) mac: Mac,
}

pub(crate) struct Message {
    pub(crate) is_request: bool,
    /// Who asks, or whom a reply is about. One who checks whether the target is free has no address.
    pub(crate) sender: Station,
    pub(crate) target: IpAddr,
    pub(crate) has_other_options: bool,
    flags: u8,
}

impl Message {
    pub(crate) fn arp(packet: &[u8]) -> Result<Self, DropReason> {
        if packet.len() < ARP_LENGTH || !packet.starts_with(&ARP_HEAD) {
            return Err(DropReason::Malformed);
        }
        Ok(Self {
            is_request: packet[7] == ARP_REQUEST,
            sender: Station { address: field::<4>(packet, 14).into(), mac: Mac(field(packet, 8)) },
            target: field::<4>(packet, 24).into(),
            has_other_options: false,
            flags: 0,
        })
    }

    /// `None` if the checked IP packet is neither a solicitation nor an advertisement.
    pub(crate) fn nd(packet: &[u8], from: Mac) -> Option<Result<Self, DropReason>> {
        let ip = Ip::checked(packet);
        (!ip.is_v4() && packet[ipv6::NEXT_HEADER] == protocol::ICMPV6).then_some(())?;
        let kind = packet.get(ipv6::LENGTH)?;
        matches!(*kind, SOLICITATION | ADVERTISEMENT)
            .then(|| Self::valid_nd(ip, &packet[ipv6::LENGTH..], from).ok_or(DropReason::Malformed))
    }

    /// RFC 4861 §7.1.
    fn valid_nd(ip: Ip<'_>, message: &[u8], mut mac: Mac) -> Option<Self> {
        let mut options = message.get(ND_LENGTH..)?;
        let valid = message[1] == 0
            && ip.hop_limit() == ND_HOP_LIMIT
            && ip.pseudo_header(protocol::ICMPV6, message.len()).verifies(message);
        let (is_request, target) = (message[0] == SOLICITATION, field::<16>(message, 8).into());
        let (wanted, address) =
            if is_request { (SOURCE_MAC, ip.source()) } else { (TARGET_MAC, target) };
        let mut has_other_options = false;
        while let [kind, units, ..] = *options {
            let option = options.split_off(..usize::from(units) * 8).filter(|_| units > 0)?;
            match kind == wanted {
                true => mac = Mac(field(option, 2)),
                false => has_other_options = true,
            }
        }
        let (sender, flags) = (Station { address, mac }, message[4]);
        valid.then_some(Self { is_request, sender, target, has_other_options, flags })
    }

    /// The valid message in an untagged frame.
    pub(crate) fn in_frame(header: ethernet::Header, payload: &[u8]) -> Option<Self> {
        match header.ether_type {
            ethernet::ARP => Self::arp(payload).ok(),
            ethernet::IPV6 => Self::nd(Ip::whole(payload).ok()?, header.source)?.ok(),
            _ => None,
        }
    }

    pub(crate) fn is_from_router(&self) -> bool {
        self.flags & ROUTER != 0
    }

    /// Whether a proxy may learn from it (RFC 9161 §3.2).
    pub(crate) fn binds(&self) -> bool {
        self.target.is_ipv4() || (!self.is_request && self.flags & OVERRIDE != 0)
    }
}

/// A frame that asks for the MAC of `target`. It goes to all who may have it, or only to `known`.
pub(crate) fn request(from: Station, target: IpAddr, known: Option<Mac>) -> Vec<u8> {
    match target {
        IpAddr::V4(_) => {
            let target = Station { address: target, mac: Mac::default() };
            arp(ARP_REQUEST, from, target, known.unwrap_or(Mac::BROADCAST))
        }
        IpAddr::V6(bits) => {
            let address = (SOLICITED_NODES | bits & Ipv6Addr::from_bits(0xff_ffff)).into();
            let to = Station { address, mac: known.unwrap_or(ethernet::group_mac(address)) };
            nd([SOLICITATION, 0, SOURCE_MAC], from, target, to)
        }
    }
}

pub(crate) fn reply(owner: Station, is_router: bool, to: Station) -> Vec<u8> {
    if owner.address.is_ipv4() {
        return arp(ARP_REPLY, owner, to, to.mac);
    }
    let all = ipv6::ALL_NODES.into();
    let (solicited, to) = match to.address.is_unspecified() {
        true => (0, Station { address: all, mac: ethernet::group_mac(all) }),
        false => (SOLICITED, to),
    };
    let flags = if is_router { ROUTER } else { 0 } | solicited | OVERRIDE;
    nd([ADVERTISEMENT, flags, TARGET_MAC], owner, owner.address, to)
}

fn arp(operation: u8, from: Station, target: Station, destination: Mac) -> Vec<u8> {
    let [sender, target] = [from, target].map(|s| [&s.mac.0, &Ip::octets(s.address)[..]].concat());
    with_parts(&[&ARP_HEAD, &[operation], &sender, &target], |packet| {
        ethernet::Header { destination, source: from.mac, ether_type: ethernet::ARP }.push(packet);
        packet.to_vec()
    })
}

fn nd([kind, flags, option]: [u8; 3], from: Station, target: IpAddr, to: Station) -> Vec<u8> {
    let head = [kind, 0, 0, 0, flags, 0, 0, 0];
    with_parts(&[&head, &Ip::octets(target), &[option, 1], &from.mac.0], |packet| {
        Sum::pseudo_header(from.address, to.address, protocol::ICMPV6, packet.len())
            .fill(packet, 2);
        ipv6::Header::plain(from.address, to.address, protocol::ICMPV6, ND_HOP_LIMIT).push(packet);
        ethernet::Header { destination: to.mac, source: from.mac, ether_type: ethernet::IPV6 }
            .push(packet);
        packet.to_vec()
    })
}

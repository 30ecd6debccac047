//! ARP (RFC 826), and neighbour solicitations and advertisements (RFC 4861 §7).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use sidway_fib::{InterfaceId, Mac};

use crate::forward::{Adjacency, Pass};
use crate::header::{Ip, ethernet, field, ipv6, protocol};
use crate::packet::with_parts;
use crate::tables::Port;
use crate::{DropReason, Sink};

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
const ROUTER_OVERRIDE: u8 = 0xa0;
const SOLICITED: u8 = 0x40;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);

/// The far end of a message that we send.
struct Station<A>(A, Mac);

impl<S: Sink> Pass<'_, S> {
    pub(crate) fn solicit(&mut self, to: Adjacency<'_>) {
        let Adjacency { interface, port, address } = to;
        match (address, port.address_for(address)) {
            (IpAddr::V4(target), own) => {
                let own = if let Some(IpAddr::V4(own)) = own { own } else { Ipv4Addr::UNSPECIFIED };
                self.send_arp(
                    interface,
                    port,
                    ARP_REQUEST,
                    own,
                    Station(target, ethernet::BROADCAST),
                );
            }
            (IpAddr::V6(target), own) => {
                let own = match own {
                    Some(IpAddr::V6(own)) if !target.is_unicast_link_local() => own,
                    _ => port.link_local(),
                };
                let group = SOLICITED_NODES | target & Ipv6Addr::from_bits(0xff_ffff);
                self.send_nd(interface, port, [SOLICITATION, 0], own, target, multicast(group));
            }
        }
    }

    pub(crate) fn arp(&mut self, interface: InterfaceId, port: &Port, packet: &[u8]) {
        if packet.len() < ARP_LENGTH || !packet.starts_with(&ARP_HEAD) {
            return self.drop(DropReason::Malformed);
        }
        let (mac, sender) = (Mac(field(packet, 8)), Ipv4Addr::from(field::<4>(packet, 14)));
        let target = Ipv4Addr::from(field::<4>(packet, 24));
        let wants_us = port.owns(target.into());
        if !sender.is_unspecified() {
            self.learn(interface, port, sender.into(), mac, wants_us);
        }
        if wants_us && packet[7] == ARP_REQUEST && !port.shared {
            self.send_arp(interface, port, ARP_REPLY, target, Station(sender, mac));
        }
    }

    /// Handles an ICMPv6 packet if it is a solicitation or advertisement, and says whether it was.
    pub(crate) fn neighbor_discovery(
        &mut self,
        interface: InterfaceId,
        port: &Port,
        sender: Mac,
        packet: &[u8],
    ) -> bool {
        let (ip, message) = (Ip::checked(packet), &packet[ipv6::LENGTH..]);
        let Some(&kind @ (SOLICITATION | ADVERTISEMENT)) = message.first() else { return false };
        // RFC 4861 §7.1.
        let valid = message.len() >= ND_LENGTH
            && message[1] == 0
            && ip.hop_limit() == ND_HOP_LIMIT
            && ip.pseudo_header(protocol::ICMPV6, message.len()).verifies(message);
        let wanted = if kind == SOLICITATION { SOURCE_MAC } else { TARGET_MAC };
        let Some(mac) = valid.then(|| mac_option(&message[ND_LENGTH..], wanted, sender)).flatten()
        else {
            self.drop(DropReason::Malformed);
            return true;
        };
        let source = Ipv6Addr::from(field::<16>(packet, ipv6::SOURCE));
        let target = Ipv6Addr::from(field::<16>(message, 8));
        if kind == ADVERTISEMENT {
            self.learn(interface, port, target.into(), mac, false);
        } else if port.owns(target.into()) {
            // With no source, someone is checking whether our address is free.
            let (flags, to) = match source.is_unspecified() {
                true => (ROUTER_OVERRIDE, multicast(ALL_NODES)),
                false => {
                    self.learn(interface, port, source.into(), mac, true);
                    (ROUTER_OVERRIDE | SOLICITED, Station(source, mac))
                }
            };
            if !port.shared {
                self.send_nd(interface, port, [ADVERTISEMENT, flags], target, target, to);
            }
        }
        true
    }

    fn send_arp(
        &mut self,
        interface: InterfaceId,
        port: &Port,
        operation: u8,
        own: Ipv4Addr,
        to: Station<Ipv4Addr>,
    ) {
        let target_mac = if operation == ARP_REPLY { to.1 } else { Mac::default() };
        let parts = [
            &ARP_HEAD[..],
            &[operation],
            &port.mac().0,
            &own.octets(),
            &target_mac.0,
            &to.0.octets(),
        ];
        with_parts(&parts, |packet| self.transmit(interface, port, to.1, ethernet::ARP, packet));
    }

    fn send_nd(
        &mut self,
        interface: InterfaceId,
        port: &Port,
        [kind, flags]: [u8; 2],
        own: Ipv6Addr,
        target: Ipv6Addr,
        to: Station<Ipv6Addr>,
    ) {
        let option = if kind == SOLICITATION { SOURCE_MAC } else { TARGET_MAC };
        with_parts(
            &[&[kind, 0, 0, 0, flags, 0, 0, 0], &target.octets(), &[option, 1], &port.mac().0],
            |packet| {
                self.wrap_icmp(own.into(), to.0.into(), ND_HOP_LIMIT, packet);
                self.transmit(interface, port, to.1, ethernet::IPV6, packet);
            },
        );
    }
}

/// RFC 2464 §7.
fn multicast(group: Ipv6Addr) -> Station<Ipv6Addr> {
    let [.., a, b, c, d] = group.octets();
    Station(group, Mac([0x33, 0x33, a, b, c, d]))
}

/// The MAC in the option of type `wanted`, or else `sender`. `None` if an option is malformed.
fn mac_option(mut options: &[u8], wanted: u8, sender: Mac) -> Option<Mac> {
    let mut mac = sender;
    while let [kind, units, ..] = *options {
        let option = options.split_off(..usize::from(units) * 8).filter(|_| units > 0)?;
        if kind == wanted {
            mac = Mac(field(option, 2));
        }
    }
    Some(mac)
}

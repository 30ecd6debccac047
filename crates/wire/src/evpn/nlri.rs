//! The EVPN NLRI, to and from octets (RFC 7432 §7, RFC 9136 §3.1, RFC 9251 §9).

use std::net::IpAddr;

use bytes::BufMut;
use ipnet::IpNet;
use nom::Parser;
use nom::combinator::opt;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u32};

use super::{Esi, EvpnFields, EvpnKey, EvpnKind, GroupMembership, Mac, MembershipFlags};
use crate::parse::{INVALID, Parsed, ipv4, ipv6, octets, whole};
use crate::{Label, Route, RouteDistinguisher};

/// A path identifier, and type 8 with three IPv6 addresses.
pub(crate) const LONGEST_EVPN_ROUTE: usize = 4 + 2 + 8 + 10 + 4 + 3 * 17 + 6;

const MAC_BITS: u8 = 48;
/// Where type 2 has its MAC Address Length: after the RD, the ESI and the tag.
const MAC_LENGTH_AT: usize = 8 + 10 + 4;
/// The two lengths of type 5, which alone tell its IP version.
const IPV4_PREFIX_ROUTE: usize = 34;
const IPV6_PREFIX_ROUTE: usize = 58;

/// What one NLRI turns out to be.
pub(crate) enum Entry {
    Route(Route),
    /// What follows the key has a wrong length. That is enough for a withdrawal.
    KeyOnly(Route),
    /// Of this route type, and no route that we could hold.
    Unknown(u8),
}

impl Entry {
    /// Fails if the key of a known type cannot be read (RFC 9251 §9.7).
    pub(crate) fn parse(input: &[u8], path_id: u32) -> Parsed<'_, Self> {
        let (input, (route_type, value)) = (be_u8, length_data(be_u8)).parse_complete(input)?;
        // RFC 7606 §5.4, and RFC 9135 §9.1.1 for a MAC address of another length.
        let odd_mac = route_type == 2 && value.get(MAC_LENGTH_AT).is_some_and(|n| *n != MAC_BITS);
        if odd_mac || !(1..=8).contains(&route_type) {
            return Ok((input, Self::Unknown(route_type)));
        }
        let (rest, (key, esi)) = key(route_type, value)?;
        let (entry, (label, fields)): (fn(_) -> _, _) = match after_key(&key.kind, rest) {
            Some(found) => (Self::Route, found),
            None => (Self::KeyOnly, Default::default()),
        };
        let route = Route::evpn(key, EvpnFields { esi, ..fields });
        Ok((input, entry(Route { label, path_id, ..route })))
    }
}

/// With the ESI that types 2 and 5 have in the midst of their key, but not as a part of it.
fn key(route_type: u8, value: &[u8]) -> Parsed<'_, (EvpnKey, Esi)> {
    let (input, rd) = octets.map(RouteDistinguisher).parse(value)?;
    let (input, esi) = match route_type {
        3 | 6 => (input, Esi::ZERO),
        _ => octets.map(Esi).parse(input)?,
    };
    let (input, kind) = match route_type {
        1 => be_u32.map(|tag| EvpnKind::AutoDiscovery { esi, tag }).parse(input),
        2 => (be_u32, be_u8, octets, optional_address)
            .map(|(tag, _, mac, ip)| EvpnKind::MacIp { tag, mac: Mac(mac), ip })
            .parse(input),
        3 => (be_u32, address)
            .map(|(tag, originator)| EvpnKind::InclusiveMulticast { tag, originator })
            .parse(input),
        4 => address.map(|originator| EvpnKind::Segment { esi, originator }).parse(input),
        5 => (be_u32, |input| prefix(input, value.len()))
            .map(|(tag, prefix)| EvpnKind::Prefix { tag, prefix })
            .parse(input),
        6 => membership.map(EvpnKind::SelectiveMulticast).parse(input),
        7 => membership.map(|membership| EvpnKind::ReportSynch(esi, membership)).parse(input),
        _ => membership.map(|membership| EvpnKind::LeaveSynch(esi, membership)).parse(input),
    }?;
    let beside = if kind.esi().is_none() { esi } else { Esi::ZERO };
    Ok((input, (EvpnKey { rd, kind }, beside)))
}

fn after_key(kind: &EvpnKind, input: &[u8]) -> Option<(Label, EvpnFields)> {
    let (label, flags) = (|| octets.map(Label), || be_u8.map(MembershipFlags));
    let (no_label, none) = (Label::default(), EvpnFields::default());
    Some(match kind {
        EvpnKind::AutoDiscovery { .. } => (whole(input, label())?, none),
        EvpnKind::MacIp { .. } => {
            let (label, label2) = whole(input, (label(), opt(label())))?;
            (label, EvpnFields { label2, ..none })
        }
        EvpnKind::InclusiveMulticast { .. } | EvpnKind::Segment { .. } => {
            input.is_empty().then_some((no_label, none))?
        }
        EvpnKind::Prefix { prefix, .. } => {
            let gateway = |input| address_of(input, prefix.max_prefix_len());
            let (gateway, label) = whole(input, (gateway, label()))?;
            (label, EvpnFields { gateway: Some(gateway).filter(|g| !g.is_unspecified()), ..none })
        }
        EvpnKind::SelectiveMulticast(_) | EvpnKind::ReportSynch(..) => {
            (no_label, EvpnFields { flags: whole(input, flags())?, ..none })
        }
        EvpnKind::LeaveSynch(..) => {
            let (reserved, max_response_time, flags) = whole(input, (octets, be_u8, flags()))?;
            (no_label, EvpnFields { reserved, max_response_time, flags, ..none })
        }
    })
}

fn address_of(input: &[u8], bits: u8) -> Parsed<'_, IpAddr> {
    match bits {
        32 => ipv4.map(IpAddr::V4).parse(input),
        128 => ipv6.map(IpAddr::V6).parse(input),
        _ => Err(INVALID),
    }
}

/// An address after its length in bits.
fn address(input: &[u8]) -> Parsed<'_, IpAddr> {
    let (input, bits) = be_u8(input)?;
    address_of(input, bits)
}

fn optional_address(input: &[u8]) -> Parsed<'_, Option<IpAddr>> {
    match input {
        [0, rest @ ..] => Ok((rest, None)),
        _ => address.map(Some).parse(input),
    }
}

fn prefix(input: &[u8], route_length: usize) -> Parsed<'_, IpNet> {
    let (input, length) = be_u8(input)?;
    let (input, address) = match route_length {
        IPV4_PREFIX_ROUTE => address_of(input, 32)?,
        IPV6_PREFIX_ROUTE => address_of(input, 128)?,
        _ => return Err(INVALID),
    };
    Ok((input, IpNet::new(address, length).map_err(|_| INVALID)?.trunc()))
}

fn membership(input: &[u8]) -> Parsed<'_, GroupMembership> {
    (be_u32, optional_address, optional_address, address)
        .map(|(tag, source, group, originator)| GroupMembership { tag, source, group, originator })
        .parse(input)
}

impl EvpnKey {
    pub(crate) fn encode(&self, label: Label, fields: EvpnFields, out: &mut Vec<u8>) {
        let (kind, start) = (self.kind, out.len());
        out.put_slice(&[kind.route_type(), 0]);
        out.put_slice(&self.rd.0);
        if let Some(esi) = self.esi(fields) {
            out.put_slice(&esi.0);
        }
        if let Some(tag) = kind.tag() {
            out.put_u32(tag);
        }
        match kind {
            EvpnKind::AutoDiscovery { .. } => out.put_slice(&label.0),
            EvpnKind::MacIp { mac, ip, .. } => {
                out.put_u8(MAC_BITS);
                out.put_slice(&mac.0);
                put_with_length(ip, out);
                out.put_slice(&label.0);
                out.extend(fields.label2.iter().flat_map(|label| label.0));
            }
            EvpnKind::InclusiveMulticast { originator, .. }
            | EvpnKind::Segment { originator, .. } => put_with_length(Some(originator), out),
            EvpnKind::Prefix { prefix, .. } => {
                out.put_u8(prefix.prefix_len());
                put_address(prefix.addr(), out);
                match fields.gateway.filter(|g| g.is_ipv4() == prefix.addr().is_ipv4()) {
                    Some(gateway) => put_address(gateway, out),
                    None => out.put_bytes(0, usize::from(prefix.max_prefix_len() / 8)),
                }
                out.put_slice(&label.0);
            }
            EvpnKind::SelectiveMulticast(membership)
            | EvpnKind::ReportSynch(_, membership)
            | EvpnKind::LeaveSynch(_, membership) => {
                for address in [membership.source, membership.group, Some(membership.originator)] {
                    put_with_length(address, out);
                }
                if let EvpnKind::LeaveSynch(..) = kind {
                    out.put_slice(&fields.reserved);
                    out.put_u8(fields.max_response_time);
                }
                out.put_u8(fields.flags.0);
            }
        }
        out[start + 1] = (out.len() - start - 2) as u8;
    }

    /// The route's ESI, be it in the key or beside it. Types 3 and 6 have none.
    pub fn esi(&self, fields: EvpnFields) -> Option<Esi> {
        match self.kind {
            EvpnKind::MacIp { .. } | EvpnKind::Prefix { .. } => Some(fields.esi),
            kind => kind.esi(),
        }
    }
}

fn put_address(address: IpAddr, out: &mut Vec<u8>) {
    match address {
        IpAddr::V4(address) => out.put_slice(&address.octets()),
        IpAddr::V6(address) => out.put_slice(&address.octets()),
    }
}

fn put_with_length(address: Option<IpAddr>, out: &mut Vec<u8>) {
    out.put_u8(address.map_or(0, |address| IpNet::from(address).prefix_len()));
    address.into_iter().for_each(|address| put_address(address, out));
}

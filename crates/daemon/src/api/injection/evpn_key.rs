//! The key of an injected EVPN route.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use sidway_api::v1::{EvpnRouteKey, EvpnRouteType, RouteKey};
use sidway_wire::{Esi, EvpnKey, EvpnKind, GroupMembership, Mac};

use super::{Fault, fault, field, named_vrf};

pub(super) const AN_ESI: &str = "an ESI of ten octets, as in 00:11:22:33:44:55:66:77:88:99";
pub(super) const A_MAC: &str = "a MAC address, as in 02:00:00:00:00:01";
const AN_ADDRESS: &str = "an IP address";

pub(super) fn read(outer: &RouteKey, key: &EvpnRouteKey) -> Result<EvpnKey, Fault> {
    let others = [&outer.prefix, &outer.membership, &outer.policy];
    if others.iter().any(|text| !text.is_empty())
        || outer.distinguisher != 0
        || named_vrf(&outer.vrf).is_some()
    {
        return fault("evpn", "it goes with no prefix, membership, policy or vrf");
    }
    let rd = required("rd", &outer.rd, "a route distinguisher")?;
    let kind = kind(key)?;
    let is_mac_ip = matches!(kind, EvpnKind::MacIp { .. });
    let is_prefix = matches!(kind, EvpnKind::Prefix { .. });
    if !key.esi.is_empty() && (is_mac_ip || is_prefix) {
        return fault("evpn.esi", "it is not in this type's key; give it in the route's own evpn");
    }
    only_where_they_belong(
        &kind,
        &[
            ("evpn.esi", !key.esi.is_empty(), kind.esi().is_some()),
            ("evpn.ethernet_tag", key.ethernet_tag != 0, kind.tag().is_some()),
            ("evpn.mac", !key.mac.is_empty(), is_mac_ip),
            ("evpn.ip", !key.ip.is_empty(), is_mac_ip),
            ("evpn.prefix", !key.prefix.is_empty(), is_prefix),
            ("evpn.originator", !key.originator.is_empty(), kind.originator().is_some()),
            ("evpn.source", !key.source.is_empty(), kind.membership().is_some()),
            ("evpn.group", !key.group.is_empty(), kind.membership().is_some()),
        ],
    )?;
    Ok(EvpnKey { rd, kind })
}

/// Each row has a field's name, whether it is given, and whether the type has it.
pub(super) fn only_where_they_belong(
    kind: &EvpnKind,
    rows: &[(&'static str, bool, bool)],
) -> Result<(), Fault> {
    match rows.iter().find(|(_, given, belongs)| *given && !belongs) {
        Some((name, ..)) => fault(name, format!("a route of type {} has none", described(kind))),
        None => Ok(()),
    }
}

pub(super) fn described(kind: &EvpnKind) -> String {
    let scope = if kind.is_per_segment() { ", per ES" } else { "" };
    format!("{} ({}{scope})", kind.route_type(), kind.name())
}

fn required<T: FromStr>(name: &'static str, text: &str, wanted: &str) -> Result<T, Fault> {
    field(name, text, wanted)?.ok_or_else(|| (name, "it is missing".to_owned()))
}

fn kind(key: &EvpnRouteKey) -> Result<EvpnKind, Fault> {
    let tag = key.ethernet_tag;
    Ok(match EvpnRouteType::try_from(key.route_type).unwrap_or_default() {
        EvpnRouteType::Unspecified => return fault("evpn.route_type", "it must be from 1 to 8"),
        EvpnRouteType::AutoDiscovery if tag == EvpnKind::PER_SEGMENT => {
            EvpnKind::AutoDiscovery { esi: segment(key)?, tag }
        }
        EvpnRouteType::AutoDiscovery => {
            let esi = field("evpn.esi", &key.esi, AN_ESI)?.unwrap_or_default();
            EvpnKind::AutoDiscovery { esi, tag }
        }
        EvpnRouteType::MacIp => {
            let mac: Mac = required("evpn.mac", &key.mac, A_MAC)?;
            if mac.is_group() {
                return fault("evpn.mac", format!("{mac} is a group address"));
            }
            EvpnKind::MacIp { tag, mac, ip: host("evpn.ip", &key.ip)? }
        }
        EvpnRouteType::InclusiveMulticast => {
            EvpnKind::InclusiveMulticast { tag, originator: originator(key)? }
        }
        EvpnRouteType::Segment => {
            EvpnKind::Segment { esi: segment(key)?, originator: originator(key)? }
        }
        EvpnRouteType::Prefix => {
            let prefix: IpNet = required("evpn.prefix", &key.prefix, "a prefix")?;
            if prefix != prefix.trunc() {
                return fault("evpn.prefix", format!("{prefix} has bits set beyond its length"));
            }
            EvpnKind::Prefix { tag, prefix }
        }
        EvpnRouteType::SelectiveMulticast => EvpnKind::SelectiveMulticast(membership(key)?),
        EvpnRouteType::ReportSynch => EvpnKind::ReportSynch(segment(key)?, membership(key)?),
        EvpnRouteType::LeaveSynch => EvpnKind::LeaveSynch(segment(key)?, membership(key)?),
    })
}

fn segment(key: &EvpnRouteKey) -> Result<Esi, Fault> {
    match required("evpn.esi", &key.esi, AN_ESI)? {
        Esi::ZERO | Esi::MAX => fault("evpn.esi", "all zeros and all ones name no segment"),
        esi => Ok(esi),
    }
}

pub(super) fn host(name: &'static str, text: &str) -> Result<Option<IpAddr>, Fault> {
    match field::<IpAddr>(name, text, AN_ADDRESS)? {
        Some(address) if address.is_unspecified() || address.is_multicast() => {
            fault(name, format!("{address} is not a host's address"))
        }
        address => Ok(address),
    }
}

fn originator(key: &EvpnRouteKey) -> Result<IpAddr, Fault> {
    host("evpn.originator", &key.originator)?.ok_or(("evpn.originator", "it is missing".to_owned()))
}

fn membership(key: &EvpnRouteKey) -> Result<GroupMembership, Fault> {
    let group: Option<IpAddr> = field("evpn.group", &key.group, AN_ADDRESS)?;
    let source = host("evpn.source", &key.source)?;
    if let Some(group) = group.filter(|group| !group.is_multicast()) {
        return fault("evpn.group", format!("{group} is not a multicast address"));
    }
    if source.is_some_and(|source| group.is_none_or(|group| group.is_ipv4() != source.is_ipv4())) {
        return fault("evpn.source", "it needs a group of its IP version");
    }
    Ok(GroupMembership { tag: key.ethernet_tag, source, group, originator: originator(key)? })
}

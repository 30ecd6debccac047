//! The parts of an EVPN route, as the API lists them.

use sidway_api::v1;
use sidway_wire::{DfElection, EvpnKind, EvpnPath, MembershipFlags};

fn text(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

pub(super) fn key(kind: &EvpnKind) -> Box<v1::EvpnRouteKey> {
    let (mac, ip, prefix) = match *kind {
        EvpnKind::MacIp { mac, ip, .. } => (Some(mac), ip, None),
        _ => (None, None, kind.prefix()),
    };
    Box::new(v1::EvpnRouteKey {
        route_type: kind.route_type().into(),
        esi: text(kind.esi().filter(|esi| !esi.is_zero())),
        ethernet_tag: kind.tag().unwrap_or(0),
        mac: text(mac),
        ip: text(ip),
        prefix: text(prefix),
        originator: text(kind.originator()),
        source: text(kind.membership().and_then(|membership| membership.source)),
        group: text(kind.membership().and_then(|membership| membership.group)),
    })
}

pub(super) fn attributes(path: &EvpnPath<'_>) -> Box<v1::EvpnRouteAttributes> {
    let EvpnPath { fields, attributes, .. } = *path;
    let proxies = attributes.multicast_flags().unwrap_or_default();
    Box::new(v1::EvpnRouteAttributes {
        esi: text(Some(fields.esi).filter(|esi| !esi.is_zero())),
        gateway: text(fields.gateway),
        versions: fields.flags.versions().map(u32::from).collect(),
        exclude: fields.flags.contains(MembershipFlags::EXCLUDE),
        max_response_time: fields.max_response_time.into(),
        tunnel_endpoint: text(attributes.pmsi.as_ref().and_then(|pmsi| pmsi.endpoint())),
        mac_mobility: attributes.mac_mobility().map(|mobility| v1::MacMobilityCommunity {
            sequence: mobility.sequence,
            sticky: mobility.sticky,
        }),
        single_active: attributes.esi_label().map(|community| community.single_active),
        router_mac: text(attributes.router_mac()),
        default_gateway: attributes.is_default_gateway(),
        layer2: attributes.layer2().map(|layer2| v1::Layer2Community {
            mtu: layer2.mtu.into(),
            primary: layer2.primary,
            backup: layer2.backup,
            control_word: layer2.control_word,
        }),
        df_election: attributes.df_election().map(|election| v1::DfElectionCommunity {
            algorithm: election.algorithm.into(),
            ac_influenced: election.capabilities & DfElection::AC_DF != 0,
        }),
        arp_nd: attributes.arp_nd().map(|flags| v1::ArpNdCommunity {
            router: flags.router,
            overrides: flags.overrides,
            immutable: flags.immutable,
        }),
        igmp_proxy: proxies.igmp_proxy,
        mld_proxy: proxies.mld_proxy,
        evi_target: text(attributes.evi_target()),
    })
}

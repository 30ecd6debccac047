//! What an injected EVPN route has beside its key.

use sidway_api::v1::{EvpnRouteAttributes, InjectedRoute};
use sidway_wire::{
    ArpNd, Attributes, Behavior, DfElection, EsiLabel, EvpnCommunity, EvpnFields, EvpnKind, Family,
    InvalidEvpn, Label, Layer, Layer2Attributes, MacMobility, MembershipFlags, MulticastFlags,
    PmsiTunnel, Route, RouteTarget, ServiceSid,
};

use super::evpn_key::{A_MAC, AN_ESI, described, host, only_where_they_belong};
use super::service::{GivenSid, l3_sid, mpls_label};
use super::{Fault, fault, field};

/// Completes a route that has only its key, and its attributes.
pub(super) fn complete(
    given: &InjectedRoute,
    kind: EvpnKind,
    route: &mut Route,
    attributes: &mut Attributes,
) -> Result<(), Fault> {
    let none = EvpnRouteAttributes::default();
    let evpn = given.evpn.as_deref().unwrap_or(&none);
    let [has_l2, has_l3] = Layer::BOTH.map(|layer| !GivenSid::of(given, layer).is_empty());
    let (number, is_multicast) = (kind.route_type(), kind.membership().is_some());
    only_where_they_belong(
        &kind,
        &[
            ("l2_sid", has_l2, kind.takes_sid(Layer::L2)),
            ("sid", has_l3, kind.takes_sid(Layer::L3)),
            ("label", given.label.is_some(), kind.has_label() || number == 3),
            ("evpn.gateway", !evpn.gateway.is_empty(), number == 5),
            ("evpn.versions", !evpn.versions.is_empty(), is_multicast),
            ("evpn.exclude", evpn.exclude, is_multicast),
            ("evpn.max_response_time", evpn.max_response_time != 0, number == 8),
            ("evpn.tunnel_endpoint", !evpn.tunnel_endpoint.is_empty(), number == 3),
        ],
    )?;
    if given.label.is_some() && (has_l2 || has_l3) {
        return fault("label", "it is only for a route without a SID");
    }
    route.evpn = Some(Box::new(fields(evpn, &kind)?));
    communities(evpn, &kind, attributes)?;
    let label = given.label.map(mpls_label).transpose()?.unwrap_or_default();
    match kind {
        EvpnKind::InclusiveMulticast { originator, .. } => {
            let endpoint = host("evpn.tunnel_endpoint", &evpn.tunnel_endpoint)?;
            let tunnel = PmsiTunnel::ingress_replication(endpoint.unwrap_or(originator));
            attributes.pmsi = Some(Box::new(PmsiTunnel { label, ..tunnel }));
        }
        // RFC 7432 §8.2.1.
        _ if kind.is_per_segment() => {
            let single_active = evpn.single_active();
            attributes.set_evpn(EvpnCommunity::EsiLabel(EsiLabel { single_active, label }));
        }
        _ => route.label = label,
    }
    let (l2, l3) = (l2_sid(given, &kind)?, routed_sid(given, &kind)?);
    route.set_evpn_sids(attributes, l2, l3).or_else(|invalid| fault("sid", invalid))?;
    match route.evpn_path(attributes).map_or(Ok(()), |path| path.check()) {
        Ok(()) => Ok(()),
        Err(invalid @ InvalidEvpn::TwoOverlayIndexes) => fault("evpn.gateway", invalid),
        Err(invalid @ InvalidEvpn::LeadsNowhere) => fault("sid", invalid),
        Err(invalid @ InvalidEvpn::GroupRouterMac) => fault("evpn.router_mac", invalid),
        Err(InvalidEvpn::WrongVersions) => {
            let cause = "give 2 or 3 for IGMP and 1 or 2 for MLD; a source needs the later one";
            fault("evpn.versions", cause)
        }
    }
}

fn within<T: TryFrom<u32>>(name: &'static str, value: u32, most: u32) -> Result<T, Fault> {
    let fitting = T::try_from(value).ok().filter(|_| value <= most);
    fitting.ok_or_else(|| (name, format!("{value} is not from 0 to {most}")))
}

fn fields(evpn: &EvpnRouteAttributes, kind: &EvpnKind) -> Result<EvpnFields, Fault> {
    let esi = field("evpn.esi", &evpn.esi, AN_ESI)?;
    if esi.is_some() && !matches!(kind, EvpnKind::MacIp { .. } | EvpnKind::Prefix { .. }) {
        return fault("evpn.esi", "only types 2 and 5 have one outside their key");
    }
    let gateway = host("evpn.gateway", &evpn.gateway)?;
    if gateway.zip(kind.prefix()).is_some_and(|(a, b)| a.is_ipv4() != b.addr().is_ipv4()) {
        return fault("evpn.gateway", "it must be of the prefix's IP version");
    }
    let mut flags = if evpn.exclude { MembershipFlags::EXCLUDE } else { Default::default() };
    for version in &evpn.versions {
        flags = flags
            | match version {
                1 => MembershipFlags::V1,
                2 => MembershipFlags::V2,
                3 => MembershipFlags::V3,
                _ => return fault("evpn.versions", format!("{version} is not from 1 to 3")),
            };
    }
    let max_response_time = within("evpn.max_response_time", evpn.max_response_time, 255)?;
    let esi = esi.unwrap_or_default();
    Ok(EvpnFields { esi, gateway, flags, max_response_time, ..EvpnFields::default() })
}

fn communities(
    evpn: &EvpnRouteAttributes,
    kind: &EvpnKind,
    attributes: &mut Attributes,
) -> Result<(), Fault> {
    // RFC 7432 §8.1.1, RFC 9251 §9.2.1 and §9.3.1.
    if let EvpnKind::Segment { esi, .. }
    | EvpnKind::ReportSynch(esi, _)
    | EvpnKind::LeaveSynch(esi, _) = kind
        && !attributes.route_targets().any(RouteTarget::is_es_import)
    {
        attributes.extended_communities.push(esi.import_target().into());
    }
    let mut add = |community| attributes.set_evpn(community);
    match field::<RouteTarget>("evpn.evi_target", &evpn.evi_target, "a route target")? {
        Some(target) if target.is_es_import() => {
            return fault("evpn.evi_target", "an ES-Import target names no EVI");
        }
        Some(target) => add(EvpnCommunity::EviTarget(target)),
        None if matches!(kind, EvpnKind::ReportSynch(..) | EvpnKind::LeaveSynch(..)) => {
            return fault("evpn.evi_target", "types 7 and 8 need the route target of their EVI");
        }
        None => {}
    }
    if let Some(given) = evpn.mac_mobility {
        let (sticky, sequence) = (given.sticky, given.sequence);
        add(EvpnCommunity::MacMobility(MacMobility { sticky, sequence }));
    }
    if let Some(single_active) = evpn.single_active {
        add(EvpnCommunity::EsiLabel(EsiLabel { single_active, label: Label::default() }));
    }
    if let Some(mac) = field("evpn.router_mac", &evpn.router_mac, A_MAC)? {
        add(EvpnCommunity::RouterMac(mac));
    }
    if evpn.default_gateway {
        add(EvpnCommunity::DefaultGateway);
    }
    if let Some(given) = evpn.layer2 {
        let mtu = within("evpn.layer2.mtu", given.mtu, u16::MAX.into())?;
        let (primary, backup, control_word) = (given.primary, given.backup, given.control_word);
        add(EvpnCommunity::Layer2(Layer2Attributes { primary, backup, control_word, mtu }));
    }
    if let Some(given) = evpn.df_election {
        let algorithm = within("evpn.df_election.algorithm", given.algorithm, 31)?;
        let capabilities = if given.ac_influenced { DfElection::AC_DF } else { 0 };
        add(EvpnCommunity::DfElection(DfElection { algorithm, capabilities }));
    }
    if let Some(given) = evpn.arp_nd {
        let (router, overrides, immutable) = (given.router, given.overrides, given.immutable);
        add(EvpnCommunity::ArpNd(ArpNd { router, overrides, immutable }));
    }
    if evpn.igmp_proxy || evpn.mld_proxy {
        let (igmp_proxy, mld_proxy) = (evpn.igmp_proxy, evpn.mld_proxy);
        add(EvpnCommunity::MulticastFlags(MulticastFlags { igmp_proxy, mld_proxy }));
    }
    Ok(())
}

fn l2_sid(route: &InjectedRoute, kind: &EvpnKind) -> Result<Option<ServiceSid>, Fault> {
    let given = GivenSid::of(route, Layer::L2);
    let whole = match kind {
        // Its SID is no more than an argument.
        _ if kind.is_per_segment() => given.read(Behavior::END_DT2M)?,
        EvpnKind::AutoDiscovery { .. } => given.read_unicast(Behavior::END_DX2)?,
        EvpnKind::MacIp { .. } => given.read_unicast(Behavior::END_DT2U)?,
        EvpnKind::InclusiveMulticast { .. } => given.read_unicast(Behavior::END_DT2M)?,
        _ => return Ok(None),
    };
    let has_argument = |whole: ServiceSid| whole.argument().is_some_and(|a| a.value != 0);
    match whole {
        None if kind.is_per_segment() || route.label.is_some() => Ok(None),
        None => {
            fault("l2_sid", format!("a route of type {} needs one, or a label", described(kind)))
        }
        // RFC 9819 §2 and §3.2.
        Some(whole) if whole.behavior.floods() && whole.structure.is_none() => {
            fault("l2_structure", format!("{} needs one", whole.behavior))
        }
        Some(whole) if kind.route_type() == 3 && has_argument(whole) => {
            fault("l2_sid", "its argument must be zero; a per-ES route carries that")
        }
        Some(whole) => transposable(whole, kind, &given).map(Some),
    }
}

fn routed_sid(route: &InjectedRoute, kind: &EvpnKind) -> Result<Option<ServiceSid>, Fault> {
    let given = GivenSid::of(route, Layer::L3);
    let whole = match kind.prefix() {
        Some(prefix) => l3_sid(route, prefix.addr().is_ipv4())?,
        None if given.is_empty() => None,
        None => return fault("sid", "an L3 SID needs key.evpn.ip; the L2 SID is l2_sid"),
    };
    whole.map(|whole| transposable(whole, kind, &given)).transpose()
}

/// RFC 9252 §6 lets a route transpose only function bits, and a per-ES route only argument bits.
fn transposable(
    whole: ServiceSid,
    kind: &EvpnKind,
    given: &GivenSid<'_>,
) -> Result<ServiceSid, Fault> {
    let name = given.names.structure;
    whole.transpose(Family::Evpn.label_bits()).or_else(|invalid| fault(name, invalid))?;
    let Some(structure) = whole.structure else { return Ok(whole) };
    let (part, bits) = match kind.is_per_segment() {
        true => ("argument", structure.argument),
        false => ("function", structure.function),
    };
    match structure.transposition_length {
        length if length > bits => {
            fault(name, format!("{length} bits are transposed, but the {part} has {bits}"))
        }
        _ => Ok(whole),
    }
}

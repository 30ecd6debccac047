//! `show routes`.

use std::io::{self, Write};
use std::net::IpAddr;

use ipnet::IpNet;
use sidway_api::v1::{EvpnRouteType, ListRoutesRequest, Route, RouteView, SidStructure};
use sidway_api::word;
use sidway_daemon::document::printable;

use super::table_name;
use crate::table::{cell, fields, table};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Only this prefix or, for an address, the prefixes that contain it
    #[arg(long)]
    prefix: Option<String>,
    /// Also the prefixes inside --prefix
    #[arg(long, requires = "prefix")]
    longer: bool,
    /// Only this VRF, or "global"
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
    /// Only this family: vpnv4, vpnv6, evpn, ipv4, ipv6, sr-policy-ipv4, sr-policy-ipv6 or rtc
    #[arg(long)]
    family: Option<String>,
    /// Only the EVPN routes of this type: 1 to 8, or a name such as mac-ip
    #[arg(long, value_name = "TYPE", value_parser = crate::inject::evpn_type)]
    evpn_type: Option<EvpnRouteType>,
    /// Only the routes from this neighbor
    #[arg(long, value_name = "ADDRESS")]
    neighbor: Option<IpAddr>,
    /// As the neighbor sent them, before any filter
    #[arg(long, requires = "neighbor")]
    received: bool,
    /// As the neighbor gets them, and why it does not get the others
    #[arg(long, requires = "neighbor", conflicts_with = "received")]
    advertised: bool,
    /// Every attribute
    #[arg(long)]
    pub(super) detail: bool,
}

impl Arguments {
    pub(super) fn request(self) -> ListRoutesRequest {
        let view = match (self.received, self.advertised) {
            (true, _) => RouteView::Received,
            (_, true) => RouteView::Advertised,
            _ => RouteView::Unspecified,
        };
        let (vrf, family, prefix, neighbor) =
            (cell(&self.vrf), cell(&self.family), cell(&self.prefix), cell(&self.neighbor));
        ListRoutesRequest {
            vrf,
            family,
            prefix,
            longer: self.longer,
            neighbor,
            view: view.into(),
            evpn_type: self.evpn_type.unwrap_or_default().into(),
        }
    }
}

fn sorted(mut routes: Vec<Route>) -> Vec<Route> {
    routes.sort_by_cached_key(|route| {
        let rd = route.rd.clone().filter(|_| route.vrf.is_empty());
        (
            route.vrf.clone(),
            route.family.clone(),
            rd,
            route.prefix.parse::<IpNet>().ok(),
            route.evpn_key.as_ref().map(|key| (key.route_type, route.prefix.clone())),
            route.status,
        )
    });
    routes
}

fn status(route: &Route) -> String {
    format!("{}{}", word(route.status()), if route.stale { ", stale" } else { "" })
}

pub(crate) fn source(route: &Route) -> String {
    route
        .neighbor
        .clone()
        .unwrap_or_else(|| if route.injected { "api" } else { "local" }.to_owned())
}

/// What a route has for its L2 and its L3 service.
fn both(l2: &Option<String>, l3: &Option<String>) -> String {
    l2.iter().chain(l3).cloned().collect::<Vec<_>>().join(", ")
}

fn structure(s: SidStructure) -> String {
    let parts = format!(
        "block {}, node {}, function {}, argument {}",
        s.block, s.node, s.function, s.argument
    );
    match s.transposition_length {
        0 => parts,
        length => format!("{parts}; {length} bits at {} are in the label", s.transposition_offset),
    }
}

pub(super) fn list(out: &mut impl Write, routes: Vec<Route>) -> io::Result<()> {
    let rows = sorted(routes).into_iter().map(|r| {
        let table = if r.vrf.is_empty() { r.family.clone() } else { r.vrf.clone() };
        let (from, status) = (source(&r), status(&r));
        [
            table,
            cell(&r.rd),
            r.prefix,
            from,
            cell(&r.next_hop),
            both(&r.l2_sid, &r.sid),
            both(&r.l2_behavior, &r.behavior),
            r.as_path,
            status,
            r.reason,
        ]
    });
    table(
        out,
        [
            "TABLE", "RD", "PREFIX", "FROM", "NEXT HOP", "SID", "BEHAVIOR", "AS PATH", "STATUS",
            "REASON",
        ],
        rows,
    )
}

pub(super) fn details(out: &mut impl Write, routes: Vec<Route>) -> io::Result<()> {
    for r in sorted(routes) {
        writeln!(
            out,
            "{}",
            printable(&format!("{} ({}, {})", r.prefix, r.family, table_name(&r.vrf)))
        )?;
        let evpn = r.evpn.clone().unwrap_or_default();
        let versions: Vec<_> = evpn.versions.iter().map(|version| format!("v{version}")).collect();
        let mode = evpn.exclude.then(|| "exclude".to_owned());
        let response = Some(evpn.max_response_time).filter(|tenths| *tenths != 0);
        let unknown: Vec<_> = r.unknown_attributes.iter().map(u32::to_string).collect();
        let path = r.candidate_path.clone().unwrap_or_default();
        let lists: Vec<_> = (path.segment_lists.iter())
            .map(|list| format!("<{}> weight {}", list.segments.join(", "), list.weight))
            .collect();
        fields(
            out,
            [
                ("status", status(&r)),
                ("reason", r.reason.clone()),
                ("from", source(&r)),
                ("path id", cell(&Some(r.path_id).filter(|id| *id != 0))),
                ("rd", cell(&r.rd)),
                ("imported into", r.imported_into.join(" ")),
                ("next hop", cell(&r.next_hop)),
                ("ESI", evpn.esi),
                ("gateway", evpn.gateway),
                ("listeners", versions.into_iter().chain(mode).collect::<Vec<_>>().join(" ")),
                ("max response", cell(&response.map(|t| format!("{}.{}s", t / 10, t % 10)))),
                ("tunnel endpoint", evpn.tunnel_endpoint),
                ("L2 SID", cell(&r.l2_sid)),
                ("L2 behavior", cell(&r.l2_behavior)),
                ("L2 structure", cell(&r.l2_structure.map(structure))),
                ("argument", cell(&r.argument)),
                ("SID", cell(&r.sid)),
                ("behavior", cell(&r.behavior)),
                ("structure", cell(&r.structure.map(structure))),
                ("label field", cell(&r.label)),
                ("label 2 field", cell(&r.label2)),
                ("PMSI label field", cell(&r.pmsi_label)),
                ("preference", cell(&r.candidate_path.as_ref().map(|path| path.preference))),
                ("segment lists", lists.join(", ")),
                ("binding SID", path.binding_sids.join(" ")),
                ("origin", r.origin),
                ("AS path", r.as_path),
                ("MED", cell(&r.med)),
                ("local preference", cell(&r.local_pref)),
                ("route targets", r.route_targets.join(" ")),
                ("communities", [r.communities, r.extended_communities].concat().join(" ")),
                ("originator", cell(&r.originator_id)),
                ("cluster list", r.cluster_list.join(" ")),
                ("Prefix-SID", cell(&r.prefix_sid)),
                ("unknown attributes", unknown.join(" ")),
            ],
        )?;
    }
    Ok(())
}

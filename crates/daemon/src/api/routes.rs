//! BGP paths, as the API lists them: each with the reason for its fate.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use sidway_api::v1::{self, EvpnRouteType, ListRoutesRequest, RouteStatus, RouteView};
use sidway_bgp::{
    Circumstances, Instance, Path, PeerId, Revision, Slot, SourceKind, Standing, TableKey,
    Unusable, Withheld,
};
use sidway_fib::TableId;
use sidway_services::usable_path;
use sidway_wire::{Attributes, EvpnPath, Family, Hex, Label, Layer, Nlri, ServiceSid};
use tonic::Status;

use super::{Names, evpn_routes, find_table, neighbors, optional, policies, texts, vrf_name};
use crate::Router;

/// A page ends after this many paths, or after looking at this many destinations.
const PAGE: usize = 256;
const BUDGET: usize = 16_384;

pub(super) const FAMILIES: &str =
    "one of vpnv4, vpnv6, evpn, ipv4, ipv6, sr-policy-ipv4, sr-policy-ipv6 and rtc";

/// A listing under way.
pub struct RouteQuery {
    /// The next table is the last.
    tables: Vec<TableKey>,
    next_slot: usize,
    prefix: Option<PrefixFilter>,
    evpn_type: Option<i32>,
    neighbor: Option<PeerId>,
    view: RouteView,
}

enum PrefixFilter {
    Exactly(IpNet),
    Within(IpNet),
    Covering(IpAddr),
}

impl RouteQuery {
    pub fn new(router: &Router, request: &ListRoutesRequest) -> Result<Self, Status> {
        let view = RouteView::try_from(request.view)
            .map_err(|_| Status::invalid_argument("view: unknown value"))?;
        let family: Option<Family> = optional("family", &request.family, FAMILIES)?;
        let evpn_type = match EvpnRouteType::try_from(request.evpn_type) {
            Ok(EvpnRouteType::Unspecified) => None,
            Ok(_) => Some(request.evpn_type),
            Err(_) => return Err(Status::invalid_argument("evpn_type: it must be from 1 to 8")),
        };
        let mut instance = find_table(router, &request.vrf)?.map(|table| table.instance);
        let mut neighbor = None;
        if view != RouteView::Unspecified || !request.neighbor.is_empty() {
            let find = |vrf| neighbors::find_one(router, "neighbor", &request.neighbor, vrf);
            // A VRF also holds copies of what global neighbors have sent.
            let (peer, home) = find(&request.vrf).or_else(|status| {
                if view == RouteView::Unspecified {
                    find("global").or(Err(status))
                } else {
                    Err(status)
                }
            })?;
            neighbor = Some(peer);
            instance = instance.or(Some(home).filter(|_| view != RouteView::Unspecified));
        }
        let filter = if request.longer { PrefixFilter::Within } else { PrefixFilter::Exactly };
        let prefix = match request.prefix.trim().parse() {
            Ok(address) => Some(PrefixFilter::Covering(address)),
            Err(_) => optional::<IpNet>("prefix", &request.prefix, "a prefix or an address")?
                .map(|prefix| filter(prefix.trunc())),
        };
        let instances = router
            .services
            .tables()
            .map(|table| table.instance)
            .filter(|i| instance.is_none_or(|wanted| wanted == *i));
        let keys =
            instances.flat_map(|instance| Family::ALL.map(|family| TableKey { instance, family }));
        // A VRF holds its VPN routes as unicast ones.
        let names_vrf = instance.is_some_and(|instance| instance != Instance::GLOBAL);
        let family = family.map(|family| match family {
            Family::Vpnv4 if names_vrf => Family::Ipv4,
            Family::Vpnv6 if names_vrf => Family::Ipv6,
            other => other,
        });
        let mut tables: Vec<_> =
            keys.filter(|key| family.is_none_or(|wanted| wanted == key.family)).collect();
        tables.reverse();
        Ok(Self { tables, next_slot: 0, prefix, evpn_type, neighbor, view })
    }

    /// `None` at the end. A page before that may be empty.
    pub fn next_page(&mut self, router: &Router) -> Option<Vec<v1::Route>> {
        self.tables.last()?;
        let mut page = Vec::new();
        for _ in 0..BUDGET {
            let Some(&key) = self.tables.last().filter(|_| page.len() < PAGE) else { break };
            let Some(table) =
                router.speaker.rib().table(key).filter(|table| self.next_slot < table.extent())
            else {
                self.tables.pop();
                self.next_slot = 0;
                continue;
            };
            let slot = Slot::at(self.next_slot);
            self.next_slot += 1;
            if table.get(slot).is_some_and(|destination| self.matches(&destination.nlri()))
                && let Some(revision) = router.speaker.rib().revision(key, slot)
            {
                let entries = Entry::all(router, &revision);
                page.extend(entries.filter_map(|entry| self.describe(&entry, slot)));
            }
        }
        Some(page)
    }

    fn matches(&self, nlri: &Nlri) -> bool {
        let route_type = nlri.evpn().map(|key| key.kind.route_type().into());
        if self.evpn_type.is_some() && self.evpn_type != route_type {
            return false;
        }
        self.prefix.as_ref().is_none_or(|filter| {
            nlri.prefix().is_some_and(|prefix| match filter {
                PrefixFilter::Exactly(wanted) => prefix == *wanted,
                PrefixFilter::Within(range) => range.contains(&prefix),
                PrefixFilter::Covering(address) => prefix.contains(address),
            })
        })
    }

    fn describe(&self, entry: &Entry<'_, Router>, slot: Slot) -> Option<v1::Route> {
        let (router, key, path) = (entry.names, entry.revision.key, entry.path);
        let from_neighbor = self.neighbor.is_none_or(|peer| path.source.peer == Some(peer));
        Some(match self.view {
            RouteView::Advertised => {
                match router.speaker.advertisement(self.neighbor?, key, slot, path)? {
                    Ok(sent) => {
                        let fate = (RouteStatus::Advertised, String::new());
                        entry.route(&sent.attributes, sent.label, fate)
                    }
                    Err(Withheld::NotBest | Withheld::SameNeighbor) => return None,
                    Err(withheld) => {
                        let cause = path.unusable.filter(|_| withheld == Withheld::CannotServe);
                        let reason = cause
                            .map_or(withheld.to_string(), |cause| format!("{withheld}: {cause}"));
                        entry.route(&path.attributes, path.label, (RouteStatus::Withheld, reason))
                    }
                }
            }
            _ if !from_neighbor => return None,
            RouteView::Received => {
                entry.route(path.attributes.received(), path.label, entry.fate())
            }
            RouteView::Unspecified => entry.as_used(),
        })
    }
}

/// A destination with all its paths, as the router uses them.
pub(super) fn destination(names: &impl Names, revision: &Revision) -> v1::RouteChange {
    v1::RouteChange {
        vrf: vrf_name(names, TableId(revision.key.instance.0)),
        family: revision.key.family.to_string(),
        rd: revision.nlri.rd().map(|rd| rd.to_string()),
        prefix: prefix_text(&revision.nlri),
        evpn_key: revision.nlri.evpn().map(|key| evpn_routes::key(&key.kind)),
        paths: Entry::all(names, revision).map(|entry| entry.as_used()).collect(),
    }
}

fn is_learned(path: &Path) -> bool {
    path.source.kind != SourceKind::Local
}

fn prefix_text(nlri: &Nlri) -> String {
    match nlri {
        Nlri::Vpn(_, prefix) => prefix.to_string(),
        Nlri::Evpn(key) => key.kind.to_string(),
        _ => nlri.to_string(),
    }
}

/// The SID of one layer.
#[derive(Default)]
struct ShownSid {
    sid: Option<String>,
    behavior: Option<String>,
    structure: Option<v1::SidStructure>,
}

impl ShownSid {
    fn new(sent: ServiceSid, whole: Option<Ipv6Addr>) -> Self {
        let structure = sent.structure.map(|structure| v1::SidStructure {
            block: structure.block.into(),
            node: structure.node.into(),
            function: structure.function.into(),
            argument: structure.argument.into(),
            transposition_length: structure.transposition_length.into(),
            transposition_offset: structure.transposition_offset.into(),
        });
        let sid = whole.map(|sid| sid.to_string());
        Self { sid, behavior: Some(sent.behavior.to_string()), structure }
    }
}

/// One path of a destination.
struct Entry<'a, N> {
    names: &'a N,
    revision: &'a Revision,
    path: &'a Path,
    standing: Standing,
    circumstances: &'a Circumstances,
}

impl<'a, N: Names> Entry<'a, N> {
    fn all(names: &'a N, revision: &'a Revision) -> impl Iterator<Item = Self> {
        sidway_bgp::ranked(&revision.paths).zip(&revision.circumstances).map(
            move |((path, standing), circumstances)| Self {
                names,
                revision,
                path,
                standing,
                circumstances,
            },
        )
    }

    /// The family whose label field the path has: a copy in a VRF keeps that of its VPN route.
    fn label_family(&self) -> Family {
        self.path.copied_from.map_or(self.revision.key.family, |original| original.family)
    }

    fn as_used(&self) -> v1::Route {
        self.route(&self.path.attributes, self.path.label, self.fate())
    }

    fn route(
        &self,
        attributes: &Attributes,
        label: Label,
        (status, reason): (RouteStatus, String),
    ) -> v1::Route {
        let Revision { key, ref nlri, .. } = *self.revision;
        let (path, family) = (self.path, self.label_family());
        let evpn = nlri.evpn().map(|key| EvpnPath { attributes, label, ..path.evpn(&key.kind) });
        let [l2, l3] = Layer::BOTH
            .map(|layer| {
                let sent = attributes.prefix_sid.as_ref()?.service(layer)?.ok()?;
                let whole = match evpn {
                    Some(evpn) => evpn.sid(layer)?.map(|whole| whole.sid),
                    None if layer == Layer::L2 => return None,
                    None if family == Family::Evpn => path.sid(family)?,
                    None => sent.rebuild(label, family.label_bits()),
                };
                Some(ShownSid::new(sent, whole.ok()))
            })
            .map(Option::unwrap_or_default);
        let has_label = evpn.map_or(family.is_overlay(), |evpn| evpn.kind.has_label());
        let next_hop = attributes.next_hop.address;
        v1::Route {
            vrf: vrf_name(self.names, TableId(key.instance.0)),
            family: key.family.to_string(),
            rd: nlri.rd().or(self.circumstances.rd).map(|rd| rd.to_string()),
            prefix: prefix_text(nlri),
            path_id: path.path_id,
            neighbor: is_learned(path).then(|| path.source.address.to_string()),
            injected: path.source.peer == Some(PeerId::API),
            next_hop: (is_learned(path) || !next_hop.is_unspecified())
                .then(|| next_hop.to_string()),
            status: status.into(),
            reason,
            stale: self.circumstances.stale,
            imported_into: (self.circumstances.copies.iter())
                .map(|(instance, _)| vrf_name(self.names, TableId(instance.0)))
                .collect(),
            label: has_label.then(|| label.to_string()),
            sid: l3.sid,
            behavior: l3.behavior,
            structure: l3.structure,
            evpn_key: evpn.map(|evpn| evpn_routes::key(evpn.kind)),
            evpn: evpn.as_ref().map(evpn_routes::attributes),
            l2_sid: l2.sid,
            l2_behavior: l2.behavior,
            l2_structure: l2.structure,
            argument: evpn.and_then(|evpn| evpn.argument()).map(|argument| argument.to_string()),
            label2: (path.attributes.evpn_fields().and_then(|fields| fields.label2))
                .map(|label| label.to_string()),
            pmsi_label: attributes.pmsi.as_ref().map(|pmsi| pmsi.label.to_string()),
            origin: attributes.origin.to_string(),
            as_path: attributes.as_path.to_string(),
            med: attributes.med,
            local_pref: attributes.local_pref,
            communities: [texts(&attributes.communities), texts(&attributes.large_communities)]
                .concat(),
            route_targets: texts(attributes.route_targets()),
            extended_communities: texts(
                attributes.extended_communities.iter().filter(|c| c.route_target().is_none()),
            ),
            originator_id: attributes.originator_id.map(|id| id.to_string()),
            cluster_list: texts(&attributes.cluster_list),
            prefix_sid: attributes.prefix_sid.as_ref().map(|sid| Hex(sid.as_bytes()).to_string()),
            candidate_path: (attributes.tunnel.as_ref())
                .and_then(|tunnel| tunnel.candidate_path().ok())
                .map(|path| policies::content(&path)),
            unknown_attributes: attributes
                .unknown
                .iter()
                .map(|unknown| unknown.code.into())
                .collect(),
        }
    }

    /// What exactly is invalid about the path.
    fn flaw(&self, unusable: Unusable) -> Option<String> {
        let evpn = self.revision.nlri.evpn().map(|key| self.path.evpn(&key.kind));
        Some(match (unusable, evpn) {
            (Unusable::InvalidSid, Some(evpn)) => evpn.invalid_sid()?.to_string(),
            (Unusable::InvalidSid, None) => self.path.sid(self.label_family())?.err()?.to_string(),
            (Unusable::InvalidEvpn, Some(evpn)) => evpn.check().err()?.to_string(),
            _ => return None,
        })
    }

    fn fate(&self) -> (RouteStatus, String) {
        let (path, standing, copies) = (self.path, self.standing, &self.circumstances.copies);
        // A VPN route is judged in the VRFs. If none of them can use it, it is of no use here.
        let in_vrfs = (copies.first().and_then(|(_, unusable)| *unusable))
            .filter(|_| copies.iter().all(|(_, unusable)| unusable.is_some()));
        if let Some(unusable) = path.unusable.or(in_vrfs) {
            let reason = match self.flaw(unusable) {
                Some(flaw) => format!("{unusable}: {flaw}"),
                None if unusable == Unusable::NoSid && path.source.is_own() => {
                    "held back: no SID is available for it".to_owned()
                }
                None => unusable.to_string(),
            };
            return (RouteStatus::Unusable, reason);
        }
        let ignored = match self.revision.key.family.is_policy() {
            true => {
                usable_path(&path.attributes, self.names.router_id()).err().map(|e| e.to_string())
            }
            false => {
                (is_learned(path) && self.revision.offered && copies.is_empty()).then(|| match self
                    .revision
                    .key
                    .family
                {
                    Family::Evpn => "no VRF, bridge, pseudowire or segment imports it".to_owned(),
                    _ => "no VRF imports its route targets".to_owned(),
                })
            }
        };
        let (status, reason) = match standing {
            Standing::Lost(step) if standing.is_equal_cost() => {
                (RouteStatus::Equal, format!("equal to the best up to {step}"))
            }
            Standing::Lost(step) => (RouteStatus::Backup, format!("lost on {step}")),
            Standing::Best | Standing::Ineligible => {
                let steps = sidway_bgp::ranked(&self.revision.paths).filter_map(|(_, other)| {
                    if let Standing::Lost(step) = other { Some(step) } else { None }
                });
                (
                    RouteStatus::Best,
                    steps.max().map(|step| format!("won on {step}")).unwrap_or_default(),
                )
            }
        };
        (status, ignored.unwrap_or(reason))
    }
}

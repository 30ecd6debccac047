//! BGP paths, as the API lists them: each with the reason for its fate.

use std::net::IpAddr;

use ipnet::IpNet;
use sidway_api::v1::{self, ListRoutesRequest, RouteStatus, RouteView};
use sidway_bgp::{
    Circumstances, Instance, Path, PeerId, Revision, Slot, SourceKind, Standing, TableKey,
    Unusable, Withheld,
};
use sidway_fib::TableId;
use sidway_services::usable_path;
use sidway_wire::{Attributes, Family, Hex, Label, Nlri, PrefixSid};
use tonic::Status;

use super::{Names, find_table, neighbors, optional, policies, texts, vrf_name};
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
        Ok(Self { tables, next_slot: 0, prefix, neighbor, view })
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
        paths: Entry::all(names, revision).map(|entry| entry.as_used()).collect(),
    }
}

fn is_learned(path: &Path) -> bool {
    path.source.kind != SourceKind::Local
}

fn prefix_text(nlri: &Nlri) -> String {
    nlri.prefix().map_or_else(|| nlri.to_string(), |prefix| prefix.to_string())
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
        let service = attributes.prefix_sid.as_ref().and_then(PrefixSid::l3).and_then(Result::ok);
        let structure = service.and_then(|service| service.structure).map(|structure| {
            let [block, node, function, argument, transposition_length, transposition_offset] =
                structure.octets().map(u32::from);
            v1::SidStructure {
                block,
                node,
                function,
                argument,
                transposition_length,
                transposition_offset,
            }
        });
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
            label: family.is_vpn().then(|| label.to_string()),
            sid: service
                .and_then(|service| service.rebuild(label, family.label_bits()).ok())
                .map(|sid| sid.to_string()),
            behavior: service.map(|service| service.behavior.to_string()),
            structure,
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

    fn fate(&self) -> (RouteStatus, String) {
        let (path, standing, copies) = (self.path, self.standing, &self.circumstances.copies);
        // A VPN route is judged in the VRFs. If none of them can use it, it is of no use here.
        let in_vrfs = (copies.first().and_then(|(_, unusable)| *unusable))
            .filter(|_| copies.iter().all(|(_, unusable)| unusable.is_some()));
        if let Some(unusable) = path.unusable.or(in_vrfs) {
            let reason = match path.sid(self.label_family()) {
                Some(Err(invalid)) if unusable == Unusable::InvalidSid => {
                    format!("{unusable}: {invalid}")
                }
                _ if unusable == Unusable::NoSid && path.source.is_own() => {
                    "held back: no SID is available for it".to_owned()
                }
                _ => unusable.to_string(),
            };
            return (RouteStatus::Unusable, reason);
        }
        let ignored = match self.revision.key.family.is_policy() {
            true => {
                usable_path(&path.attributes, self.names.router_id()).err().map(|e| e.to_string())
            }
            false => (is_learned(path) && self.revision.offered && copies.is_empty())
                .then(|| "no VRF imports its route targets".to_owned()),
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

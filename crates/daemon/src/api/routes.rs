//! BGP paths, as the API lists them: each with the reason for its fate.

use std::net::IpAddr;

use ipnet::IpNet;
use sidway_api::v1::{self, ListRoutesRequest, RouteStatus, RouteView};
use sidway_bgp::{
    Destination, Instance, Path, PeerId, Slot, SourceKind, Standing, TableKey, Unusable, Withheld,
};
use sidway_fib::TableId;
use sidway_wire::{Attributes, Family, Hex, Label, Nlri, PrefixSid};
use tonic::Status;

use super::{find_table, neighbors, optional, texts, vrf_name};
use crate::Router;

/// A page ends after this many paths, or after looking at this many destinations.
const PAGE: usize = 256;
const BUDGET: usize = 16_384;

pub(super) const FAMILIES: &str = "one of vpnv4, vpnv6, ipv4, ipv6 and rtc";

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
            if let Some(destination) =
                table.get(slot).filter(|destination| self.matches(destination.nlri()))
            {
                let entry = Entry { router, key, slot, destination };
                page.extend(
                    destination
                        .ranked()
                        .filter_map(|(path, standing)| self.describe(&entry, path, standing)),
                );
            }
        }
        Some(page)
    }

    fn matches(&self, nlri: Nlri) -> bool {
        self.prefix.as_ref().is_none_or(|filter| {
            nlri.prefix().is_some_and(|prefix| match filter {
                PrefixFilter::Exactly(wanted) => prefix == *wanted,
                PrefixFilter::Within(range) => range.contains(&prefix),
                PrefixFilter::Covering(address) => prefix.contains(address),
            })
        })
    }

    fn describe(&self, entry: &Entry<'_>, path: &Path, standing: Standing) -> Option<v1::Route> {
        let from_neighbor = self.neighbor.is_none_or(|peer| path.source.peer == Some(peer));
        let (route, (status, reason)) = match self.view {
            RouteView::Advertised => match entry.router.speaker.advertisement(
                self.neighbor?,
                entry.key,
                entry.slot,
                path,
            )? {
                Ok(sent) => (
                    entry.route(path, &sent.attributes, sent.label),
                    (RouteStatus::Advertised, String::new()),
                ),
                Err(Withheld::NotBest | Withheld::SameNeighbor) => return None,
                Err(withheld) => {
                    let cause = path.unusable.filter(|_| withheld == Withheld::CannotServe);
                    let reason =
                        cause.map_or(withheld.to_string(), |cause| format!("{withheld}: {cause}"));
                    (
                        entry.route(path, &path.attributes, path.label),
                        (RouteStatus::Withheld, reason),
                    )
                }
            },
            _ if !from_neighbor => return None,
            RouteView::Received => (
                entry.route(path, path.attributes.received(), path.label),
                entry.fate(path, standing),
            ),
            RouteView::Unspecified => {
                (entry.route(path, &path.attributes, path.label), entry.fate(path, standing))
            }
        };
        Some(v1::Route { status: status.into(), reason, ..route })
    }
}

/// A destination with all its paths, as the router uses them.
pub(super) fn destination(router: &Router, key: TableKey, slot: Slot) -> Option<v1::RouteChange> {
    let destination = router.speaker.rib().table(key)?.get(slot)?;
    let (entry, nlri) = (Entry { router, key, slot, destination }, destination.nlri());
    let paths = destination.ranked().map(|(path, standing)| {
        let (status, reason) = entry.fate(path, standing);
        v1::Route {
            status: status.into(),
            reason,
            ..entry.route(path, &path.attributes, path.label)
        }
    });
    let (vrf, family) = (vrf_name(router, TableId(key.instance.0)), key.family.to_string());
    Some(v1::RouteChange {
        vrf,
        family,
        rd: nlri.rd().map(|rd| rd.to_string()),
        prefix: prefix_text(nlri),
        paths: paths.collect(),
    })
}

fn is_learned(path: &Path) -> bool {
    path.source.kind != SourceKind::Local
}

fn prefix_text(nlri: Nlri) -> String {
    nlri.prefix().map_or_else(|| nlri.to_string(), |prefix| prefix.to_string())
}

struct Entry<'a> {
    router: &'a Router,
    key: TableKey,
    slot: Slot,
    destination: &'a Destination,
}

impl Entry<'_> {
    /// The family whose label field the path has: a copy in a VRF keeps that of its VPN route.
    fn family_of(&self, path: &Path) -> Family {
        self.destination
            .nlri()
            .prefix()
            .filter(|_| path.copied_from.is_some())
            .map_or(self.key.family, Family::vpn)
    }

    fn route(&self, path: &Path, attributes: &Attributes, label: Label) -> v1::Route {
        let (nlri, family) = (self.destination.nlri(), self.family_of(path));
        let original =
            || self.router.speaker.rib().table(TableKey::global(family))?.get(path.copied_from?);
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
            vrf: vrf_name(self.router, TableId(self.key.instance.0)),
            family: self.key.family.to_string(),
            rd: nlri.rd().or_else(|| original()?.nlri().rd()).map(|rd| rd.to_string()),
            prefix: prefix_text(nlri),
            path_id: path.path_id,
            neighbor: is_learned(path).then(|| path.source.address.to_string()),
            injected: path.source.peer == Some(PeerId::API),
            next_hop: (is_learned(path) || !next_hop.is_unspecified())
                .then(|| next_hop.to_string()),
            status: RouteStatus::Unspecified.into(),
            reason: String::new(),
            stale: path.source.is_stale(),
            imported_into: self
                .copies(path)
                .map(|(table, _)| vrf_name(self.router, table))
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
            unknown_attributes: attributes
                .unknown
                .iter()
                .map(|unknown| unknown.code.into())
                .collect(),
        }
    }

    /// The copies that VRFs have of a VPN path.
    fn copies<'a>(&'a self, path: &'a Path) -> impl Iterator<Item = (TableId, &'a Path)> {
        let tables = self.router.services.importers(self.key.family, self.slot).unwrap_or_default();
        tables.iter().filter_map(move |id| {
            let nlri = Nlri::Unicast(self.destination.nlri().prefix()?);
            let table = self
                .router
                .speaker
                .rib()
                .table(TableKey { instance: Instance(id.0), family: nlri.family() })?;
            let wanted = (Some(self.slot), path.source.peer, path.path_id);
            let mut paths = table.get(table.find(&nlri)?)?.paths().iter();
            Some((
                *id,
                paths.find(|copy| (copy.copied_from, copy.source.peer, copy.path_id) == wanted)?,
            ))
        })
    }

    fn fate(&self, path: &Path, standing: Standing) -> (RouteStatus, String) {
        // A VPN route is judged in the VRFs. If none of them can use it, it is of no use here.
        let mut copies = self.copies(path).peekable();
        let in_vrfs = copies
            .peek()
            .and_then(|(_, copy)| copy.unusable)
            .filter(|_| copies.all(|(_, c)| c.unusable.is_some()));
        if let Some(unusable) = path.unusable.or(in_vrfs) {
            let reason = match path.sid(self.family_of(path)) {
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
        let ignored = is_learned(path)
            && self.router.services.importers(self.key.family, self.slot).is_some()
            && self.copies(path).next().is_none();
        let (status, reason) = match standing {
            Standing::Lost(step) if standing.is_equal_cost() => {
                (RouteStatus::Equal, format!("equal to the best up to {step}"))
            }
            Standing::Lost(step) => (RouteStatus::Backup, format!("lost on {step}")),
            Standing::Best | Standing::Ineligible => {
                let steps = self.destination.ranked().filter_map(|(_, other)| {
                    if let Standing::Lost(step) = other { Some(step) } else { None }
                });
                (
                    RouteStatus::Best,
                    steps.max().map(|step| format!("won on {step}")).unwrap_or_default(),
                )
            }
        };
        (status, if ignored { "no VRF imports its route targets".to_owned() } else { reason })
    }
}

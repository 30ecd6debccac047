//! What the router shows through its API, as lines that tests can compare.

use std::collections::BTreeSet;

use sidway_api::{v1, word};
use sidway_daemon::api::{self, FibQuery, PolicyQuery, RouteQuery};
use sidway_fib::{Entry, Key, PolicyId, Service};

use super::Bench;

fn spaced(segments: impl Iterator<Item = std::net::Ipv6Addr>) -> String {
    segments.map(|segment| segment.to_string()).collect::<Vec<_>>().join(" ")
}

impl Bench {
    pub(crate) fn neighbor(&self, address: &str) -> v1::Neighbor {
        let request = v1::ListNeighborsRequest { address: address.to_owned(), vrf: String::new() };
        api::neighbors(&self.router, &request, self.now).unwrap().remove(0)
    }

    pub(crate) fn routes(&self, request: &v1::ListRoutesRequest) -> Vec<v1::Route> {
        let mut query = RouteQuery::new(&self.router, request).unwrap();
        std::iter::from_fn(|| query.next_page(&self.router)).flatten().collect()
    }

    /// The paths of a prefix in a table, as "neighbor status: reason", sorted.
    pub(crate) fn fates(&self, vrf: &str, prefix: &str) -> Vec<String> {
        let routes = self.routes(&v1::ListRoutesRequest {
            vrf: vrf.to_owned(),
            prefix: prefix.to_owned(),
            ..Default::default()
        });
        let describe = |r: &v1::Route| {
            format!(
                "{} {}: {}",
                r.neighbor.as_deref().unwrap_or("local"),
                word(r.status()),
                r.reason
            )
        };
        let mut fates: Vec<_> =
            routes.iter().map(|route| describe(route).trim_end_matches(": ").to_owned()).collect();
        fates.sort();
        fates
    }

    /// Why a neighbor does not get a prefix.
    pub(crate) fn withheld(&self, neighbor: &str, prefix: &str) -> String {
        let (neighbor, prefix, view) =
            (neighbor.to_owned(), prefix.to_owned(), v1::RouteView::Advertised.into());
        self.routes(&v1::ListRoutesRequest { neighbor, prefix, view, ..Default::default() })
            .remove(0)
            .reason
    }

    pub(crate) fn fib_entries(&self) -> Vec<v1::FibEntry> {
        let mut query = FibQuery::new(&self.router, &v1::ListFibRequest::default()).unwrap();
        std::iter::from_fn(|| query.next_page(&self.router)).flatten().collect()
    }

    /// The next hops that the dataplane has been given for a prefix.
    pub(crate) fn fib(&self, vrf: &str, prefix: &str) -> Vec<String> {
        let services = &self.router.services;
        let table = services.find_table(Some(vrf).filter(|vrf| *vrf != "global")).unwrap().id;
        let Some(Entry::Route { group, .. }) =
            self.entries.get(&Key::Route(table, prefix.parse().unwrap()))
        else {
            return Vec::new();
        };
        let Entry::Group { hops, .. } = &self.entries[&Key::Group(*group)] else { panic!() };
        hops.iter().map(|hop| self.describe(hop)).collect()
    }

    pub(super) fn describe(&self, hop: &sidway_fib::NextHop) -> String {
        use sidway_fib::NextHop::*;
        let services = &self.router.services;
        match hop {
            Encapsulate { segments } => spaced(segments.iter().copied()),
            Steer { steering, service } => match self.entries[&Key::Steering(*steering)] {
                Entry::Steering { policy: Some(policy), .. } => self.lists(policy, *service),
                _ => service.unwrap().sid.to_string(),
            },
            Via { gateway, .. } => format!("via {gateway}"),
            Lookup(table) => format!("in {}", services.table(*table).unwrap().vrf.unwrap().name),
            Attached(id) => format!("on {}", services.interface(*id).unwrap().name),
            other => format!("{other:?}"),
        }
    }

    /// A policy as the dataplane has it: "drop", or its lists with their weights if it has several.
    pub(crate) fn lists(&self, id: PolicyId, service: Option<Service>) -> String {
        let Entry::Policy { policy, .. } = &self.entries[&Key::Policy(id)] else { panic!() };
        match &policy.lists[..] {
            [] => "drop".to_owned(),
            [only] => spaced(policy.path(only, service).map(|s| s.address)),
            lists => (lists.iter())
                .map(|list| {
                    format!(
                        "{}x {}",
                        list.weight,
                        spaced(policy.path(list, service).map(|s| s.address))
                    )
                })
                .collect::<Vec<_>>()
                .join(" | "),
        }
    }

    pub(crate) fn policies(&self) -> Vec<v1::SrPolicy> {
        let mut query = PolicyQuery::new(&self.router, &Default::default());
        std::iter::from_fn(|| query.next_page(&self.router)).flatten().collect()
    }

    /// The candidate paths of all policies, as "discriminator status: reason".
    pub(crate) fn candidates(&self) -> Vec<String> {
        let paths = self.policies().into_iter().flat_map(|policy| policy.candidate_paths);
        let line = |p: v1::SrCandidatePath| {
            format!("{} {}: {}", p.discriminator, word(p.status()), p.reason)
        };
        paths.map(|path| line(path).trim_end_matches(": ").to_owned()).collect()
    }

    /// The router's SIDs that the dataplane has been given, as "VRF behavior address".
    pub(crate) fn sids(&self) -> Vec<String> {
        let sids = api::sids(&self.router, &Default::default());
        let installed: Vec<_> =
            sids.iter().filter(|sid| sid.state() == v1::InstallState::Installed).collect();
        let listed: BTreeSet<_> = installed.iter().map(|sid| sid.sid().to_owned()).collect();
        let given = self.entries.keys().filter_map(|key| {
            if let Key::Sid(prefix) = key { Some(prefix.addr().to_string()) } else { None }
        });
        assert_eq!(listed, given.collect());
        installed.iter().map(|sid| format!("{} {} {}", sid.vrf, sid.behavior, sid.sid())).collect()
    }
}

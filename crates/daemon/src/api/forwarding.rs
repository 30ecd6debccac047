//! VRFs, SIDs, interfaces and the FIB, as the API lists them.

use std::collections::{BTreeSet, HashMap};

use ipnet::IpNet;
use sidway_api::v1::{self, InstallState, InterfaceState, ListFibRequest, NextHopAction};
use sidway_fib::{
    Counters, Endpoint, InterfaceId, Neighbor, NextHop, PolicyId, Service, TableId, bridging,
};
use sidway_services::{
    Installation, RouteKind, RouteStatus, ServiceName, StaticRoute, Target, TunnelConfig,
};
use tonic::Status;

use super::evpn::circuit_name;
use super::{Names, find_table, texts, vrf_name};
use crate::Router;

const PAGE: usize = 512;

pub fn summary(router: &Router, counters: &Counters) -> v1::GetRouterResponse {
    let (config, fib) = (router.config(), router.services.fib());
    v1::GetRouterResponse {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        asn: config.bgp.asn.0,
        router_id: config.bgp.router_id.to_string(),
        backend: config.backend().to_string(),
        source_address: config.source_address().map(|address| address.to_string()),
        restarting: router.speaker.is_restarting(),
        fib_writes: fib.writes(),
        fib_backlog: fib.backlog() as u64,
        drops: counters.drops.clone(),
        remote: router.contact().map(|contact| v1::RemoteDataplane {
            server: config.remote_server().to_owned(),
            connected: contact.is_ok(),
            backend: contact.map(|connection| connection.backend.clone()).unwrap_or_default(),
            reason: contact.err().cloned().unwrap_or_default(),
        }),
    }
}

pub fn vrfs(router: &Router) -> Vec<v1::Vrf> {
    let services = &router.services;
    let (mut interfaces, mut sids) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
    services.interfaces().for_each(|interface| {
        interfaces.entry(interface.table).or_default().push(interface.name.clone())
    });
    for status in services.sids() {
        sids.entry(status.vrf)
            .or_default()
            .extend(status.sid.map(|(sid, _)| sid.addr().to_string()));
    }
    let vrfs = services.tables().filter_map(|table| {
        let config = table.vrf?;
        Some(v1::Vrf {
            name: config.name.clone(),
            rd: config.rd.to_string(),
            import_targets: texts(config.imports()),
            export_targets: texts(config.exports()),
            interfaces: interfaces.remove(&table.id).unwrap_or_default(),
            sids: sids.remove(&Some(config.name.as_str())).unwrap_or_default(),
            routes: table.routes as u64,
            exported: table.exported as u64,
        })
    });
    vrfs.collect()
}

pub fn sids(router: &Router, counters: &Counters) -> Vec<v1::Sid> {
    let sids = router.services.sids().map(|status| {
        let mut shown = v1::Sid {
            behavior: status.behavior.to_string(),
            vrf: status.vrf.unwrap_or_default().to_owned(),
            locator: status.locator.map(str::to_owned),
            explicit: status.explicit,
            flavors: texts(status.flavors),
            policy: status.policy.map(|key| key.to_string()),
            ..v1::Sid::default()
        };
        match status.service {
            Some(ServiceName::Bridge(name)) => shown.bridge = Some(name.to_owned()),
            Some(ServiceName::Pseudowire(name)) => shown.pseudowire = Some(name.to_owned()),
            None => {}
        }
        match *status.endpoint {
            Endpoint::Bridging(bridging::Endpoint::Circuit(id)) => {
                shown.interface = Some(circuit_name(router, id));
            }
            Endpoint::CrossConnect { interface, gateway, .. } => {
                (shown.interface, shown.via) =
                    (interface_name(router, interface), Some(gateway.to_string()));
            }
            Endpoint::Adjacency { ref neighbors, .. } if let [only] = neighbors[..] => {
                (shown.interface, shown.via) =
                    (interface_name(router, only.interface), Some(only.gateway.to_string()));
            }
            Endpoint::Adjacency { ref neighbors, .. } => {
                let name = |to: &Neighbor| router.interface(to.interface).unwrap_or_default();
                shown.adjacencies =
                    neighbors.iter().map(|to| format!("{}%{}", to.gateway, name(to))).collect();
            }
            Endpoint::Labels { ref stack, .. } => shown.labels.clone_from(stack),
            Endpoint::Tunnel { tunnel, .. } => {
                shown.tunnel = Some(TunnelConfig(tunnel).to_string())
            }
            Endpoint::Binding { policy, .. } if status.policy.is_none() => {
                let lists = router.policy(policy).into_iter().flat_map(|policy| &policy.lists);
                shown.segments = texts(lists.flat_map(|list| &list.segments).map(|s| s.address));
            }
            _ => {}
        }
        match status.sid {
            Err(reason) => (shown.state, shown.reason) = (InstallState::Inactive.into(), reason),
            Ok((sid, installation)) => {
                let count = counters.sids.get(&sid).copied().unwrap_or_default();
                shown.sid = Some(sid.addr().to_string());
                (shown.packets, shown.bytes) = (count.packets, count.bytes);
                (shown.state, shown.reason) = install_state(installation);
            }
        }
        shown
    });
    sids.collect()
}

pub fn interfaces(router: &Router, counters: &Counters) -> Vec<v1::Interface> {
    let mut services = HashMap::<_, BTreeSet<_>>::new();
    for (_, circuit) in router.services.circuits() {
        let name = router.services.service_name(circuit.attachment);
        services.entry(circuit.interface).or_default().extend(name);
    }
    let segments: HashMap<_, _> =
        router.services.segments().map(|s| (s.interface, &s.config.name)).collect();
    let interfaces = router.services.interfaces().map(|interface| {
        let (mut bridges, mut pseudowires) = (Vec::new(), Vec::new());
        for service in services.remove(&interface.id).unwrap_or_default() {
            match service {
                ServiceName::Bridge(name) => bridges.push(name.to_owned()),
                ServiceName::Pseudowire(name) => pseudowires.push(name.to_owned()),
            }
        }
        let [received, sent] = [&counters.received, &counters.sent]
            .map(|counts| counts.get(&interface.id).copied().unwrap_or_default());
        let link = interface.link.as_ref();
        let state = link.map_or(InterfaceState::Missing, |link| {
            if link.up { InterfaceState::Up } else { InterfaceState::Down }
        });
        v1::Interface {
            name: interface.name.clone(),
            vrf: vrf_name(router, interface.table),
            state: state.into(),
            reason: link.and_then(|link| link.fault.clone()).unwrap_or_default(),
            mac: link
                .filter(|link| link.mac != Default::default())
                .map(|link| link.mac.to_string()),
            mtu: link.map(|link| link.mtu).filter(|mtu| *mtu > 0),
            addresses: texts(interface.addresses()),
            received_packets: received.packets,
            received_bytes: received.bytes,
            sent_packets: sent.packets,
            sent_bytes: sent.bytes,
            bridges,
            pseudowires,
            ethernet_segment: segments.get(&interface.id).map(|name| (*name).clone()),
        }
    });
    interfaces.collect()
}

/// A listing under way.
pub struct FibQuery {
    /// The next table is the last.
    tables: Vec<TableId>,
    after: Option<IpNet>,
}

impl FibQuery {
    pub fn new(router: &Router, request: &ListFibRequest) -> Result<Self, Status> {
        let wanted = find_table(router, &request.vrf)?.map(|table| table.id);
        let mut tables: Vec<_> = router
            .services
            .tables()
            .map(|table| table.id)
            .filter(|id| wanted.is_none_or(|w| w == *id))
            .collect();
        tables.reverse();
        Ok(Self { tables, after: None })
    }

    /// `None` at the end. A page before that may be empty.
    pub fn next_page(&mut self, router: &Router) -> Option<Vec<v1::FibEntry>> {
        let table = *self.tables.last()?;
        let mut page = Vec::new();
        for route in router.services.routes(table, self.after).take(PAGE) {
            self.after = Some(route.prefix);
            page.push(fib_entry(router, table, &route));
        }
        if page.len() < PAGE {
            let idle = router.services.idle_static_routes(table).into_iter();
            page.extend(idle.map(|(route, reason)| v1::FibEntry {
                vrf: vrf_name(router, table),
                reason: reason.to_string(),
                ..idle_entry(route)
            }));
            self.tables.pop();
            self.after = None;
        }
        Some(page)
    }
}

fn idle_entry(route: &StaticRoute) -> v1::FibEntry {
    let (interface, via) = (route.interface.clone(), route.via.map(|via| via.to_string()));
    let mut hop = v1::NextHop { interface, via, ..v1::NextHop::default() };
    let (mut kind, mut action) = (RouteKind::Steered, NextHopAction::Encapsulate);
    match route.target() {
        None => (kind, action) = (RouteKind::Static, NextHopAction::Forward),
        Some(Target::Segments(segments)) => hop.segments = texts(segments),
        Some(Target::Policy(key, sid)) => {
            (hop.policy, hop.segments) = (Some(key.to_string()), texts(sid))
        }
    }
    v1::FibEntry {
        prefix: route.prefix.to_string(),
        kind: kind.to_string(),
        next_hops: vec![v1::NextHop { action: action.into(), ..hop }],
        state: InstallState::Inactive.into(),
        ..v1::FibEntry::default()
    }
}

pub(super) fn fib_entry(
    names: &impl Names,
    table: TableId,
    route: &RouteStatus<'_>,
) -> v1::FibEntry {
    let (state, reason) = install_state(route.installation);
    let next_hops = route.hops.iter().flat_map(|hop| next_hops(names, hop)).collect();
    let (vrf, prefix, kind) =
        (vrf_name(names, table), route.prefix.to_string(), route.kind.to_string());
    v1::FibEntry { vrf, prefix, kind, next_hops, state, reason }
}

/// A hop over a policy stands for one for each of its segment lists.
pub(super) fn next_hops(names: &impl Names, hop: &NextHop) -> Vec<v1::NextHop> {
    match *hop {
        NextHop::Steer { steering, service } if let Some(id) = names.steered_to(steering) => {
            policy_hops(names, id, service)
        }
        _ => vec![next_hop(names, hop)],
    }
}

pub(super) fn policy_hops(
    names: &impl Names,
    id: PolicyId,
    service: Option<Service>,
) -> Vec<v1::NextHop> {
    let hop = |action: NextHopAction| v1::NextHop {
        action: action.into(),
        policy: names.policy_key(id).map(|key| key.to_string()),
        ..v1::NextHop::default()
    };
    let Some(policy) = names.policy(id).filter(|policy| !policy.lists.is_empty()) else {
        return vec![hop(NextHopAction::Discard)];
    };
    let lists = policy.lists.iter().map(|list| v1::NextHop {
        segments: texts(policy.path(list, service).map(|segment| segment.address)),
        weight: (policy.lists.len() > 1).then_some(list.weight),
        ..hop(NextHopAction::Encapsulate)
    });
    lists.collect()
}

fn next_hop(names: &impl Names, hop: &NextHop) -> v1::NextHop {
    let mut shown = v1::NextHop::default();
    let action = match hop {
        NextHop::Local => NextHopAction::Local,
        NextHop::Discard => NextHopAction::Discard,
        NextHop::Attached(_) | NextHop::Via { .. } | NextHop::Unresolved { .. } => {
            NextHopAction::Forward
        }
        NextHop::Encapsulate { segments } => {
            shown.segments = texts(segments);
            NextHopAction::Encapsulate
        }
        NextHop::Steer { service, .. } => {
            shown.segments = texts(service.map(|service| service.sid));
            NextHopAction::Encapsulate
        }
        NextHop::Lookup(table) => {
            shown.vrf = Some(vrf_name(names, *table));
            NextHopAction::Lookup
        }
    };
    if let NextHop::Attached(interface) | NextHop::Via { interface, .. } = hop {
        shown.interface = interface_name(names, *interface);
    }
    if let NextHop::Via { gateway, .. } | NextHop::Unresolved { gateway, .. } = hop {
        shown.via = Some(gateway.to_string());
    }
    v1::NextHop { action: action.into(), ..shown }
}

fn interface_name(names: &impl Names, id: InterfaceId) -> Option<String> {
    names.interface(id).map(str::to_owned)
}

pub(super) fn install_state(installation: Installation<'_>) -> (i32, String) {
    match installation {
        Installation::Pending => (InstallState::Pending.into(), String::new()),
        Installation::Installed => (InstallState::Installed.into(), String::new()),
        Installation::Refused(cause) => (InstallState::Refused.into(), cause.to_owned()),
    }
}

//! The routes that follow from the configuration and the links: own addresses, connected
//! networks, locators and static routes.

use std::collections::BTreeMap;

use ipnet::IpNet;
use sidway_fib::{NextHop, TableId};

use crate::interfaces::Interfaces;
use crate::policy::Targets;
use crate::{Advertised, Idle, Intent, RouteKind, StaticRoute};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct LocalRoute {
    pub(crate) kind: RouteKind,
    pub(crate) hops: Vec<NextHop>,
    /// The name under which it may be advertised. An own address has none, unless it is the
    /// whole of its network.
    pub(crate) class: Option<Advertised>,
}

pub(crate) type LocalRoutes = BTreeMap<IpNet, LocalRoute>;

pub(crate) struct Inputs<'a> {
    pub(crate) intent: &'a Intent,
    pub(crate) interfaces: &'a Interfaces,
    pub(crate) targets: &'a Targets,
    pub(crate) reaches_everything: bool,
}

impl Inputs<'_> {
    pub(crate) fn routes(&self, table: TableId, vrf: Option<&str>) -> LocalRoutes {
        let mut routes = LocalRoutes::new();
        let mut add = |prefix: IpNet, kind, hop, class| {
            let new = || LocalRoute { kind, hops: Vec::new(), class };
            let route = routes.entry(prefix).or_insert_with(new);
            if kind < route.kind {
                *route = new();
            }
            if kind == route.kind
                && let Err(place) = route.hops.binary_search(&hop)
            {
                route.hops.insert(place, hop);
                route.class = route.class.or(class);
            }
        };
        for interface in self.interfaces.up_in(table) {
            for address in interface.addresses() {
                let (host, connected) = (IpNet::from(address.addr()), Some(Advertised::Connected));
                add(host, RouteKind::Local, NextHop::Local, connected.filter(|_| host == address));
                add(
                    address.trunc(),
                    RouteKind::Connected,
                    NextHop::Attached(interface.id),
                    connected,
                );
            }
        }
        if table == TableId::GLOBAL {
            if let Some(source) = self.intent.settings.source {
                add(IpNet::V6(source.into()), RouteKind::Local, NextHop::Local, None);
            }
            // What is in a locator but is no SID must not follow a default route back out.
            for locator in &self.intent.locators {
                add(
                    locator.prefix.into(),
                    RouteKind::Locator,
                    NextHop::Discard,
                    Some(Advertised::Locators),
                );
            }
        }
        for route in self.intent.routes.iter().filter(|route| route.vrf.as_deref() == vrf) {
            if let Ok(hop) = self.static_hop(table, route) {
                let kind = if hop.encapsulates() { RouteKind::Steered } else { RouteKind::Static };
                add(route.prefix, kind, hop, Some(Advertised::Static));
            }
        }
        routes
    }

    /// A static route's next hop, or why it has none at present.
    pub(crate) fn static_hop(&self, table: TableId, route: &StaticRoute) -> Result<NextHop, Idle> {
        if let Some(target) = route.target() {
            return self.targets.get(&target).cloned().unwrap_or(Err(Idle::New));
        }
        let interface = route.interface.as_ref().map(|name| {
            let found = self.interfaces.up_in(table).find(|interface| interface.name == *name);
            found.map(|interface| interface.id).ok_or(Idle::Interface)
        });
        match (interface.transpose()?, route.via) {
            (None, None) => Ok(NextHop::Discard),
            (Some(interface), None) => Ok(NextHop::Attached(interface)),
            (named, Some(gateway)) => {
                match named.or_else(|| self.interfaces.towards(table, gateway)) {
                    Some(interface) => Ok(NextHop::Via { interface, gateway }),
                    None if self.reaches_everything => Ok(NextHop::Unresolved { table, gateway }),
                    None => Err(Idle::Gateway),
                }
            }
        }
    }
}

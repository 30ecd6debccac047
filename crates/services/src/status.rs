//! What the services show of themselves.

use std::net::IpAddr;

use ipnet::IpNet;
use sidway_bgp::{Instance, Slot};
use sidway_fib::{Endpoint, InterfaceId, Key, NextHop, TableId};
use sidway_wire::Family;

use crate::fib::Route;
use crate::import::VPN;
use crate::{
    Fib, Installation, Interface, RouteKind, Services, Sid, SidKey, StaticRoute, VrfConfig,
};

pub struct TableStatus<'a> {
    pub id: TableId,
    pub instance: Instance,
    /// `None` for the global table.
    pub vrf: Option<&'a VrfConfig>,
    pub routes: usize,
    pub exported: usize,
}

pub struct SidStatus<'a> {
    pub key: &'a SidKey,
    pub explicit: bool,
    pub endpoint: &'a Endpoint,
    /// Or why there is none.
    pub sid: Result<(&'a Sid, Installation<'a>), String>,
}

pub struct RouteStatus<'a> {
    pub prefix: IpNet,
    pub kind: RouteKind,
    pub hops: &'a [NextHop],
    pub installation: Installation<'a>,
}

impl Services {
    pub fn fib(&self) -> &Fib {
        &self.fib
    }

    /// The global table, then the VRFs by name.
    pub fn tables(&self) -> impl Iterator<Item = TableStatus<'_>> {
        self.by_name.values().filter_map(|id| self.table(*id))
    }

    pub fn table(&self, id: TableId) -> Option<TableStatus<'_>> {
        let table = self.tables.get(&id)?;
        let (vrf, routes) = (table.vrf.as_ref().map(|vrf| &vrf.config), self.fib.route_count(id));
        Some(TableStatus {
            id,
            instance: Instance(id.0),
            vrf,
            routes,
            exported: table.exports.len(),
        })
    }

    pub fn find_table(&self, vrf: Option<&str>) -> Option<TableStatus<'_>> {
        self.table(*self.by_name.get(&vrf.map(str::to_owned))?)
    }

    pub fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.iter()
    }

    pub fn interface(&self, id: InterfaceId) -> Option<&Interface> {
        self.interfaces.get(id)
    }

    pub fn sids(&self) -> impl Iterator<Item = SidStatus<'_>> {
        self.sids.iter().map(|(key, request, sid)| SidStatus {
            key,
            explicit: request.explicit.is_some(),
            endpoint: &request.endpoint,
            sid: sid
                .map(|sid| (sid, self.installation(Key::Sid(sid.prefix))))
                .map_err(|e| e.to_string()),
        })
    }

    /// A table's FIB entries in order, starting after `after`.
    pub fn routes(
        &self,
        table: TableId,
        after: Option<IpNet>,
    ) -> impl Iterator<Item = RouteStatus<'_>> {
        self.fib.routes_after(table, after).map(move |found| self.route_status(table, found))
    }

    /// The entry that a packet for `address` matches.
    pub fn lookup(&self, table: TableId, address: IpAddr) -> Option<RouteStatus<'_>> {
        Some(self.route_status(table, self.fib.longest_match(table, address, RouteKind::Leaked)?))
    }

    fn route_status(&self, table: TableId, (prefix, route): (IpNet, &Route)) -> RouteStatus<'_> {
        let installation = self.installation(Key::Route(table, prefix));
        RouteStatus { prefix, kind: route.kind, hops: self.fib.hops(route), installation }
    }

    /// A table's static routes that have no next hop at present, each with the reason.
    pub fn idle_static_routes(&self, table: TableId) -> Vec<(&StaticRoute, &'static str)> {
        let Some(vrf) = self.tables.get(&table).map(|table| table.name()) else {
            return Vec::new();
        };
        let routes = self.intent.routes.iter().filter(|route| route.vrf.as_deref() == vrf);
        routes
            .filter_map(|route| Some((route, self.inputs().static_hop(table, route).err()?)))
            .collect()
    }

    /// The VRFs that have copies of a VPN destination's paths; `None` if the router has no VRFs.
    pub fn importers(&self, family: Family, slot: Slot) -> Option<&[TableId]> {
        let version = VPN.iter().position(|vpn| *vpn == family)?;
        Some(self.importer.as_ref()?.importers(version, slot))
    }

    fn installation(&self, key: Key) -> Installation<'_> {
        self.fib.installation(key).unwrap_or(Installation::Pending)
    }
}

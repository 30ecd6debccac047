//! Routes that a controller hands us. They enter the RIB as a peer's would, and take the same way
//! from there.

use std::rc::Rc;

use sidway_bgp::{AttributeSet, PeerId, Rib};
use sidway_fib::TableId;
use sidway_wire::{Nlri, Route};

use crate::Services;
use crate::table::rib_key;

impl Services {
    /// Adds the route, or replaces the injected one with the same NLRI and path identifier.
    pub fn inject(
        &mut self,
        table: TableId,
        route: Route,
        attributes: Rc<AttributeSet>,
        rib: &mut Rib,
    ) {
        let mut path = rib.path(&route, &attributes, &self.injected);
        if let Nlri::Unicast(prefix) = route.nlri {
            path.unusable = self.underlay.unicast_obstacle(&self.fib, table, prefix, &path);
        }
        rib.table_mut(rib_key(table, route.nlri.family())).insert(route.nlri, path);
    }

    pub fn retract(&mut self, table: TableId, route: Route, rib: &mut Rib) {
        rib.table_mut(rib_key(table, route.nlri.family())).remove(
            &route.nlri,
            Some(PeerId::API),
            route.path_id,
        );
    }
}

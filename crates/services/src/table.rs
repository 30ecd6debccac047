//! A VRF or the global table: from its best paths and local routes to its FIB entries.

use std::net::Ipv6Addr;
use std::rc::Rc;

use ipnet::IpNet;
use sidway_bgp::{Filter, Instance, LocalSid, Path, Rib, Slot, SourceKind, TableKey};
use sidway_fib::{Compression, NextHop, Service, TableId};
use sidway_wire::{Attributes, Family, Label, Nlri, Origin, ServiceSid};
use smallvec::SmallVec;

use crate::export::Exports;
use crate::local::{Inputs, LocalRoutes};
use crate::policy::structure;
use crate::scan::Scan;
use crate::{Advertised, RouteKind, Services, SidMode, VrfConfig, Wish};

pub(crate) const UNICAST: [Family; 2] = [Family::Ipv4, Family::Ipv6];
/// The most paths that share a prefix's traffic.
pub(crate) const MOST_PATHS: usize = 64;

type Hops = SmallVec<[NextHop; 2]>;

pub(crate) struct Table {
    /// `None` for the global table.
    pub(crate) vrf: Option<Vrf>,
    pub(crate) local: LocalRoutes,
    /// For IPv4 and IPv6, as are the SIDs.
    pub(crate) scans: [Scan; 2],
    /// The End.DT SIDs, once they may be advertised.
    pub(crate) sids: [Option<Rc<LocalSid>>; 2],
    pub(crate) evpn_sids: [Option<ServiceSid>; 2],
    pub(crate) exports: Exports,
}

#[derive(PartialEq, Eq)]
pub(crate) struct Vrf {
    pub(crate) config: VrfConfig,
    pub(crate) import: Option<Rc<Filter>>,
    pub(crate) export: Option<Rc<Filter>>,
}

/// A table and its RIB instance have the same number.
pub(crate) fn rib_key(table: TableId, family: Family) -> TableKey {
    TableKey { instance: Instance(table.0), family }
}

/// The index of a prefix's IP version in arrays of two.
pub(crate) fn version(prefix: IpNet) -> usize {
    prefix.addr().is_ipv6().into()
}

impl Table {
    pub(crate) fn new(id: TableId, rib: &mut Rib) -> Self {
        let scans = UNICAST.map(|family| Scan::new(rib.table_mut(rib_key(id, family))));
        let (local, sids, evpn_sids, exports) = Default::default();
        Self { vrf: None, local, scans, sids, evpn_sids, exports }
    }

    pub(crate) fn name(&self) -> Option<&str> {
        self.vrf.as_ref().map(|vrf| vrf.config.name.as_str())
    }

    pub(crate) fn is_per_ce(&self) -> bool {
        self.vrf.as_ref().is_some_and(|vrf| vrf.config.sid_mode == Some(SidMode::PerCe))
    }

    pub(crate) fn revisit_all(&mut self) {
        self.scans.iter_mut().for_each(Scan::revisit_all);
    }
}

impl Services {
    pub(crate) fn inputs(&self) -> Inputs<'_> {
        let reaches_everything = self.underlay.reaches_everything;
        Inputs {
            intent: &self.intent,
            interfaces: &self.interfaces,
            targets: &self.policies.targets,
            reaches_everything,
        }
    }

    /// Recomputes a table's local routes, and offers them to BGP.
    pub(crate) fn refresh_local(&mut self, id: TableId, rib: &mut Rib) {
        let Some(table) = self.tables.get(&id) else { return };
        let new = self.inputs().routes(id, table.name());
        let prefixes: Vec<_> = table.local.keys().chain(new.keys()).copied().collect();
        self.tables.entry(id).and_modify(|table| table.local = new);
        for prefix in prefixes {
            self.refresh_route(id, prefix, rib);
            self.originate(id, prefix, rib);
        }
        // A gateway may have moved to another interface, and its per-CE SID with it. Or a function
        // has become free for one.
        self.tables.get_mut(&id).filter(|table| table.is_per_ce()).map(Table::revisit_all);
    }

    fn originate(&mut self, id: TableId, prefix: IpNet, rib: &mut Rib) {
        let (table, nlri) = (&self.tables[&id], Nlri::Unicast(prefix));
        let wanted = |class: &Advertised| {
            table.vrf.is_some() || self.intent.global.advertise.contains(class)
        };
        let key = rib_key(id, nlri.family());
        let Some(class) = table.local.get(&prefix).and_then(|route| route.class).filter(wanted)
        else {
            return rib.table_mut(key).remove(&nlri, None, 0);
        };
        // A locator is the way to SIDs, so it cannot be behind one.
        let has_sid =
            table.vrf.is_none() && class != Advertised::Locators && self.intent.global.srv6;
        let sid = table.sids[version(prefix)].as_ref().filter(|_| has_sid);
        let origin = if class == Advertised::Locators { Origin::Igp } else { Origin::Incomplete };
        let prefix_sid = sid.map(|sid| sid.attribute.clone());
        let attributes = rib.intern(Attributes { origin, prefix_sid, ..Attributes::default() });
        let mut path = Path::local(attributes, &self.source, Label::default());
        path.unusable = (has_sid && sid.is_none()).then_some(sidway_bgp::Unusable::NoSid);
        rib.table_mut(key).insert(nlri, path);
    }

    /// Handles up to `budget` changed destinations of one IP version.
    pub(crate) fn scan_table(
        &mut self,
        id: TableId,
        version: usize,
        rib: &mut Rib,
        budget: &mut usize,
    ) {
        let key = rib_key(id, UNICAST[version]);
        while *budget > 0
            && let Some(slot) =
                self.tables.get_mut(&id).and_then(|t| t.scans[version].next(rib.table_mut(key)))
        {
            *budget -= 1;
            let paths = rib.table_mut(key);
            let Some(prefix) = paths.get(slot).and_then(|d| d.nlri().prefix()) else { continue };
            paths
                .reassess(slot, |path| self.underlay.unicast_obstacle(&self.fib, id, prefix, path));
            *budget = budget.saturating_sub(paths.take_effort());
            self.install(id, prefix, Some(slot), rib);
            self.export(id, prefix, slot, rib);
            let paths = rib.table_mut(key);
            let held = paths.get(slot).is_some_and(|destination| !destination.paths().is_empty());
            self.tables.entry(id).and_modify(|table| table.scans[version].hold(paths, slot, held));
        }
    }

    pub(crate) fn refresh_route(&mut self, id: TableId, prefix: IpNet, rib: &Rib) {
        let nlri = Nlri::Unicast(prefix);
        self.install(
            id,
            prefix,
            rib.table(rib_key(id, nlri.family())).and_then(|t| t.find(&nlri)),
            rib,
        );
    }

    fn install(&mut self, id: TableId, prefix: IpNet, slot: Option<Slot>, rib: &Rib) {
        let family = Family::unicast(prefix);
        let paths = slot.and_then(|slot| rib.table(rib_key(id, family))?.get(slot));
        let paths = paths.map_or(&[][..], |destination| destination.paths());
        let local = self.tables[&id].local.get(&prefix).map(|r| (r.kind, Hops::from(&r.hops[..])));
        let host = (id == TableId::GLOBAL).then(|| self.host_routes.get(&prefix)).flatten();
        let host = host.map(|hops| (RouteKind::Kernel, Hops::from(&hops[..])));
        let (kind, hops) = local
            .or_else(|| host.clone())
            .unwrap_or_else(|| self.bgp_hops(id, prefix, paths, true, rib));
        // The underlay must not depend on routes that encapsulate, since they depend on it.
        let (mut plain_kind, mut underlay) = (kind, Hops::new());
        if id == TableId::GLOBAL && matches!(kind, RouteKind::Steered | RouteKind::Srv6) {
            let plain: Vec<_> = paths.iter().filter(|p| p.sid(family).is_none()).cloned().collect();
            (plain_kind, underlay) =
                host.unwrap_or_else(|| self.bgp_hops(id, prefix, &plain, false, rib));
            underlay.retain(|hop| *hop != NextHop::Discard);
        }
        let plain_kind = if underlay.is_empty() { kind } else { plain_kind };
        let was_base =
            self.fib.route(id, prefix).is_some_and(|old| old.plain_kind <= RouteKind::Kernel);
        if self.fib.set_route(id, prefix, (kind, &hops), (plain_kind, &underlay)) {
            self.underlay.route_changed(&self.fib, id, prefix);
            self.gateways_outdated |= was_base || plain_kind <= RouteKind::Kernel;
        }
    }

    /// The next hops of the best path, and of its equals of the same kind.
    fn bgp_hops(
        &mut self,
        id: TableId,
        prefix: IpNet,
        paths: &[Path],
        by_color: bool,
        rib: &Rib,
    ) -> (RouteKind, Hops) {
        let equals = sidway_bgp::ranked(paths)
            .filter(|(path, rank)| rank.is_equal_cost() && path.unusable.is_none());
        let mut found = equals.filter_map(|(path, _)| self.hop(id, prefix, path, by_color, rib));
        let Some((kind, first)) = found.next() else { return (RouteKind::Bgp, Hops::new()) };
        let mut hops = Hops::from_iter([first]);
        hops.extend(found.filter(|(other, _)| *other == kind).map(|(_, hop)| hop));
        hops.sort_unstable();
        hops.dedup();
        hops.truncate(MOST_PATHS);
        (kind, hops)
    }

    fn hop(
        &mut self,
        id: TableId,
        prefix: IpNet,
        path: &Path,
        by_color: bool,
        rib: &Rib,
    ) -> Option<(RouteKind, NextHop)> {
        let family = path.copied_from.map_or(Family::unicast(prefix), |original| original.family);
        let gateway = path.attributes.next_hop.address.to_canonical();
        if path.source.is_own() {
            let original = rib.table(TableKey::global(family))?.get(path.copied_from?.slot)?;
            let table = *self.by_rd.get(&original.nlri().rd()?)?;
            // What the route's SID does for traffic from afar: End.DT or End.DX.
            let hop = if gateway.is_unspecified() {
                NextHop::Lookup(table)
            } else {
                NextHop::Unresolved { table, gateway }
            };
            return Some((RouteKind::Leaked, hop));
        }
        let wish = by_color.then(|| Wish::of(&path.attributes)).flatten();
        // Without a SID, only a route from inside the domain chooses a way through it.
        let is_inside = id == TableId::GLOBAL && path.source.kind != SourceKind::External;
        Some(match (path.sid(family).transpose().ok()?, wish) {
            // An injected route may have a SID of ours. Its traffic comes here, and does not leave
            // by it.
            (Some(sid), _) if self.underlay.is_own(sid) => return None,
            (Some(sid), None) => (RouteKind::Srv6, NextHop::Encapsulate { segments: vec![sid] }),
            (Some(sid), Some(wish)) => {
                let signaled = path.attributes.prefix_sid.as_ref().and_then(|sid| sid.l3()?.ok());
                (RouteKind::Srv6, self.steer(wish, Some(service(sid, signaled))))
            }
            (None, _) if gateway.is_unspecified() => (RouteKind::Bgp, NextHop::Discard),
            (None, Some(wish)) if is_inside && self.underlay.policies.steers(&wish) => {
                (RouteKind::Srv6, self.steer(wish, None))
            }
            (None, _) => (RouteKind::Bgp, NextHop::Unresolved { table: id, gateway }),
        })
    }
}

pub(crate) fn service(sid: Ipv6Addr, signaled: Option<ServiceSid>) -> Service {
    let Some((behavior, lengths)) = signaled.and_then(|s| Some((s.behavior, s.structure?))) else {
        return sid.into();
    };
    let locator_bits = lengths.block.checked_add(lengths.node).filter(|bits| *bits > 0);
    Service {
        sid,
        locator_bits: locator_bits.unwrap_or(128),
        structure: structure(behavior, lengths)
            .filter(|s| !s.compression.is_some_and(Compression::is_general)),
    }
}

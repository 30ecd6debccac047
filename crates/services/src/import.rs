//! From VPN and EVPN routes to the VRFs whose import targets they carry (RFC 4364 §4.3.1).
//!
//! Our own exports take the same way, which is how routes leak between local VRFs.

use hashbrown::HashMap;
use ipnet::IpNet;
use sidway_bgp::{Instance, Original, Path, Rib, Slot, TableKey, Unusable};
use sidway_fib::TableId;
use sidway_wire::{EvpnKind, Family, Nlri, RouteTarget};
use smallvec::SmallVec;

use crate::Services;
use crate::scan::Scan;
use crate::table::{rib_key, version};

pub(crate) const VPN: [Family; 2] = [Family::Vpnv4, Family::Vpnv6];

type Tables = SmallVec<[TableId; 4]>;

/// It exists only while there are VRFs, so a reflector pays nothing for it.
pub(crate) struct Importer {
    pub(crate) by_target: HashMap<RouteTarget, Tables>,
    pub(crate) scans: [Scan; 2],
}

impl Importer {
    pub(crate) fn new(rib: &mut Rib) -> Self {
        let scans = VPN.map(|family| Scan::new(rib.table_mut(TableKey::global(family))));
        Self { by_target: HashMap::new(), scans }
    }

    pub(crate) fn close(self, rib: &mut Rib) {
        for (scan, key) in self.scans.into_iter().zip(VPN.map(TableKey::global)) {
            for slot in (0..rib.table_mut(key).extent()).map(Slot::at) {
                let table = rib.table_mut(key);
                table.set_local_sid(slot, None);
                table.set_copied_to(slot, None, false);
            }
            scan.close(rib.table_mut(key));
        }
    }

    pub(crate) fn revisit_all(&mut self) {
        self.scans.iter_mut().for_each(Scan::revisit_all);
    }
}

impl Services {
    /// Handles up to `budget` changed VPN destinations of one IP version.
    pub(crate) fn scan_vpn(&mut self, version: usize, rib: &mut Rib, budget: &mut usize) {
        let Some(mut importer) = self.importer.take() else { return };
        let key = TableKey::global(VPN[version]);
        while *budget > 0
            && let Some(slot) = importer.scans[version].next(rib.table_mut(key))
        {
            let (now, changed) = self.copy_to_vrfs(Some(&importer), key.family, slot, rib, budget);
            let table = rib.table_mut(key);
            table.set_copied_to(slot, Some(&now), changed);
            importer.scans[version].hold(table, slot, !now.is_empty());
        }
        self.importer = Some(importer);
    }

    /// Returns the VRFs that now have copies of a destination's paths, and whether any has changed.
    pub(crate) fn copy_to_vrfs(
        &mut self,
        importer: Option<&Importer>,
        family: Family,
        slot: Slot,
        rib: &mut Rib,
        budget: &mut usize,
    ) -> (SmallVec<[Instance; 4]>, bool) {
        *budget = budget.saturating_sub(1);
        let table = rib.table_mut(TableKey::global(family));
        let before: Tables = table.copied_to(slot).iter().map(|i| TableId(i.0)).collect();
        let prefix = table.get(slot).and_then(|destination| destination.nlri().prefix());
        let Some((importer, prefix)) = importer.zip(prefix) else { return Default::default() };
        let (now, changed) = self.import(importer, Original { family, slot }, prefix, &before, rib);
        let effort = |table: &TableId| {
            1 + rib.table_mut(rib_key(*table, Family::unicast(prefix))).take_effort()
        };
        let before = before.iter().filter(|table| self.tables.contains_key(table));
        *budget = budget.saturating_sub(now.iter().chain(before).map(effort).sum::<usize>());
        (now.iter().map(|table| Instance(table.0)).collect(), changed)
    }

    fn import(
        &mut self,
        importer: &Importer,
        original: Original,
        prefix: IpNet,
        before: &[TableId],
        rib: &mut Rib,
    ) -> (Tables, bool) {
        let (key, slot) = (TableKey::global(original.family), original.slot);
        let Some(destination) = rib.table(key).and_then(|table| table.get(slot)) else {
            return Default::default();
        };
        let (rd, evpn) = (destination.nlri().rd(), destination.evpn().map(|key| &key.kind));
        let best = destination.best().map(|path| (path.source.peer, path.path_id));

        let mut copies = SmallVec::<[(TableId, Path); 2]>::new();
        // A path with an invalid SID is copied too, so that the VRF shows why it lacks the route.
        for path in destination
            .paths()
            .iter()
            .filter(|p| p.is_eligible() || p.unusable == Some(Unusable::InvalidSid))
        {
            let targets = path.attributes.route_targets();
            let mut tables: Tables =
                targets.filter_map(|t| importer.by_target.get(&t)).flatten().copied().collect();
            tables.sort_unstable();
            tables.dedup();
            evpn.inspect(|kind| tables.retain(|table| self.routes_by(kind, path, *table)));
            let unusable = match path.source.is_own() {
                _ if tables.is_empty() => continue,
                true => {
                    tables.retain(|table| rd.and_then(|rd| self.by_rd.get(&rd)) != Some(table));
                    None
                }
                _ if !path.is_eligible() => path.unusable,
                _ if evpn.is_some_and(|kind| has_overlay_index(kind, path)) => {
                    Some(Unusable::OverlayIndex)
                }
                _ => self.underlay.vpn_obstacle(&self.fib, key.family, path),
            };
            let copy = Path { unusable, copied_from: Some(original), ..path.clone() };
            copies.extend(tables.into_iter().map(|table| (table, copy.clone())));
        }
        copies.sort_by_key(|(table, _)| *table);
        copies.iter_mut().for_each(|(table, copy)| self.filter_copy(*table, prefix, copy, rib));

        // RFC 9252 §2: as the next hop, we can offer the SID of a VRF that uses the route.
        let serving = copies.iter().filter(|(_, copy)| {
            self.takes_over
                && key.family.is_vpn()
                && copy.unusable.is_none()
                && Some((copy.source.peer, copy.path_id)) == best
        });
        let table = serving.map(|(table, _)| &self.tables[table]).min_by_key(|table| table.name());
        rib.table_mut(key)
            .set_local_sid(slot, table.and_then(|table| table.sids[version(prefix)].as_ref()));

        let (nlri, family) = (Nlri::Unicast(prefix), Family::unicast(prefix));
        let (mut now, mut changed) = (Tables::new(), false);
        for run in copies.chunk_by(|a, b| a.0 == b.0) {
            let paths: SmallVec<[Path; 2]> = run.iter().map(|(_, copy)| copy.clone()).collect();
            changed |= rib.table_mut(rib_key(run[0].0, family)).replace_copies(
                nlri.clone(),
                original,
                &paths,
            );
            now.push(run[0].0);
        }
        for table in before.iter().filter(|old| now.binary_search(old).is_err()) {
            changed = true;
            if self.tables.contains_key(table) {
                rib.table_mut(rib_key(*table, family)).replace_copies(nlri.clone(), original, &[]);
            }
        }
        (now, changed)
    }

    /// Whether an EVPN path with one of a VRF's targets is meant for routing there.
    fn routes_by(&self, kind: &EvpnKind, path: &Path, table: TableId) -> bool {
        match kind {
            // Our own exports leak as VPN routes.
            _ if path.source.is_own() => false,
            EvpnKind::MacIp { .. } => {
                path.sid(Family::Evpn).is_some() && !self.evpn.is_attached(table, path)
            }
            _ => true,
        }
    }

    fn filter_copy(&self, table: TableId, prefix: IpNet, copy: &mut Path, rib: &mut Rib) {
        let Some(filter) = self.tables[&table].vrf.as_ref().and_then(|vrf| vrf.import.as_ref())
        else {
            return;
        };
        match filter.accepts(&Nlri::Unicast(prefix), &copy.attributes) {
            None => copy.unusable = Some(Unusable::Filtered),
            Some(rule) => {
                let mut attributes = (**copy.attributes).clone();
                filter.edit(rule, &mut attributes);
                copy.attributes = rib.intern_edited(attributes, &copy.attributes);
            }
        }
    }
}

/// RFC 9136 §3.2. A router's MAC need not be one, and is of no use to a SID that takes IP packets.
fn has_overlay_index(kind: &EvpnKind, path: &Path) -> bool {
    let fields = path.evpn(kind).fields;
    matches!(kind, EvpnKind::Prefix { .. }) && (fields.gateway.is_some() || !fields.esi.is_zero())
}

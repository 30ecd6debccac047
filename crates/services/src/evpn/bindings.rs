//! IP addresses and their MACs: for the suppression of ARP and ND (RFC 9161), and as the host
//! routes of symmetric IRB (RFC 9135 §5.1).

use std::net::IpAddr;

use ipnet::IpNet;
use sidway_bgp::Path;
use sidway_fib::bridging::{Attachment, Binding, BridgeId, Entry};
use sidway_fib::{Mac, TableId};
use sidway_wire::{ArpNd, Attributes, EvpnCommunity, EvpnKind, Nlri, Route};

use super::macs::prevailing;
use super::{Bridge, Evpn, Outcome, Subject, Topic};
use crate::Services;
use crate::table::version;

impl Evpn {
    /// Whether a host route leads to one of a VRF's own segments, whose hosts its gateway reaches
    /// without a detour over the segment's other PEs.
    pub(crate) fn is_attached(&self, table: TableId, path: &Path) -> bool {
        let segment = path.attributes.evpn_fields().and_then(|f| self.segments.get(&f.esi));
        let mut circuits = segment.iter().flat_map(|segment| self.circuits_of(&segment.circuits));
        circuits.any(|(_, circuit)| {
            let Attachment::Bridge(id) = circuit.attachment else { return false };
            let (bridge, mut targets) = (&self.bridges[&id], path.attributes.route_targets());
            bridge.gateway.is_some_and(|(_, of)| of == table)
                && targets.any(|target| bridge.config.imports().contains(&target))
        })
    }
}

impl Services {
    /// Where an address is bound both here and elsewhere, the dataplane takes the newer binding.
    pub(super) fn refresh_address(&mut self, id: BridgeId, address: IpAddr) -> Outcome {
        let bridge = &self.evpn.bridges[&id];
        if bridge.config.addresses.iter().any(|own| own.addr() == address) {
            return Outcome::default();
        }
        let local = bridge.learned.bindings.get(&address);
        let route = local.and_then(|binding| self.binding_route(bridge, address, *binding));
        let remote =
            prevailing(self.evpn.inbox.heard(Topic::Bridge(id, Subject::Address(address))));
        let entry = remote.and_then(|heard| {
            let EvpnKind::MacIp { mac, .. } = heard.key.kind else { return None };
            let router = heard.path.attributes.arp_nd().is_some_and(|flags| flags.router);
            let binding = Binding { mac: Mac(mac.0), router };
            Some(Entry::Binding { bridge: id, address, binding })
        });
        Outcome {
            routes: route.into_iter().collect(),
            entries: entry.into_iter().collect(),
            is_live: local.is_some(),
            ..Outcome::default()
        }
    }

    fn binding_route(
        &self,
        bridge: &Bridge,
        address: IpAddr,
        Binding { mac, router }: Binding,
    ) -> Option<(Route, Attributes)> {
        let claim = bridge.learned.stations.get(&mac)?.advertised?;
        let flags = ArpNd { router, overrides: true, immutable: false };
        let draft = bridge
            .mac_draft(mac, Some(address), claim)
            // Only where it tells something, since GoBGP drops a route that has it.
            .community((address.is_ipv6() && router).then_some(EvpnCommunity::ArpNd(flags)));

        // A host cannot draw the VRF's traffic for addresses outside its subnet.
        let host = IpNet::from(address);
        let is_inside = |subnet: &IpNet| subnet.contains(&host) && !is_link_local(address);
        let gateway = bridge.gateway.filter(|_| bridge.config.addresses.iter().any(is_inside));
        let routed = gateway.and_then(|(_, id)| {
            let table = self.tables.get(&id)?;
            let (vrf, sid) = (table.vrf.as_ref()?, table.evpn_sids[version(host)]?);
            let targets = vrf.config.exports();
            let mut draft = draft.clone().targets(targets).color(vrf.config.color());
            if let Some(filter) = &vrf.export {
                let rule = filter.accepts(&Nlri::Unicast(host), &draft.attributes)?;
                filter.edit(rule, &mut draft.attributes);
            }
            Some((draft, Some(sid)))
        });
        let (draft, l3) = routed.unwrap_or((draft, None));
        Some(draft.with_sids(Some(bridge.unicast_sid?), l3))
    }
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

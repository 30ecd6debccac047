//! The bench's bridges and pseudowires: what its dataplane reports, and what it has been told.

use std::net::IpAddr;

use sidway_api::v1;
use sidway_daemon::api::{self, FloodQuery, GroupQuery, MacQuery};
use sidway_fib::bridging::{
    self, Attachment, Binding, BridgeId, CircuitId, Entry, Key, Location, Loss, Role,
};
use sidway_fib::{Event, NextHop};
use sidway_wire::{Attributes, Layer, Route};

use super::{Bench, Peer, ip};

impl Bench {
    /// "eth" or "eth.100".
    pub(crate) fn circuit(&self, name: &str) -> CircuitId {
        let mut all = self.router.services.circuits().map(|(id, _)| id);
        all.find(|id| self.circuit_name(*id) == name).unwrap()
    }

    fn circuit_name(&self, id: CircuitId) -> String {
        let Entry::Circuit { circuit, .. } = self.bridging(Key::Circuit(id)).unwrap() else {
            panic!()
        };
        let port = &self.router.services.interface(circuit.interface).unwrap().name;
        circuit.vlan.id().map_or(port.clone(), |vlan| format!("{port}.{vlan}"))
    }

    pub(crate) fn bridge(&self, name: &str) -> BridgeId {
        self.router.services.bridges().find(|(_, bridge)| bridge.config.name == name).unwrap().0
    }

    pub(crate) fn bridging(&self, key: Key) -> Option<&Entry> {
        let sidway_fib::Entry::Bridging(entry) = self.entries.get(&key.into())? else { panic!() };
        Some(entry)
    }

    pub(crate) fn report(&mut self, event: bridging::Event) {
        self.router.handle_event(Event::Bridging(event), self.now);
        self.settle();
    }

    pub(crate) fn learn(&mut self, mac: &str, circuit: &str) {
        let circuit = self.circuit(circuit);
        let Attachment::Bridge(bridge) = self.router.services.circuit(circuit).unwrap().attachment
        else {
            panic!()
        };
        self.report(bridging::Event::Learned { bridge, mac: mac.parse().unwrap(), circuit });
    }

    /// This and what follows are about the bridge "blue".
    pub(crate) fn forget(&mut self, mac: &str, loss: Loss) {
        let (bridge, mac) = (self.bridge("blue"), mac.parse().unwrap());
        self.report(bridging::Event::Forgotten { bridge, mac, loss });
    }

    pub(crate) fn bind(&mut self, address: &str, mac: &str) {
        let binding = Binding { mac: mac.parse().unwrap(), router: true };
        let (bridge, address) = (self.bridge("blue"), ip(address));
        self.report(bridging::Event::Bound { bridge, address, binding });
    }

    /// Where the dataplane has been told that a MAC is. Empty if it has not.
    pub(crate) fn place(&self, mac: &str) -> String {
        let key = Key::Mac(self.bridge("blue"), mac.parse().unwrap());
        let Some(&Entry::Mac { location, pinned, .. }) = self.bridging(key) else {
            return String::new();
        };
        let place = match location {
            Location::Circuit(id) => format!("on {}", self.circuit_name(id)),
            Location::Remote(id) => format!("to [{}]", self.ways(Key::Remote(id)).join(", ")),
        };
        place + if pinned { ", pinned" } else { "" }
    }

    pub(crate) fn bound(&self, address: &str) -> Option<Binding> {
        match self.bridging(Key::Binding(self.bridge("blue"), ip(address)))? {
            Entry::Binding { binding, .. } => Some(*binding),
            _ => panic!(),
        }
    }

    pub(crate) fn role(&self, circuit: &str) -> Role {
        match self.bridging(Key::Circuit(self.circuit(circuit))) {
            Some(Entry::Circuit { circuit, .. }) => circuit.role,
            _ => panic!(),
        }
    }

    /// The segments of each of an entry's next hops.
    pub(crate) fn ways(&self, key: Key) -> Vec<String> {
        let hops = self.bridging(key).map(Entry::hops).unwrap_or_default();
        hops.into_iter().map(|hop| self.describe(hop)).collect()
    }

    /// The ways to the PE with the router id 10.255.0.`pe`: first that without an argument.
    pub(crate) fn floods_to(&self, pe: u8) -> Vec<String> {
        self.ways(Key::Peer(self.bridge("blue"), IpAddr::from([10, 255, 0, pe])))
    }

    /// The peer's EVPN routes of one type.
    pub(crate) fn evpn_routes(&self, peer: Peer, route_type: u8) -> Vec<(&Route, &Attributes)> {
        let wire = &self.wires[&peer];
        let of_type = wire.evpn.iter().filter(|(key, _)| key.kind.route_type() == route_type);
        of_type.map(|(_, route)| (route, &wire.table[&(route.nlri.clone(), 0)].0)).collect()
    }

    /// Each with its ESI, its whole SIDs and its EVPN communities.
    pub(crate) fn evpn_held(&self, peer: Peer, route_type: u8) -> Vec<String> {
        let describe = |(route, attributes): (&Route, &Attributes)| {
            let path = route.evpn_path(attributes).unwrap();
            let mut words = vec![path.kind.to_string()];
            words.extend((!path.fields.esi.is_zero()).then(|| format!("esi {}", path.fields.esi)));
            words.extend(path.kind.membership().map(|_| path.fields.flags.to_string()));
            let sids = Layer::BOTH.into_iter().filter_map(|layer| path.sid(layer));
            words.extend(sids.map(Result::unwrap).map(|s| format!("{} {}", s.behavior, s.sid)));
            words.extend(attributes.evpn_communities().map(|community| community.to_string()));
            words.join(", ")
        };
        self.evpn_routes(peer, route_type).into_iter().map(describe).collect()
    }

    pub(crate) fn instances(&self) -> Vec<v1::EvpnInstance> {
        api::evpn_instances(&self.router, &Default::default())
    }

    pub(crate) fn segments(&self) -> Vec<v1::EthernetSegment> {
        api::ethernet_segments(&self.router, &Default::default())
    }

    pub(crate) fn macs(&self) -> Vec<v1::MacEntry> {
        let mut query = MacQuery::new(&self.router, "").unwrap();
        std::iter::from_fn(|| query.next_page(&self.router)).flatten().collect()
    }

    pub(crate) fn flood_peers(&self) -> Vec<v1::FloodPeer> {
        let mut query = FloodQuery::new(&self.router, "").unwrap();
        std::iter::from_fn(|| query.next_page(&self.router)).flatten().collect()
    }

    pub(crate) fn groups(&self) -> Vec<v1::MulticastGroup> {
        let mut query = GroupQuery::new(&self.router, "").unwrap();
        std::iter::from_fn(|| query.next_page(&self.router)).flatten().collect()
    }

    /// Whatever an entry names must be there.
    #[track_caller]
    pub(super) fn assert_grounded(&self, entry: &Entry) {
        let mut named: Vec<sidway_fib::Key> = match *entry {
            Entry::Circuit { circuit, .. } => vec![
                sidway_fib::Key::Interface(circuit.interface),
                match circuit.attachment {
                    Attachment::Bridge(id) => Key::Bridge(id).into(),
                    Attachment::Pseudowire(id) => Key::Pseudowire(id).into(),
                },
            ],
            Entry::Gateway { bridge, ref gateway } => {
                vec![Key::Bridge(bridge).into(), sidway_fib::Key::Table(gateway.table)]
            }
            Entry::Mac { bridge, location, .. } => vec![
                Key::Bridge(bridge).into(),
                match location {
                    Location::Circuit(id) => Key::Circuit(id).into(),
                    Location::Remote(id) => Key::Remote(id).into(),
                },
            ],
            Entry::Peer { bridge, .. }
            | Entry::Binding { bridge, .. }
            | Entry::Multicast { bridge, .. } => vec![Key::Bridge(bridge).into()],
            Entry::Leave { circuit, .. } => vec![Key::Circuit(circuit).into()],
            _ => Vec::new(),
        };
        let steerings = entry.hops().into_iter().filter_map(NextHop::steering);
        named.extend(steerings.map(sidway_fib::Key::Steering));
        for key in named {
            assert!(self.entries.contains_key(&key), "{entry:?} names {key:?}");
        }
    }
}

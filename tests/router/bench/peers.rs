//! The scripted peers: what they send, and what they have received.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use sidway_bgp::{Action, ConnectionId, Instance, Refusal};
use sidway_wire::*;

use super::{Bench, ip};

pub(crate) type Peer = ConnectionId;

/// A scripted peer's end of a connection.
#[derive(Default)]
pub(crate) struct Wire {
    pub(crate) codec: Codec,
    /// What the router has sent, and the test has not yet taken.
    pub(crate) messages: Vec<Message>,
    /// Its UPDATEs, applied.
    pub(crate) table: BTreeMap<(Nlri, u32), (Attributes, Label)>,
    /// The EVPN routes among them, with all their fields.
    pub(crate) evpn: BTreeMap<EvpnKey, Route>,
    pub(crate) closed: bool,
    /// The peer is not reading.
    pub(crate) stalled: bool,
    pub(crate) longest: usize,
    /// Only the peer sends path identifiers.
    plain_from_router: bool,
}

impl Bench {
    pub(super) fn transmit(&mut self) -> bool {
        let mut busy = false;
        while let Some(action) = self.router.speaker.poll_action() {
            match action {
                Action::Connect { connection, .. } => {
                    self.wires.insert(connection, Wire::default());
                    self.dials.push((self.now, action));
                }
                Action::Close { connection, farewell } => {
                    let wire = self.wires.entry(connection).or_default();
                    wire.read(&farewell);
                    wire.closed = true;
                }
            }
        }
        for (id, wire) in self.wires.iter_mut().filter(|(_, wire)| !wire.closed && !wire.stalled) {
            busy |= self
                .router
                .speaker
                .poll_transmit(*id, self.now)
                .map(|bytes| wire.read(&bytes))
                .is_some();
        }
        busy
    }

    pub(crate) fn wire(&mut self, peer: Peer) -> &mut Wire {
        self.wires.get_mut(&peer).unwrap()
    }

    /// A peer connects. `address` may be followed by ` in VRF`.
    pub(crate) fn accept(&mut self, address: &str) -> Result<Peer, Refusal> {
        let (address, vrf) = address
            .split_once(" in ")
            .map_or((address, None), |(address, vrf)| (address, Some(vrf)));
        let instance =
            self.router.services.find_table(vrf).map_or(Instance::GLOBAL, |table| table.instance);
        let local = match (vrf.is_some(), ip(address).is_ipv4()) {
            (false, false) => "2001:db8::1",
            (false, true) => "192.0.2.1",
            (true, false) => "fd00:1::1",
            (true, true) => "10.0.1.1",
        };
        let (peer, _) = self.router.speaker.accept(instance, ip(local), ip(address), self.now)?;
        self.wires.insert(peer, Wire::default());
        self.settle();
        Ok(peer)
    }

    pub(crate) fn establish(&mut self, address: &str, asn: u32) -> Peer {
        self.establish_with(address, asn, |_| {})
    }

    /// The peer's router id ends as its address does. It has no hold time unless `edit` gives it
    /// one.
    pub(crate) fn establish_with(
        &mut self,
        address: &str,
        asn: u32,
        edit: impl FnOnce(&mut Open),
    ) -> Peer {
        let peer = self.accept(address).unwrap();
        let last = match ip(address.split(' ').next().unwrap()) {
            IpAddr::V4(address) => address.octets()[3],
            IpAddr::V6(address) => address.octets()[15],
        };
        let mut open = open(asn, [10, 255, 0, last].into());
        edit(&mut open);
        let mode = open.capabilities.iter().find_map(|capability| {
            if let Capability::AddPath(modes) = capability { Some(modes[0]) } else { None }
        });
        let add_path = mode.is_some();
        let (four_octet_as, external) = (open.four_octet_as().is_some(), asn != 65000);
        let add_path = if add_path { FamilySet::all() } else { FamilySet::default() };
        self.wire(peer).codec = Codec {
            four_octet_as,
            external,
            add_path,
            extended_messages: true,
            ..Codec::default()
        };
        self.wire(peer).plain_from_router = mode.is_some_and(|mode| !mode.receive);
        self.send(peer, &Message::Open(open));
        self.send(peer, &Message::Keepalive);
        assert!(!self.wire(peer).closed, "{:?}", self.wire(peer).messages);
        peer
    }

    pub(crate) fn send(&mut self, peer: Peer, message: &Message) {
        let mut bytes = Vec::new();
        message.encode(self.wires[&peer].codec, &mut bytes);
        self.send_bytes(peer, &bytes);
    }

    pub(crate) fn send_bytes(&mut self, peer: Peer, bytes: &[u8]) {
        self.router.receive(peer, bytes, self.now);
        self.settle();
    }

    pub(crate) fn announce(&mut self, peer: Peer, announcement: &Announcement) {
        self.send(
            peer,
            &Message::Update(Update { announced: vec![announcement.clone()], ..Update::default() }),
        );
    }

    pub(crate) fn withdraw(&mut self, peer: Peer, announcement: &Announcement) {
        self.send(
            peer,
            &Message::Update(Update {
                withdrawn: announcement.routes.clone(),
                ..Update::default()
            }),
        );
    }

    pub(crate) fn end_of_rib(&mut self, peer: Peer, family: Family) {
        self.send(
            peer,
            &Message::Update(Update { end_of_rib: Some(family.code()), ..Update::default() }),
        );
    }

    pub(crate) fn disconnect(&mut self, peer: Peer) {
        self.router.speaker.disconnected(peer, "reset", self.now);
        self.settle();
    }

    /// The messages since the last call.
    pub(crate) fn take(&mut self, peer: Peer) -> Vec<Message> {
        std::mem::take(&mut self.wire(peer).messages)
    }

    /// The UPDATEs since the last call to [`Bench::take`].
    pub(crate) fn take_updates(&mut self, peer: Peer) -> Vec<Update> {
        self.take(peer)
            .into_iter()
            .filter_map(|m| if let Message::Update(update) = m { Some(update) } else { None })
            .collect()
    }

    /// The NOTIFICATION with which the router closed the connection.
    pub(crate) fn farewell(&self, peer: Peer) -> Option<&Notification> {
        match &self.wires[&peer] {
            Wire { closed: true, messages, .. } => messages
                .iter()
                .find_map(|m| if let Message::Notification(n) = m { Some(n) } else { None }),
            _ => None,
        }
    }

    /// What the peer holds: each route with its whole SID, if it has one.
    pub(crate) fn held(&self, peer: Peer) -> Vec<String> {
        let describe = |((nlri, _), (attributes, label)): (&(Nlri, u32), &(Attributes, Label))| {
            match attributes.prefix_sid.as_ref().and_then(PrefixSid::l3) {
                Some(service) => format!(
                    "{nlri} {}",
                    service.unwrap().rebuild(*label, nlri.family().label_bits()).unwrap()
                ),
                None => nlri.to_string(),
            }
        };
        self.wires[&peer].table.iter().map(describe).collect()
    }

    /// The peer's only route for a prefix.
    #[track_caller]
    pub(crate) fn holds(&self, peer: Peer, prefix: &str) -> (Attributes, Label) {
        let found: Vec<_> = self.wires[&peer]
            .table
            .iter()
            .filter(|((nlri, _), _)| nlri.prefix() == prefix.parse().ok())
            .collect();
        assert_eq!(found.len(), 1, "{:?}", self.held(peer));
        found[0].1.clone()
    }
}

impl Wire {
    fn read(&mut self, mut bytes: &[u8]) {
        let add_path =
            if self.plain_from_router { FamilySet::default() } else { self.codec.add_path };
        while !bytes.is_empty() {
            self.longest = self.longest.max(Message::length(bytes, self.codec).unwrap().unwrap());
            // Read as an internal peer would, so that attributes which must not be sent are seen.
            let message =
                Message::decode(&mut bytes, Codec { external: false, add_path, ..self.codec })
                    .unwrap()
                    .unwrap();
            if let Message::Update(update) = &message {
                assert_eq!(update.faults, []);
                for route in &update.withdrawn {
                    route.nlri.evpn().map(|key| self.evpn.remove(key));
                    assert!(
                        self.table.remove(&(route.nlri.clone(), route.path_id)).is_some(),
                        "{} was never announced",
                        route.nlri
                    );
                }
                for Announcement { attributes, routes } in &update.announced {
                    self.evpn
                        .extend(routes.iter().filter_map(|r| Some((*r.nlri.evpn()?, r.clone()))));
                    self.table.extend(routes.iter().map(|route| {
                        ((route.nlri.clone(), route.path_id), (attributes.clone(), route.label))
                    }));
                }
            }
            self.messages.push(message);
        }
    }
}

/// An OPEN that offers every family.
pub(crate) fn open(asn: u32, router_id: Ipv4Addr) -> Open {
    let mut capabilities: Vec<_> =
        Family::ALL.map(|family| Capability::Multiprotocol(family.code())).into();
    capabilities.push(Capability::RouteRefresh);
    capabilities.push(Capability::ExtendedNextHop(vec![
        (Family::Ipv4.code(), 2),
        (Family::Vpnv4.code(), 2),
    ]));
    Open::new(Asn(asn), 0, router_id, capabilities)
}

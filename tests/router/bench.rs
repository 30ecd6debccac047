//! One router, with scripted peers and a dataplane that only keeps what it is told.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use sidway_api::{v1, word};
use sidway_bgp::{Action, ConnectionId, Instance, Refusal};
use sidway_daemon::api::{self, FibQuery, RouteQuery};
use sidway_daemon::document::Source;
use sidway_daemon::{Config, Router};
use sidway_fib::{Capabilities, Change, Entry, Event, Key, Link};
use sidway_services::Assignments;
use sidway_wire::*;

pub(crate) const BGP: &str = "[bgp]\nasn = 65000\nrouter-id = \"10.255.0.100\"\n";

/// A PE whose neighbors are anywhere in 2001:db8::/64, and whose underlay reaches fc00::/32.
pub(crate) const PE: &str = r#"
[bgp]
asn = 65000
router-id = "10.255.0.100"

[[locator]]
name = "main"
prefix = "fc00:0:1::/48"

[[interface]]
name = "core"
addresses = ["2001:db8::1/64", "192.0.2.1/24"]

[[interface]]
name = "site"
vrf = "red"
addresses = ["10.0.1.1/24", "fd00:1::1/64"]

[[route]]
prefix = "fc00::/32"
via = "2001:db8::2"

[[neighbor]]
address = "2001:db8::/64"
asn = 65000

[[vrf]]
name = "red"
rd = "65000:1"
route-targets = ["65000:1"]
"#;

pub(crate) fn config(text: &str) -> Config {
    Config::parse(&Source::new("test.toml", text)).unwrap_or_else(|error| panic!("{error}"))
}

pub(crate) fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub(crate) fn neighbor(address: &str, asn: u32, more: &str) -> String {
    format!("\n[[neighbor]]\naddress = \"{address}\"\nasn = {asn}\n{}\n", more.replace("; ", "\n"))
}

pub(crate) type Peer = ConnectionId;

/// A scripted peer's end of a connection.
#[derive(Default)]
pub(crate) struct Wire {
    pub(crate) codec: Codec,
    /// What the router has sent, and the test has not yet taken.
    pub(crate) messages: Vec<Message>,
    /// Its UPDATEs, applied.
    pub(crate) table: BTreeMap<(Nlri, u32), (Attributes, Label)>,
    pub(crate) closed: bool,
    /// The peer is not reading.
    pub(crate) stalled: bool,
    pub(crate) longest: usize,
    /// Only the peer sends path identifiers.
    plain_from_router: bool,
}

pub(crate) struct Bench {
    pub(crate) router: Router,
    pub(crate) now: Instant,
    pub(crate) wires: BTreeMap<Peer, Wire>,
    /// The attempts to connect, with their times.
    pub(crate) dials: Vec<(Instant, Action)>,
    /// What the dataplane holds.
    pub(crate) entries: BTreeMap<Key, Entry>,
    pub(crate) refuse: fn(&Change) -> bool,
    pub(crate) saved: Assignments,
    pub(crate) disk_full: bool,
    down: BTreeSet<String>,
}

impl Bench {
    pub(crate) fn new(text: &str) -> Self {
        Self::start(text, None, |_| false)
    }

    pub(crate) fn start(
        text: &str,
        saved: Option<Assignments>,
        refuse: fn(&Change) -> bool,
    ) -> Self {
        Self::run(config(text), saved, refuse)
    }

    pub(crate) fn run(
        config: Config,
        saved: Option<Assignments>,
        refuse: fn(&Change) -> bool,
    ) -> Self {
        let now = Instant::now();
        let capabilities =
            Capabilities { reaches_everything: config.backend() == sidway_daemon::Backend::None };
        let router = Router::new(config, capabilities, saved.clone(), 1, now);
        let (wires, dials, entries, down) = Default::default();
        let mut bench = Self {
            router,
            now,
            wires,
            dials,
            entries,
            refuse,
            saved: saved.unwrap_or_default(),
            disk_full: false,
            down,
        };
        bench.settle();
        bench
    }

    pub(crate) fn restart(&self, text: &str) -> Self {
        Self::start(text, Some(self.saved.clone()), |_| false)
    }

    pub(crate) fn reload(&mut self, text: &str) {
        self.router.configure(self.router.config().with_file(&config(text)).unwrap(), self.now);
        self.settle();
    }

    /// Applies changes written one to a line, as `add vrf name = "red", rd = "1:1"` or `delete vrf
    /// red`.
    pub(crate) fn apply(&mut self, lines: &str) -> Result<Vec<String>, tonic::Status> {
        let config = api::changed(self.router.config(), lines.lines().map(change).collect())?;
        let differences = self.router.config().differences(&config);
        self.router.configure(config, self.now);
        self.settle();
        let describe = |d: &v1::Difference| {
            format!("{} {} {}", word(d.kind()), d.object, d.details.join(", "))
        };
        Ok(differences
            .iter()
            .map(|difference| describe(difference).trim_end().to_owned())
            .collect())
    }

    pub(crate) fn wait(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while self.now < end {
            self.now = self.router.deadline().clamp(self.now, end);
            self.settle();
        }
    }

    pub(crate) fn settle(&mut self) {
        self.router.handle_timeout(self.now);
        let mut rounds = 0..100_000;
        while self.router.work() | self.program() || self.transmit() {
            rounds.next().expect("the router never comes to rest");
        }
    }

    fn program(&mut self) -> bool {
        if self.router.services.has_unsaved_assignments() && !self.disk_full {
            self.saved.clone_from(self.router.services.assignments());
            self.router.services.assignments_saved(self.router.speaker.rib_mut());
            return true;
        }
        let Some(changes) = self.router.services.take_changes() else { return false };
        let mut refusals = Vec::new();
        for (index, change) in changes.iter().enumerate() {
            match change {
                _ if (self.refuse)(change) => {
                    refusals.push(sidway_fib::Refusal { index, cause: "no room".to_owned() })
                }
                Change::Set(entry) => drop(self.entries.insert(entry.key(), entry.clone())),
                Change::Remove(Key::Table(table)) => {
                    self.entries.retain(
                        |key, _| !matches!(key, Key::Table(of) | Key::Route(of, _) if of == table),
                    );
                }
                Change::Remove(key) => drop(self.entries.remove(key)),
            }
        }
        self.router.handle_event(Event::Applied { count: changes.len(), refusals }, self.now);
        if changes.iter().any(|change| matches!(change.key(), Key::Interface(_))) {
            self.report_links();
        }
        true
    }

    fn report_links(&mut self) {
        let links: Vec<_> = self
            .router
            .services
            .interfaces()
            .map(|i| (i.id, !self.down.contains(&i.name)))
            .collect();
        for (interface, up) in links {
            self.router.handle_event(
                Event::Link { interface, link: Some(Link { up, ..Link::default() }) },
                self.now,
            );
        }
    }

    pub(crate) fn set_link(&mut self, name: &str, up: bool) {
        if up {
            self.down.remove(name)
        } else {
            self.down.insert(name.to_owned())
        };
        self.report_links();
        self.settle();
    }

    fn transmit(&mut self) -> bool {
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
        use sidway_fib::NextHop::*;
        let services = &self.router.services;
        let table = services.find_table(Some(vrf).filter(|vrf| *vrf != "global")).unwrap().id;
        let Some(Entry::Route { group, .. }) =
            self.entries.get(&Key::Route(table, prefix.parse().unwrap()))
        else {
            return Vec::new();
        };
        let Entry::Group { hops, .. } = &self.entries[&Key::Group(*group)] else { panic!() };
        let describe = |hop: &sidway_fib::NextHop| match hop {
            Encapsulate { segments } => {
                segments.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
            }
            Via { gateway, .. } => format!("via {gateway}"),
            Lookup(table) => format!("in {}", services.table(*table).unwrap().vrf.unwrap().name),
            Attached(id) => format!("on {}", services.interface(*id).unwrap().name),
            other => format!("{other:?}"),
        };
        hops.iter().map(describe).collect()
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
                    assert!(
                        self.table.remove(&(route.nlri, route.path_id)).is_some(),
                        "{} was never announced",
                        route.nlri
                    );
                }
                for Announcement { attributes, routes } in &update.announced {
                    self.table.extend(routes.iter().map(|route| {
                        ((route.nlri, route.path_id), (attributes.clone(), route.label))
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

fn change(line: &str) -> v1::Change {
    use v1::change::Operation::*;
    let [verb, kind, rest] = line.trim().splitn(3, ' ').collect::<Vec<_>>()[..] else {
        panic!("{line}")
    };
    let object = || toml::from_str(&format!("{kind} = {{ {rest} }}")).unwrap();
    let operation = match verb {
        "add" => Add(object()),
        "update" => Update(object()),
        "put" => Put(object()),
        _ => {
            let kind = (1..8)
                .find(|number| word(v1::ObjectKind::try_from(*number).unwrap()) == kind)
                .unwrap();
            let mut parts = rest.split(' ').map(str::to_owned);
            let [name, vrf, next_hop] = [(); 3].map(|()| parts.next().unwrap_or_default());
            Delete(v1::ObjectKey { kind, name, vrf, next_hop })
        }
    };
    v1::Change { operation: Some(operation) }
}

//! One router, with scripted peers and a dataplane that only keeps what it is told.

mod bridging;
mod peers;
mod views;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use sidway_api::{v1, word};
use sidway_bgp::Action;
use sidway_daemon::document::Source;
use sidway_daemon::{Config, Router, api};
use sidway_fib::{Capabilities, Change, Entry, Event, Key, Link};
use sidway_services::Assignments;

pub(crate) use peers::{Peer, Wire, open};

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
        let capabilities = Capabilities {
            reaches_everything: config.backend() == sidway_daemon::Backend::None,
            ..Capabilities::default()
        };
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
        for entry in self.entries.values() {
            if let Entry::Bridging(entry) = entry {
                self.assert_grounded(entry);
            }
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
                Change::Set(entry) => {
                    if let Entry::Bridging(entry) = entry {
                        self.assert_grounded(entry);
                    }
                    self.entries.insert(entry.key(), entry.clone());
                }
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
            let kind = (1..)
                .find(|number| word(v1::ObjectKind::try_from(*number).unwrap()) == kind)
                .unwrap();
            let mut parts = rest.split(' ').map(str::to_owned);
            let [name, vrf, next_hop] = [(); 3].map(|()| parts.next().unwrap_or_default());
            Delete(v1::ObjectKey { kind, name, vrf, next_hop })
        }
    };
    v1::Change { operation: Some(operation) }
}

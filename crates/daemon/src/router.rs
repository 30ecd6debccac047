//! A whole router without its I/O.

use std::time::Instant;

use sidway_bgp::{ConnectionId, Neighbor, Restart, Speaker};
use sidway_fib::{Capabilities, Connection, Event};
use sidway_services::{Assignments, Intent, Services};

use crate::Config;

pub struct Router {
    pub speaker: Speaker,
    pub services: Services,
    config: Config,
    capabilities: Capabilities,
    contact: Option<Contact>,
}

/// The connection to a remote dataplane, or why there is none.
type Contact = Result<Connection, String>;

impl Router {
    /// `saved` holds the SID assignments of an earlier run, if there was one.
    pub fn new(
        config: Config,
        capabilities: Capabilities,
        saved: Option<Assignments>,
        seed: u64,
        now: Instant,
    ) -> Self {
        Self::with_contact(config, capabilities, None, saved, seed, now)
    }

    /// With a remote dataplane, `contact` is the outcome of the first attempt to reach it.
    pub(crate) fn with_contact(
        config: Config,
        capabilities: Capabilities,
        contact: Option<Contact>,
        saved: Option<Assignments>,
        seed: u64,
        now: Instant,
    ) -> Self {
        let forwarding_kept = forwarding_kept(&config, contact.as_ref());
        let restart = Restart { restarting: saved.is_some(), forwarding_kept };
        let speaker = Speaker::new(config.bgp.clone(), restart, seed, now);
        let services = Services::new(capabilities.clone(), saved.unwrap_or_default(), now);
        let mut router = Self { speaker, services, config: config.clone(), capabilities, contact };
        router.configure(config, now);
        router
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// A remote dataplane's are those that it last stated.
    pub fn capabilities(&self) -> &Capabilities {
        &self.capabilities
    }

    /// `None` unless the backend is remote.
    pub(crate) fn contact(&self) -> Option<Result<&Connection, &String>> {
        self.contact.as_ref().map(Result::as_ref)
    }

    /// Applies what differs from the present configuration.
    pub fn configure(&mut self, config: Config, now: Instant) {
        let intent = config.intent();
        self.config = config;
        self.configure_speaker(&intent, now);
        self.services.configure(intent, &mut self.speaker);
        self.speaker.refresh_addresses(&self.services);
    }

    fn configure_speaker(&mut self, intent: &Intent, now: Instant) {
        let config = &self.config;
        let neighbors = config.neighbors.iter().map(|neighbor| Neighbor {
            instance: self
                .services
                .reserve_instance(neighbor.vrf.as_deref(), self.speaker.rib_mut()),
            external: neighbor.asn != config.bgp.asn,
            import: intent.filter(neighbor.import_filter.as_deref()),
            export: intent.filter(neighbor.export_filter.as_deref()),
            config: neighbor.clone(),
        });
        let (neighbors, kept) =
            (neighbors.collect(), forwarding_kept(config, self.contact.as_ref()));
        self.speaker.configure(config.bgp.clone(), neighbors, kept, now);
    }

    fn set_contact(&mut self, contact: Contact, now: Instant) {
        let before = forwarding_kept(&self.config, self.contact.as_ref());
        self.contact = Some(contact);
        if before != forwarding_kept(&self.config, self.contact.as_ref()) {
            self.configure_speaker(&self.config.intent(), now);
        }
    }

    /// A remote dataplane that is connected has our entries by now, whatever it had at first.
    pub(crate) fn rely_on_dataplane(&mut self, now: Instant) {
        if let Some(Ok(connection)) = self.contact.clone() {
            self.set_contact(Ok(Connection { forwarding_kept: true, ..connection }), now);
        }
    }

    pub fn receive(&mut self, connection: ConnectionId, bytes: &[u8], now: Instant) {
        self.speaker.receive(connection, bytes, &mut self.services, now);
    }

    /// Takes in what the dataplane reports. Counters, traces and its end are the driver's business.
    pub fn handle_event(&mut self, event: Event, now: Instant) {
        let rib = self.speaker.rib_mut();
        match event {
            Event::Applied { count, refusals } => self.services.applied(count, refusals, rib, now),
            Event::HostRoute { prefix, hops } => self.services.set_host_route(prefix, hops, rib),
            Event::Link { interface, link } => {
                self.services.set_link(interface, link, rib);
                self.speaker.refresh_addresses(&self.services);
            }
            Event::Lost { key, cause } => self.services.lost(key, cause, rib, now),
            Event::Reset => self.services.resubmit(),
            Event::Connected(connection) => {
                self.capabilities = connection.capabilities.clone();
                self.set_contact(Ok(connection), now);
            }
            Event::Disconnected(cause) => self.set_contact(Err(cause), now),
            Event::Bridging(event) => self.services.learn(event, now),
            Event::Counters(_) | Event::Traced(_) | Event::Stopped(_) => {}
        }
    }

    /// Does a bounded amount of work, and returns whether there may be more.
    pub fn work(&mut self) -> bool {
        self.speaker.work() | self.services.work(self.speaker.rib_mut())
    }

    pub fn deadline(&self) -> Instant {
        self.services.deadline().into_iter().fold(self.speaker.deadline(), Instant::min)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.speaker.handle_timeout(now);
        self.services.handle_timeout(now);
    }
}

/// Whether peers may be told that traffic does not depend on this process (RFC 4724 §3).
fn forwarding_kept(config: &Config, contact: Option<&Contact>) -> bool {
    contact.map_or(!config.forwards(), |c| c.as_ref().is_ok_and(|c| c.forwarding_kept))
}

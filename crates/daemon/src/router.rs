//! A whole router without its I/O.

use std::time::Instant;

use sidway_bgp::{ConnectionId, Neighbor, Restart, Speaker};
use sidway_fib::{Capabilities, Event};
use sidway_services::{Assignments, Services};

use crate::Config;

pub struct Router {
    pub speaker: Speaker,
    pub services: Services,
    config: Config,
}

impl Router {
    /// `saved` holds the SID assignments of an earlier run, if there was one.
    pub fn new(
        config: Config,
        capabilities: Capabilities,
        saved: Option<Assignments>,
        seed: u64,
        now: Instant,
    ) -> Self {
        let restart = Restart { restarting: saved.is_some(), forwarding_kept: !config.forwards() };
        let speaker = Speaker::new(config.bgp.clone(), restart, seed, now);
        let services = Services::new(capabilities, saved.unwrap_or_default());
        let mut router = Self { speaker, services, config: config.clone() };
        router.configure(config, now);
        router
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Applies what differs from the present configuration.
    pub fn configure(&mut self, config: Config, now: Instant) {
        let intent = config.intent();
        let neighbors = config.neighbors.iter().map(|neighbor| Neighbor {
            instance: self
                .services
                .reserve_instance(neighbor.vrf.as_deref(), self.speaker.rib_mut()),
            external: neighbor.asn != config.bgp.asn,
            import: intent.filter(neighbor.import_filter.as_deref()),
            export: intent.filter(neighbor.export_filter.as_deref()),
            config: neighbor.clone(),
        });
        let neighbors = neighbors.collect();
        self.speaker.configure(config.bgp.clone(), neighbors, !config.forwards(), now);
        self.services.configure(intent, &mut self.speaker);
        self.speaker.refresh_addresses(&self.services);
        self.config = config;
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
            Event::Bridging(_) | Event::Counters(_) | Event::Traced(_) | Event::Stopped(_) => {}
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

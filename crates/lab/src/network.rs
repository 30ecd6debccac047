//! The nodes, the wires between them, and the clock. Wires take no time and lose nothing.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::Result;
use etherparse::{SlicedPacket, TransportSlice};
use pcap_file::pcap::{PcapPacket, PcapWriter};
use sidway_daemon::{Config, Router};
use sidway_fib::{Counters, Fate, Link, Mac, Probe, bridging};

use crate::Topology;
use crate::node::{Node, Observed};
use crate::topology::End;

/// A frame on a wire.
#[derive(Clone)]
pub struct Frame {
    pub at: Duration,
    pub(crate) from: End,
    pub(crate) to: End,
    pub octets: Vec<u8>,
}

/// Something that happened, other than to BGP's own packets.
pub(crate) enum Happening {
    Sent(Frame),
    Step { node: String, step: Observed },
    Delivered { node: String, packet: Vec<u8> },
}

pub struct Network {
    start: Instant,
    pub(crate) now: Instant,
    pub(crate) nodes: BTreeMap<String, Node>,
    pub(crate) wires: HashMap<End, End>,
    in_flight: VecDeque<Frame>,
    /// Kept only while someone is watching.
    pub(crate) happenings: Option<Vec<Happening>>,
    capture: Option<Vec<Frame>>,
    pub(crate) pings: u16,
}

impl Network {
    /// Starts every node. No time has passed yet.
    pub fn new(topology: &Topology) -> Self {
        let start = Instant::now();
        let names = topology.routers.keys().chain(topology.hosts.iter().map(|host| &host.name));
        let nodes = (1..).zip(names).map(|(seed, name)| (name.clone(), Node::new(seed))).collect();
        let (wires, in_flight) = Default::default();
        let mut network = Self {
            start,
            now: start,
            nodes,
            wires,
            in_flight,
            happenings: None,
            capture: None,
            pings: 0,
        };
        for (number, link) in (1u32..).zip(&topology.links) {
            for (side, end) in link.ends.iter().enumerate() {
                let [a, b, c, d] = number.to_be_bytes();
                let state = Link {
                    up: true,
                    mac: Mac([2, a, b, c, d, 1 + side as u8]),
                    mtu: link.mtu.into(),
                    ..Link::default()
                };
                network.node(&end.node).links.insert(end.interface.clone(), state);
                network.wires.insert(end.clone(), link.ends[1 - side].clone());
            }
        }
        for host in &topology.hosts {
            network.node(&host.name).start_host(host, &topology.gateways(host), start);
        }
        topology.routers.iter().for_each(|(name, config)| network.start(name, config.clone()));
        network
    }

    /// # Panics
    /// If there is no such node. So does every method that takes a name.
    pub(crate) fn node(&mut self, name: &str) -> &mut Node {
        self.nodes.get_mut(name).expect("the lab has a node of that name")
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    /// The routers that are running, by name.
    pub fn routers(&self) -> impl Iterator<Item = (&str, &Router)> {
        self.nodes.iter().filter_map(|(name, node)| Some((name.as_str(), node.router.as_ref()?)))
    }

    pub fn router(&mut self, name: &str) -> &mut Router {
        self.node(name).router.as_mut().expect("the router is running")
    }

    pub fn counters(&mut self, name: &str) -> Counters {
        self.node(name).engine.counters()
    }

    pub fn trace(&mut self, name: &str, probe: &Probe) -> Fate {
        let (now, node) = (self.now, self.node(name));
        let fate = node.engine.trace(probe, now, &mut node.output);
        self.settle();
        fate
    }

    pub fn trace_frame(&mut self, name: &str, probe: &bridging::Probe) -> bridging::Fate {
        let (now, node) = (self.now, self.node(name));
        let fate = node.engine.trace_frame(probe, now, &mut node.output);
        self.settle();
        fate
    }

    /// Stops a router without a word to anyone. It keeps its saved state.
    pub fn kill(&mut self, name: &str) {
        self.node(name).kill();
    }

    pub fn start(&mut self, name: &str, config: Config) {
        let now = self.now;
        self.node(name).start_router(config, now);
    }

    /// Takes the link at `node:interface` down or up, at both ends.
    pub fn set_link(&mut self, end: &str, up: bool) {
        let (near, now) = (End::from(end.to_owned()), self.now);
        for end in self.wires.get(&near).cloned().into_iter().chain([near]) {
            let node = self.node(&end.node);
            node.links.get_mut(&end.interface).expect("the lab has a link there").up = up;
            node.report_link(&end.interface, now);
        }
    }

    /// Keeps every frame from now on, and forgets those that were kept so far.
    pub fn start_capture(&mut self) {
        self.capture = Some(Vec::new());
    }

    pub fn captured(&self) -> &[Frame] {
        self.capture.as_deref().unwrap_or_default()
    }

    /// Writes the captured frames as a pcap file, and keeps no more. A segment of BGP's TCP is
    /// written only for its first link, or Wireshark would take the others for retransmissions.
    pub fn write_pcap(&mut self, out: impl Write) -> Result<()> {
        let mut writer = PcapWriter::new(out)?;
        let (frames, mut segments) = (self.capture.take().unwrap_or_default(), HashSet::new());
        for frame in &frames {
            let transport =
                SlicedPacket::from_ethernet(&frame.octets).ok().and_then(|p| p.transport);
            if matches!(transport, Some(TransportSlice::Tcp(tcp)) if !segments.insert((frame.at, tcp.slice())))
            {
                continue;
            }
            writer.write_packet(&PcapPacket::new(
                frame.at,
                frame.octets.len() as u32,
                &frame.octets[..],
            )?)?;
        }
        Ok(writer.into_inner().flush()?)
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.nodes.values().filter_map(Node::deadline).min()
    }

    /// Lets simulated time pass.
    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        self.settle();
        while self.now < end {
            self.now = self.deadline().map_or(end, |at| {
                at.clamp(
                    self.now + Duration::from_micros(1),
                    end.max(self.now + Duration::from_micros(1)),
                )
            });
            self.settle();
        }
    }

    /// Does everything that takes no time.
    pub(crate) fn settle(&mut self) {
        let names: Vec<_> = self.nodes.keys().cloned().collect();
        let mut busy = true;
        while std::mem::take(&mut busy) {
            for name in &names {
                let _span = tracing::info_span!("lab", node = name).entered();
                let now = self.now;
                busy |= self.node(name).turn(now);
                busy |= self.collect(name);
            }
            while let Some(frame) = self.in_flight.pop_front() {
                let _span = tracing::info_span!("lab", node = frame.to.node).entered();
                let now = self.now;
                self.node(&frame.to.node).receive(&frame.to.interface, &frame.octets, now);
                self.collect(&frame.to.node);
                busy = true;
            }
        }
    }

    /// Takes a node's output. Returns whether there was any.
    fn collect(&mut self, name: &str) -> bool {
        let now = self.now;
        let output = std::mem::take(&mut self.node(name).output);
        let any = !(output.frames.is_empty() && output.delivered.is_empty());
        if let Some(all) = &mut self.happenings {
            let happening = |step| Happening::Step { node: name.to_owned(), step };
            all.extend(output.steps.into_iter().map(happening));
        }
        for (interface, octets) in output.frames {
            if self.node(name).adapter.is_some() {
                self.send_from_host(name, None, &octets);
            } else if let Some(interface) = self.node(name).interfaces.get(&interface).cloned() {
                self.put_on_wire(End { node: name.to_owned(), interface }, octets);
            }
        }
        for (table, packet) in output.delivered {
            if !self.node(name).take_segment(table, &packet, now)
                && let Some(all) = &mut self.happenings
            {
                all.push(Happening::Delivered { node: name.to_owned(), packet });
            }
        }
        any
    }

    /// By `link`, or by those that the host chooses.
    pub(crate) fn send_from_host(&mut self, host: &str, link: Option<String>, frame: &[u8]) {
        let node = self.node(host);
        let adapter = node.adapter.as_ref().expect("the node is a host");
        let links = link.map_or_else(|| adapter.choose(frame, &node.links), |link| vec![link]);
        let tagged = adapter.tag(frame);
        for interface in links {
            self.put_on_wire(End { node: host.to_owned(), interface }, tagged.clone());
        }
    }

    fn put_on_wire(&mut self, from: End, octets: Vec<u8>) {
        let Some(to) = self.wires.get(&from).cloned() else { return };
        let frame = Frame { at: self.now - self.start, from, to, octets };
        self.capture.iter_mut().for_each(|capture| capture.push(frame.clone()));
        self.happenings.iter_mut().for_each(|all| all.push(Happening::Sent(frame.clone())));
        self.in_flight.push_back(frame);
    }
}

//! What hosts do on a LAN besides pinging: send frames, join groups, and move.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use sidway_engine::FrameStep;
use sidway_fib::Mac;
use sidway_fib::bridging::Channel;

use crate::host::Adapter;
use crate::network::Happening;
use crate::node::Observed;
use crate::topology::End;
use crate::{Network, frames};

/// Where the copies of one frame went. Nodes without any are left out.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Delivery {
    /// How many each host got, unchanged and in its own VLAN, whatever the destination MAC.
    pub hosts: BTreeMap<String, usize>,
    /// The SIDs, with their arguments, at which each router got it from the core.
    pub routers: BTreeMap<String, Vec<Ipv6Addr>>,
}

impl Network {
    fn adapter(&mut self, host: &str) -> &mut Adapter {
        self.node(host).adapter.as_mut().expect("the node is a host")
    }

    pub fn mac(&mut self, host: &str) -> Mac {
        self.adapter(host).mac
    }

    /// Sends a frame from `host`, or by one link of it, as in `host:eth1`. A host with a VLAN adds
    /// its tag. No time passes.
    pub fn send_frame(&mut self, from: &str, frame: &[u8]) -> Delivery {
        self.settle();
        self.happenings = Some(Vec::new());
        let end = End::from(from.to_owned());
        self.send_from_host(&end.node, from.contains(':').then_some(end.interface), frame);
        self.settle();
        let mut delivery = Delivery::default();
        for happening in self.happenings.take().unwrap_or_default() {
            match happening {
                Happening::Sent(sent) => {
                    let adapter = self.nodes[&sent.to.node].adapter.as_ref();
                    if adapter.and_then(|a| a.untag(&sent.octets)).is_some_and(|got| got == frame) {
                        *delivery.hosts.entry(sent.to.node).or_default() += 1;
                    }
                }
                // A tag may have come or gone.
                Happening::Step {
                    node,
                    step: Observed::Frame(FrameStep::Decapsulated { sid }, got),
                } if got.get(..12) == frame.get(..12) => {
                    delivery.routers.entry(node).or_default().push(sid);
                }
                _ => {}
            }
        }
        delivery
    }

    /// Sends one datagram to a group, from the host's first address of that IP version.
    pub fn send_to_group(&mut self, host: &str, group: IpAddr) -> Delivery {
        let mut own = self.node(host).addresses.iter().map(|own| own.addr());
        let source = own.find(|own| own.is_ipv4() == group.is_ipv4()).expect("it has an address");
        let frame = frames::datagram(self.mac(host), source, group);
        self.send_frame(host, &frame)
    }

    /// Reports in IGMPv3 or MLDv2, now and whenever it is asked. `from` is as in
    /// [`Network::send_frame`].
    pub fn join(&mut self, from: &str, channel: Channel) {
        let adapter = self.adapter(&End::from(from.to_owned()).node);
        adapter.channels.insert(channel);
        let report = frames::report(adapter.mac, channel, true);
        self.send_frame(from, &report);
    }

    pub fn leave(&mut self, from: &str, channel: Channel) {
        let adapter = self.adapter(&End::from(from.to_owned()).node);
        adapter.channels.remove(&channel);
        let report = frames::report(adapter.mac, channel, false);
        self.send_frame(from, &report);
    }

    /// Plugs a host's link into `router:interface`, in place of whatever was there. The port that
    /// it leaves stays up, as beneath a virtual machine, and the host says nothing until it is made
    /// to.
    pub fn move_host(&mut self, host: &str, to: &str) {
        let (near, far, now) = (End::from(host.to_owned()), End::from(to.to_owned()), self.now);
        let old = self.wires[&near].clone();
        let mut link = self.node(&old.node).links[&old.interface].clone();
        // No link of the lab's file has such a MAC.
        link.mac.0[0] = link.mac.0[0].wrapping_add(4);
        self.wires.retain(|a, b| [&near, &far].iter().all(|end| *end != a && *end != b));
        self.wires.extend([(near.clone(), far.clone()), (far.clone(), near)]);
        let node = self.node(&far.node);
        node.links.entry(far.interface.clone()).or_insert(link);
        node.report_link(&far.interface, now);
    }
}

//! The forwarding model, in the shape that lookups want.

mod bridging;

use std::cell::Cell;
use std::net::{IpAddr, Ipv6Addr};

use hashbrown::HashMap;
use ipnet::{IpNet, Ipv6Net};
use prefix_trie::PrefixMap;
use prefix_trie::joint::JointPrefixMap;
use sidway_fib::bridging::{BridgeId, Endpoint::Flood};
use sidway_fib::{
    Change, Count, Counters, Endpoint, Entry, GroupId, InterfaceId, Key, LabelAction, Link,
    MOST_LABELS, MOST_SEGMENTS, Mac, NextHop, Policy, PolicyCount, PolicyId, Settings, SteeringId,
    TableId,
};

use crate::authentication::Keyring;
use crate::headend::LONGEST_PATH;
use bridging::Bridging;
pub(crate) use bridging::{Bridge, Circuit};

/// Ids index arrays, so a wild one must not size them.
const HIGHEST_ID: u32 = 1 << 26;
const UNFIT_LIST: &str = "a segment list is empty or too long";

#[derive(Default)]
pub(crate) struct Tables {
    pub(crate) settings: Settings,
    pub(crate) keyring: Keyring,
    routes: Slots<JointPrefixMap<IpNet, GroupId>>,
    groups: Slots<Vec<NextHop>>,
    /// The plain next hops beneath global routes that encapsulate.
    underlay: HashMap<IpNet, GroupId>,
    policies: Slots<InstalledPolicy>,
    steerings: Slots<PolicyId>,
    ports: Slots<Port>,
    sids: PrefixMap<Ipv6Net, Sid>,
    pub(crate) labels: HashMap<u32, LabelAction>,
    bridging: Bridging,
}

pub(crate) struct Sid {
    pub(crate) endpoint: Endpoint,
    /// The length of its prefix, after which its argument begins.
    pub(crate) bits: u8,
    pub(crate) processed: Counter,
}

#[derive(Default)]
pub(crate) struct InstalledPolicy {
    pub(crate) policy: Policy,
    pub(crate) total: Counter,
    /// One for each of the policy's lists.
    pub(crate) lists: Vec<Counter>,
}

impl InstalledPolicy {
    /// A list that stays keeps its count.
    fn replace(&mut self, policy: &Policy) {
        let counts = policy.lists.iter().map(|new| {
            let place = self.policy.lists.iter().position(|old| old.segments == new.segments);
            Counter(place.map(|place| self.lists[place].0.take()).unwrap_or_default().into())
        });
        (self.lists, self.policy) = (counts.collect(), policy.clone());
    }

    fn count(&self) -> PolicyCount {
        let lists = self.lists.iter().map(|list| list.0.get()).collect();
        PolicyCount { total: self.total.0.get(), lists }
    }
}

pub(crate) struct Port {
    pub(crate) table: TableId,
    pub(crate) shared: bool,
    /// For a gateway: where its frames go.
    pub(crate) bridge: Option<BridgeId>,
    pub(crate) boundary: Option<Vec<Ipv6Net>>,
    pub(crate) received: Counter,
    pub(crate) sent: Counter,
    configured: Vec<IpNet>,
    link: Link,
}

#[derive(Default)]
pub(crate) struct Counter(Cell<Count>);

impl Counter {
    pub(crate) fn add(&self, bytes: usize) {
        self.0.update(|count| Count {
            packets: count.packets + 1,
            bytes: count.bytes + bytes as u64,
        });
    }
}

impl Port {
    fn new(table: TableId) -> Self {
        let (shared, bridge, boundary, received, sent, configured, link) = Default::default();
        Self { table, shared, bridge, boundary, received, sent, configured, link }
    }

    /// Whether it leads to other routers of the SRv6 domain.
    pub(crate) fn is_internal(&self) -> bool {
        self.table == TableId::GLOBAL && self.boundary.is_none()
    }

    pub(crate) fn mac(&self) -> Mac {
        self.link.mac
    }

    pub(crate) fn mtu(&self) -> usize {
        // No IP length field could describe more.
        self.link.mtu.min(u16::MAX.into()) as usize
    }

    fn addresses(&self) -> impl Iterator<Item = IpNet> + Clone {
        self.configured.iter().chain(&self.link.addresses).copied()
    }

    /// The one that the host has, or else the one that the MAC gives (RFC 4291, appendix A).
    pub(crate) fn link_local(&self) -> Ipv6Addr {
        let [a, b, c, d, e, f] = self.link.mac.0;
        let derived = [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into();
        let link_local = |prefix: IpNet| match prefix.addr() {
            IpAddr::V6(address) if address.is_unicast_link_local() => Some(address),
            _ => None,
        };
        self.addresses().find_map(link_local).unwrap_or(derived)
    }

    pub(crate) fn owns(&self, address: IpAddr) -> bool {
        self.addresses().any(|prefix| prefix.addr() == address) || address == self.link_local()
    }

    /// The routable address to talk to `peer` from: on its subnet if we can.
    pub(crate) fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        let fits = |own: &IpNet| {
            own.addr().is_ipv4() == peer.is_ipv4() && crate::forward::is_routable(own.addr())
        };
        let mut fitting = self.addresses().filter(fits);
        fitting
            .clone()
            .find(|own| own.contains(&peer))
            .or_else(|| fitting.next())
            .map(|own| own.addr())
    }
}

impl Tables {
    pub(crate) fn apply(&mut self, change: &Change) -> Result<(), &'static str> {
        match change {
            Change::Set(entry) => return self.set(entry),
            Change::Remove(Key::Settings) => (self.settings, self.keyring) = Default::default(),
            Change::Remove(Key::Table(id)) => self.routes.remove(id.0),
            Change::Remove(Key::Interface(id)) => self.ports.remove(id.0),
            Change::Remove(Key::Policy(id)) => self.policies.remove(id.0),
            Change::Remove(Key::Steering(id)) => self.steerings.remove(id.0),
            Change::Remove(Key::Bridging(key)) => self.remove_bridging(*key),
            Change::Remove(Key::Group(id)) => self.groups.remove(id.0),
            Change::Remove(Key::Route(table, prefix)) => {
                self.routes.get_mut(table.0).and_then(|routes| routes.remove(prefix));
                self.set_underlay(*table, *prefix, None);
            }
            Change::Remove(Key::Label(label)) => _ = self.labels.remove(label),
            Change::Remove(Key::Sid(prefix)) => drop(self.sids.remove(prefix)),
        }
        Ok(())
    }

    fn set(&mut self, entry: &Entry) -> Result<(), &'static str> {
        match entry {
            Entry::Settings(settings) => {
                (self.keyring, self.settings) =
                    (Keyring::new(&settings.domain.hmac)?, settings.clone());
            }
            Entry::Table { id, .. } => drop(self.routes.slot(id.0)?.get_or_insert_default()),
            Entry::Interface { id, interface } => {
                let port = self.ports.slot(id.0)?.get_or_insert_with(|| Port::new(interface.table));
                if port.bridge.is_some() {
                    return Err("its id is a gateway's");
                }
                (port.table, port.configured) = (interface.table, interface.addresses.clone());
                port.boundary.clone_from(&interface.boundary);
            }
            Entry::Policy { id, policy } => {
                if !policy.lists.iter().all(|l| (1..=MOST_SEGMENTS).contains(&l.segments.len())) {
                    return Err(UNFIT_LIST);
                }
                self.policies.slot(id.0)?.get_or_insert_default().replace(policy);
            }
            Entry::Steering { id, policy } => *self.steerings.slot(id.0)? = *policy,
            Entry::Bridging(entry) => self.set_bridging(entry)?,
            Entry::Group { id, hops } => {
                check_lists(hops)?;
                *self.groups.slot(id.0)? = Some(hops.clone());
            }
            Entry::Route { table, prefix, group, underlay, .. } => {
                self.groups.get(group.0).ok_or("its next hops are not installed")?;
                self.routes
                    .get_mut(table.0)
                    .ok_or("its table is not installed")?
                    .insert(*prefix, *group);
                self.set_underlay(*table, *prefix, *underlay);
            }
            Entry::Label { label, action } => _ = self.labels.insert(*label, *action),
            Entry::Sid { prefix, endpoint } => {
                check_sid(prefix.prefix_len(), endpoint)?;
                let processed = self.sids.remove(prefix).map(|old| old.processed);
                let (endpoint, processed) = (endpoint.clone(), processed.unwrap_or_default());
                self.sids.insert(*prefix, Sid { endpoint, bits: prefix.prefix_len(), processed });
            }
        }
        Ok(())
    }

    fn set_underlay(&mut self, table: TableId, prefix: IpNet, group: Option<GroupId>) {
        match group {
            _ if table != TableId::GLOBAL => None,
            Some(group) => self.underlay.insert(prefix, group),
            None => self.underlay.remove(&prefix),
        };
    }

    pub(crate) fn set_link(&mut self, id: InterfaceId, link: Option<Link>, shared: bool) {
        if let Some(port) = self.ports.get_mut(id.0) {
            (port.link, port.shared) = (link.unwrap_or_default(), shared);
        }
    }

    /// An interface that is up.
    pub(crate) fn port(&self, id: InterfaceId) -> Option<&Port> {
        self.ports.get(id.0).filter(|port| port.link.up)
    }

    pub(crate) fn ports_in(&self, table: TableId) -> impl Iterator<Item = &Port> {
        self.ports
            .iter()
            .map(|(_, port)| port)
            .filter(move |port| port.table == table && port.link.up)
    }

    pub(crate) fn sid(&self, address: Ipv6Addr) -> Option<&Sid> {
        let (_, sid) = self.sids.get_lpm(&address.into())?;
        // A uSID End spans its whole locator, and so the router's addresses there.
        let is_address = || self.lookup(TableId::GLOBAL, address.into()) == Some(&[NextHop::Local]);
        (sid.endpoint.shifted(sid.bits, address).is_none() || !is_address()).then_some(sid)
    }

    pub(crate) fn policy(&self, id: PolicyId) -> Option<&InstalledPolicy> {
        self.policies.get(id.0)
    }

    pub(crate) fn steering(&self, id: SteeringId) -> Option<PolicyId> {
        self.steerings.get(id.0).copied()
    }

    pub(crate) fn lookup(&self, table: TableId, address: IpAddr) -> Option<&[NextHop]> {
        let (_, group) = self.routes.get(table.0)?.get_lpm(&address.into())?;
        self.groups.get(group.0).map(Vec::as_slice)
    }

    /// The way for an outer header, which must not be encapsulated again.
    pub(crate) fn underlay(&self, address: Ipv6Addr) -> Option<&[NextHop]> {
        let is_plain = |hops: &&[NextHop]| !hops.iter().any(NextHop::encapsulates);
        let longest = self.lookup(TableId::GLOBAL, address.into())?;
        Some(longest).filter(is_plain).or_else(|| {
            let covering = self.routes.get(TableId::GLOBAL.0)?.t2.cover(&address.into());
            let groups = covering
                .map(|(prefix, group)| self.underlay.get(&IpNet::V6(prefix)).unwrap_or(group));
            groups
                .filter_map(|group| self.groups.get(group.0))
                .map(Vec::as_slice)
                .filter(is_plain)
                .last()
        })
    }

    pub(crate) fn counters(&self) -> Counters {
        let ports = |pick: fn(&Port) -> &Counter| {
            self.ports.iter().map(|(id, port)| (InterfaceId(id), pick(port).0.get())).collect()
        };
        Counters {
            sids: self.sids.iter().map(|(prefix, sid)| (prefix, sid.processed.0.get())).collect(),
            policies: self.policies.iter().map(|(id, p)| (PolicyId(id), p.count())).collect(),
            received: ports(|port| &port.received),
            sent: ports(|port| &port.sent),
            circuits: self.bridging.counts(),
            ..Counters::default()
        }
    }
}

fn check_sid(bits: u8, endpoint: &Endpoint) -> Result<(), &'static str> {
    let compression = endpoint.flavors().and_then(|flavors| flavors.compression);
    Err(match endpoint {
        _ if compression
            .is_some_and(|(flavor, block)| !flavor.fits(block, bits.saturating_sub(block))) =>
        {
            "its flavor does not work with a CSID of this length"
        }
        Endpoint::Bridging(Flood { argument_bits: 33.., .. }) => {
            "its argument has more than 32 bits"
        }
        Endpoint::Labels { stack, .. } if !(1..=MOST_LABELS).contains(&stack.len()) => {
            "its label stack is empty or too deep"
        }
        _ => return Ok(()),
    })
}

fn check_lists<'a>(hops: impl IntoIterator<Item = &'a NextHop>) -> Result<(), &'static str> {
    let fits = |hop: &NextHop| match hop {
        NextHop::Encapsulate { segments } => (1..=LONGEST_PATH).contains(&segments.len()),
        _ => true,
    };
    hops.into_iter().all(fits).then_some(()).ok_or(UNFIT_LIST)
}

struct Slots<T>(Vec<Option<T>>);

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Slots<T> {
    fn get(&self, id: u32) -> Option<&T> {
        self.0.get(id as usize)?.as_ref()
    }

    fn get_mut(&mut self, id: u32) -> Option<&mut T> {
        self.0.get_mut(id as usize)?.as_mut()
    }

    fn slot(&mut self, id: u32) -> Result<&mut Option<T>, &'static str> {
        if id > HIGHEST_ID {
            return Err("its id is too high");
        }
        self.0.resize_with(self.0.len().max(id as usize + 1), || None);
        Ok(&mut self.0[id as usize])
    }

    fn take(&mut self, id: u32) -> Option<T> {
        self.0.get_mut(id as usize)?.take()
    }

    fn remove(&mut self, id: u32) {
        self.take(id);
    }

    fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        (0..).zip(&self.0).filter_map(|(id, slot)| Some((id, slot.as_ref()?)))
    }
}

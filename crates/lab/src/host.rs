//! What a host has beneath its engine: a VLAN, several links, and the groups that it has joined.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use sidway_fib::bridging::Channel;
use sidway_fib::{Link, Mac};

use crate::{frames, topology};

const MACS: usize = 12;

pub(crate) struct Adapter {
    pub(crate) mac: Mac,
    pub(crate) channels: BTreeSet<Channel>,
    vlan: Option<u16>,
    lag: bool,
}

impl Adapter {
    /// Unless it is given a MAC, it has that of its first link.
    pub(crate) fn new(host: &topology::Host, links: &BTreeMap<String, Link>) -> Self {
        let mac = host.mac().or(links.values().next().map(|link| link.mac)).unwrap_or_default();
        Self { mac, channels: BTreeSet::new(), vlan: host.vlan, lag: host.lag }
    }

    /// All its links as the one that its engine sees.
    pub(crate) fn link(&self, links: &BTreeMap<String, Link>) -> Link {
        let mtu = links.values().map(|link| link.mtu).min().unwrap_or_default();
        Link { up: links.values().any(|link| link.up), mac: self.mac, mtu, ..Link::default() }
    }

    /// The links that a frame leaves by.
    pub(crate) fn choose(&self, frame: &[u8], links: &BTreeMap<String, Link>) -> Vec<String> {
        let up: Vec<_> = links.iter().filter(|(_, l)| l.up).map(|(name, _)| name.clone()).collect();
        match self.lag && !up.is_empty() {
            true => vec![up[(flow(frame) % up.len() as u64) as usize].clone()],
            false => up,
        }
    }

    pub(crate) fn tag(&self, frame: &[u8]) -> Vec<u8> {
        match (self.vlan.map(u16::to_be_bytes), frame.split_at_checked(MACS)) {
            (Some(id), Some((macs, rest))) => [macs, &[0x81, 0], &id, rest].concat(),
            _ => frame.to_vec(),
        }
    }

    /// `None` if the frame is not in the host's VLAN.
    pub(crate) fn untag(&self, frame: &[u8]) -> Option<Vec<u8>> {
        let Some(vlan) = self.vlan else { return Some(frame.to_vec()) };
        let (macs, &[0x81, 0, high, low, ref rest @ ..]) = frame.split_at_checked(MACS)? else {
            return None;
        };
        (u16::from_be_bytes([high, low]) & 0xfff == vlan).then(|| [macs, rest].concat())
    }

    /// The reports with which it answers a frame, if that is a query.
    pub(crate) fn answer(&self, frame: &[u8]) -> Vec<Vec<u8>> {
        let Some(group) = frames::queried_group(frame) else { return Vec::new() };
        let is_asked = |own: IpAddr| {
            own == group || (group.is_unspecified() && own.is_ipv4() == group.is_ipv4())
        };
        let asked = self.channels.iter().filter(|channel| is_asked(channel.group));
        asked.map(|channel| frames::report(self.mac, *channel, true)).collect()
    }
}

/// Of the MACs, the addresses and UDP's ports.
fn flow(frame: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    frame.get(..MACS).hash(&mut hasher);
    if let Ok(SlicedPacket { net, transport, .. }) = SlicedPacket::from_ethernet(frame) {
        match net {
            Some(NetSlice::Ipv4(ip)) => ip.header().slice()[12..20].hash(&mut hasher),
            Some(NetSlice::Ipv6(ip)) => ip.header().slice()[8..].hash(&mut hasher),
            _ => {}
        }
        if let Some(TransportSlice::Udp(udp)) = transport {
            (udp.source_port(), udp.destination_port()).hash(&mut hasher);
        }
    }
    hasher.finish()
}

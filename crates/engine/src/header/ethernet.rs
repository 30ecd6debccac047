//! Ethernet II.

use sidway_fib::Mac;

use super::{field, get_u16, put_u16};
use crate::Packet;

pub(crate) const LENGTH: usize = 14;
pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const ARP: u16 = 0x0806;
pub(crate) const IPV6: u16 = 0x86dd;
pub(crate) const BROADCAST: Mac = Mac([0xff; 6]);

#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub(crate) destination: Mac,
    pub(crate) source: Mac,
    pub(crate) ether_type: u16,
}

impl Header {
    pub(crate) fn parse(frame: &[u8]) -> Option<Self> {
        let header = frame.get(..LENGTH)?;
        let (destination, source) = (Mac(field(header, 0)), Mac(field(header, 6)));
        Some(Self { destination, source, ether_type: get_u16(header, 12) })
    }

    pub(crate) fn push(self, packet: &mut Packet<'_>) {
        let header = packet.push(LENGTH);
        header[..6].copy_from_slice(&self.destination.0);
        header[6..12].copy_from_slice(&self.source.0);
        put_u16(header, 12, self.ether_type);
    }
}

pub(crate) fn is_group(mac: Mac) -> bool {
    mac.0[0] & 1 == 1
}

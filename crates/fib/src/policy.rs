//! SR policies, as far as forwarding knows them (RFC 9256 §2.11).

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PolicyId(pub u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SteeringId(pub u32);

/// The valid segment lists of the active candidate path.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Policy {
    /// Each flow takes one, by weight. With none, the policy drops its traffic (§8.2).
    pub lists: Vec<SegmentList>,
    /// Leave out a last segment that is in the service SID's locator (RFC 9252 §5).
    pub omit_last_segment: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SegmentList {
    /// Never zero.
    pub weight: u32,
    /// As those of [`NextHop::Encapsulate`](crate::NextHop::Encapsulate).
    pub segments: Vec<Ipv6Addr>,
}

/// The SID that follows a policy's segments.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Service {
    pub sid: Ipv6Addr,
    /// The length of its locator; 128 where that is not known.
    pub locator_bits: u8,
}

impl Policy {
    /// All that a packet visits on one of the lists, in order.
    pub fn path(
        &self,
        list: &SegmentList,
        service: Option<Service>,
    ) -> impl Iterator<Item = Ipv6Addr> {
        let locator = service
            .filter(|_| self.omit_last_segment)
            .and_then(|service| Ipv6Net::new(service.sid, service.locator_bits).ok());
        let segments = match list.segments.split_last() {
            Some((last, others)) if locator.is_some_and(|locator| locator.contains(last)) => others,
            _ => &list.segments,
        };
        segments.iter().copied().chain(service.map(|service| service.sid))
    }
}

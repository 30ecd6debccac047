//! MAC addresses and Ethernet Segment Identifiers, both written as octets between colons.

use std::fmt;
use std::str::FromStr;

use crate::{ParseError, RouteTarget};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

/// A type octet, then nine of value (RFC 7432 §5).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Esi(pub [u8; 10]);

impl Mac {
    /// Whether it is a multicast address, or the broadcast address.
    pub fn is_group(self) -> bool {
        self.0[0] & 1 == 1
    }

    /// Whether a frame may have it as its source.
    pub fn is_station(self) -> bool {
        !self.is_group() && self != Self::default()
    }
}

impl Esi {
    /// That of a single-homed site.
    pub const ZERO: Self = Self([0; 10]);
    /// Reserved.
    pub const MAX: Self = Self([0xff; 10]);

    pub fn is_zero(self) -> bool {
        self == Self::ZERO
    }

    /// Whether it names no multihomed segment (RFC 7432 §5).
    pub fn is_reserved(self) -> bool {
        self == Self::ZERO || self == Self::MAX
    }

    /// The ES-Import route target: the value's high-order six octets (RFC 7432 §7.6).
    pub fn import_target(self) -> RouteTarget {
        let [_, high @ .., _, _, _] = self.0;
        RouteTarget::es_import(Mac(high))
    }
}

fn write_octets(octets: &[u8], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let pairs: Vec<_> = octets.iter().map(|octet| format!("{octet:02x}")).collect();
    f.pad(&pairs.join(":"))
}

fn read_octets<const N: usize>(text: &str) -> Option<[u8; N]> {
    let octet = |pair: &str| {
        let is_hex = pair.len() == 2 && pair.bytes().all(|digit| digit.is_ascii_hexdigit());
        u8::from_str_radix(pair, 16).ok().filter(|_| is_hex)
    };
    text.split([':', '-']).map(octet).collect::<Option<Vec<_>>>()?.try_into().ok()
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_octets(&self.0, f)
    }
}

impl fmt::Display for Esi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_octets(&self.0, f)
    }
}

impl FromStr for Mac {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let wanted = "a MAC address, as in 02:00:00:00:00:01";
        read_octets(text).map(Self).ok_or_else(|| ParseError::new(text, wanted))
    }
}

impl FromStr for Esi {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let wanted = "an ESI of ten octets, as in 00:11:22:33:44:55:66:77:88:99";
        read_octets(text).map(Self).ok_or_else(|| ParseError::new(text, wanted))
    }
}

crate::serde_as_text!(Mac, Esi);

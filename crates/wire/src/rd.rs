//! Route distinguishers (RFC 4364 §4.2), and the `administrator:number` pair that they share
//! with route targets.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use crate::{Asn, Hex, ParseError};

/// Six octets whose layout is given by a type: 0, 1 or 2.
pub(crate) struct Administered {
    pub(crate) layout: u8,
    pub(crate) value: [u8; 6],
}

impl Administered {
    /// A trailing `L` on the AS number asks for the four-octet layout even where two would do.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (administrator, number) = text.split_once(':')?;
        let number: u32 = number.parse().ok()?;
        let wide = |high: u32| Some(u64::from(high) << 16 | u64::from(u16::try_from(number).ok()?));
        let (layout, value) = if let Ok(address) = administrator.parse::<Ipv4Addr>() {
            (1, wide(address.to_bits())?)
        } else {
            let forced = administrator.strip_suffix(['L', 'l']);
            let asn: Asn = forced.unwrap_or(administrator).parse().ok()?;
            if asn.fits_two_octets() && forced.is_none() {
                (0, u64::from(asn.0) << 32 | u64::from(number))
            } else {
                (2, wide(asn.0)?)
            }
        };
        let [_, _, value @ ..] = value.to_be_bytes();
        Some(Self { layout, value })
    }
}

impl fmt::Display for Administered {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.value;
        let (high, low) = (u32::from_be_bytes([a, b, c, d]), u16::from_be_bytes([e, f]));
        match self.layout {
            0 => write!(out, "{}:{}", high >> 16, u32::from_be_bytes([c, d, e, f])),
            1 => write!(out, "{}:{low}", Ipv4Addr::from(high)),
            _ if Asn(high).fits_two_octets() => write!(out, "{high}L:{low}"),
            _ => write!(out, "{high}:{low}"),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouteDistinguisher(pub [u8; 8]);

impl fmt::Display for RouteDistinguisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            [0, layout @ 0..=2, value @ ..] => Administered { layout, value }.fmt(f),
            _ => write!(f, "0x{}", Hex(&self.0)),
        }
    }
}

impl FromStr for RouteDistinguisher {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let Administered { layout, value: [a, b, c, d, e, f] } = Administered::parse(text)
            .ok_or_else(|| ParseError::new(text, "a route distinguisher"))?;
        Ok(Self([0, layout, a, b, c, d, e, f]))
    }
}

crate::serde_as_text!(RouteDistinguisher);

//! Autonomous system numbers (RFC 6793).

use std::fmt;
use std::str::FromStr;

use serde::de;

use crate::ParseError;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub struct Asn(pub u32);

impl Asn {
    /// Stands in for a four-octet number where only two octets fit.
    pub const TRANS: Self = Self(23456);

    pub(crate) fn fits_two_octets(self) -> bool {
        self.0 <= u16::MAX.into()
    }

    pub(crate) fn two_octets(self) -> u16 {
        u16::try_from(self.0).unwrap_or(Self::TRANS.0 as u16)
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Reads the plain form, `65546`, and the dotted one, `1.10`.
impl FromStr for Asn {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let half = |half: &str| half.parse::<u16>().ok().map(u32::from);
        let number = match text.split_once('.') {
            Some((high, low)) => half(high).zip(half(low)).map(|(high, low)| high << 16 | low),
            None => text.parse().ok(),
        };
        number
            .map(Self)
            .ok_or_else(|| ParseError::new(text, "an AS number up to 4294967295, or 65535.65535"))
    }
}

impl<'de> de::Deserialize<'de> for Asn {
    fn deserialize<D: de::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(NumberOrText)
    }
}

struct NumberOrText;

impl de::Visitor<'_> for NumberOrText {
    type Value = Asn;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an AS number")
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Asn, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Asn, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, _: f64) -> Result<Asn, E> {
        Err(E::custom("a dotted AS number needs quotes, or 1.10 would be read as 1.1"))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Asn, E> {
        text.trim().parse().map_err(E::custom)
    }
}

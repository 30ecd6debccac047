//! What names an SR policy, and the colours that steer routes onto one (RFC 9256, RFC 9830).

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::ParseError;

/// Written `100,2001:db8::2`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PolicyKey {
    pub color: u32,
    pub endpoint: IpAddr,
}

impl fmt::Display for PolicyKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},{}", self.color, self.endpoint)
    }
}

impl FromStr for PolicyKey {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let key = text.split_once(',').and_then(|(color, endpoint)| {
            Some(Self {
                color: color.trim().parse().ok()?,
                endpoint: endpoint.trim().parse().ok()?,
            })
        });
        key.ok_or_else(|| ParseError::new(text, "a color and an endpoint, as in 100,2001:db8::2"))
    }
}

/// A Color extended community.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Color {
    pub value: u32,
    pub only: Option<ColorOnly>,
}

/// The policies that will do, beyond the one that ends at the route's next hop (RFC 9830 §3).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ColorOnly {
    NullEndpoint = 1,
    AnyEndpoint = 2,
}

impl From<u32> for Color {
    fn from(value: u32) -> Self {
        Self { value, only: None }
    }
}

impl fmt::Display for Color {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let only = match self.only {
            None => "",
            Some(ColorOnly::NullEndpoint) => "(null-endpoint)",
            Some(ColorOnly::AnyEndpoint) => "(any-endpoint)",
        };
        write!(f, "{}{only}", self.value)
    }
}

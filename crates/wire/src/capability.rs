//! Capabilities (RFC 5492).

use std::fmt;

use bytes::BufMut;
use nom::Parser;
use nom::multi::many0;
use nom::number::complete::{be_u8, be_u16, be_u32};

use crate::parse::whole;
use crate::{AfiSafi, Asn};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Capability {
    /// RFC 4760.
    Multiprotocol(AfiSafi),
    /// RFC 2918.
    RouteRefresh,
    /// Families, each with the AFI of the next hops that it may have (RFC 8950).
    ExtendedNextHop(Vec<(AfiSafi, u16)>),
    /// RFC 8654.
    ExtendedMessage,
    GracefulRestart(GracefulRestart),
    /// RFC 6793.
    FourOctetAs(Asn),
    AddPath(Vec<AddPath>),
    Unknown {
        code: u8,
        value: Vec<u8>,
    },
}

/// RFC 4724 §3.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GracefulRestart {
    /// The four restart flags.
    pub flags: u8,
    pub seconds: u16,
    /// Families, each with its flags.
    pub families: Vec<(AfiSafi, u8)>,
}

impl GracefulRestart {
    /// In the restart flags: the speaker has just restarted.
    pub const RESTARTED: u8 = 0x8;
    /// In a family's flags: forwarding went on during the restart.
    pub const FORWARDING_KEPT: u8 = 0x80;
}

/// RFC 7911 §4.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AddPath {
    pub family: AfiSafi,
    pub receive: bool,
    pub send: bool,
}

impl Capability {
    /// `None` if a capability that we know is malformed.
    pub(crate) fn parse(code: u8, value: &[u8]) -> Option<Self> {
        let unknown = || Self::Unknown { code, value: value.to_vec() };
        Some(match code {
            1 => {
                let (afi, _reserved, safi) = whole(value, (be_u16, be_u8, be_u8))?;
                Self::Multiprotocol(AfiSafi { afi, safi })
            }
            2 => value.is_empty().then_some(Self::RouteRefresh)?,
            5 => {
                let entry = (be_u16, be_u8, be_u8, be_u16)
                    .map(|(afi, _, safi, next_hop)| (AfiSafi { afi, safi }, next_hop));
                Self::ExtendedNextHop(whole(value, many0(entry))?)
            }
            6 => value.is_empty().then_some(Self::ExtendedMessage)?,
            64 => {
                let (head, families) = whole(value, (be_u16, many0((AfiSafi::parse, be_u8))))?;
                let (flags, seconds) = ((head >> 12) as u8, head & 0xfff);
                Self::GracefulRestart(GracefulRestart { flags, seconds, families })
            }
            65 => Self::FourOctetAs(Asn(whole(value, be_u32)?)),
            69 => {
                let entries = whole(value, many0((AfiSafi::parse, be_u8)))?;
                let entry = |(family, mode): (AfiSafi, u8)| {
                    let (receive, send) = (mode & 1 != 0, mode & 2 != 0);
                    (1..=3).contains(&mode).then_some(AddPath { family, receive, send })
                };
                // Any other mode makes it a capability that was not understood (RFC 7911 §4).
                entries
                    .into_iter()
                    .map(entry)
                    .collect::<Option<_>>()
                    .map_or_else(unknown, Self::AddPath)
            }
            _ => unknown(),
        })
    }

    pub fn code(&self) -> u8 {
        match self {
            Self::Multiprotocol(_) => 1,
            Self::RouteRefresh => 2,
            Self::ExtendedNextHop(_) => 5,
            Self::ExtendedMessage => 6,
            Self::GracefulRestart(_) => 64,
            Self::FourOctetAs(_) => 65,
            Self::AddPath(_) => 69,
            Self::Unknown { code, .. } => *code,
        }
    }

    /// The capability's value, without code and length.
    pub fn value(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let mut wide = |family: &AfiSafi, rest: &[u8]| {
            out.put_u16(family.afi);
            out.put_u16(family.safi.into());
            out.put_slice(rest);
        };
        match self {
            Self::RouteRefresh | Self::ExtendedMessage => {}
            Self::Multiprotocol(family) => wide(family, &[]),
            Self::ExtendedNextHop(entries) => {
                entries.iter().for_each(|(family, afi)| wide(family, &afi.to_be_bytes()));
            }
            Self::GracefulRestart(GracefulRestart { flags, seconds, families }) => {
                out.put_u16(u16::from(*flags) << 12 | seconds & 0xfff);
                for (family, flags) in families {
                    family.encode(&mut out);
                    out.put_u8(*flags);
                }
            }
            Self::FourOctetAs(asn) => out.put_u32(asn.0),
            Self::AddPath(entries) => {
                for entry in entries {
                    entry.family.encode(&mut out);
                    out.put_u8(u8::from(entry.receive) | u8::from(entry.send) << 1);
                }
            }
            Self::Unknown { value, .. } => out.put_slice(value),
        }
        out
    }
}

impl fmt::Display for Capability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Multiprotocol(family) => write!(f, "multiprotocol {family}"),
            Self::RouteRefresh => f.write_str("route-refresh"),
            Self::ExtendedNextHop(entries) => {
                f.write_str("extended-next-hop")?;
                entries.iter().try_for_each(|(family, _)| write!(f, " {family}"))
            }
            Self::ExtendedMessage => f.write_str("extended-message"),
            Self::GracefulRestart(restart) => {
                write!(f, "graceful-restart {}s", restart.seconds)?;
                restart.families.iter().try_for_each(|(family, _)| write!(f, " {family}"))
            }
            Self::FourOctetAs(asn) => write!(f, "four-octet-as {asn}"),
            Self::AddPath(entries) => {
                f.write_str("add-path")?;
                entries.iter().try_for_each(|entry| {
                    let mode = match (entry.receive, entry.send) {
                        (true, true) => "both",
                        (true, false) => "receive",
                        (false, _) => "send",
                    };
                    write!(f, " {}:{mode}", entry.family)
                })
            }
            Self::Unknown { code, .. } => write!(f, "capability {code}"),
        }
    }
}

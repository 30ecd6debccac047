//! The sub-TLVs of an SR policy's candidate path (RFC 9830 §2.4).

use std::fmt;
use std::net::Ipv6Addr;

use bytes::BufMut;
use nom::multi::{length_data, many0};
use nom::number::complete::be_u8;

use super::tunnel::{SubTlv, put_sub_tlv};
use crate::parse::whole;
use crate::{Behavior, SidStructure};

/// Those up to this are RFC 9012's own, and mean nothing here (§2.3).
const LAST_GENERIC: u8 = 11;
const PREFERENCE: u8 = 12;
const BINDING_SID: u8 = 13;
const EXPLICIT_NULL: u8 = 14;
const PRIORITY: u8 = 15;
const SRV6_BINDING_SID: u8 = 20;
const SEGMENT_LIST: u8 = 128;
const PATH_NAME: u8 = 129;
const POLICY_NAME: u8 = 130;

// Within a segment list.
const TYPE_A: u8 = 1;
const WEIGHT: u8 = 9;
const TYPE_B: u8 = 13;

// The flags of a binding SID, then those of a segment.
const SPECIFIED_ONLY: u8 = 0x80;
const DROP_UPON_INVALID: u8 = 0x40;
const BINDING_HAS_BEHAVIOR: u8 = 0x20;
const VERIFY: u8 = 0x80;
const SEGMENT_HAS_BEHAVIOR: u8 = 0x10;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct CandidatePath {
    pub preference: Option<u32>,
    pub priority: Option<u8>,
    pub name: Option<String>,
    pub policy_name: Option<String>,
    /// An MPLS binding SID.
    pub binding_label: Option<u32>,
    /// One whose address is zero leaves the choice to the headend.
    pub binding_sids: Vec<PolicySid>,
    pub specified_binding_only: bool,
    pub drop_upon_invalid: bool,
    pub lists: Vec<SegmentList>,
    /// The types of the sub-TLVs that we do not know.
    pub unknown: Vec<u8>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SegmentList {
    pub weight: Option<u32>,
    pub segments: Vec<PolicySegment>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PolicySegment {
    /// Type A.
    Label(u32),
    /// Type B.
    Sid { sid: PolicySid, verify: bool },
    /// By its sub-TLV's type. It is not written.
    Other(u8),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PolicySid {
    pub address: Ipv6Addr,
    pub behavior: Option<(Behavior, SidStructure)>,
}

impl CandidatePath {
    /// RFC 9256 §2.7.
    pub const DEFAULT_PREFERENCE: u32 = 100;

    pub fn preference(&self) -> u32 {
        self.preference.unwrap_or(Self::DEFAULT_PREFERENCE)
    }

    /// Of a sub-TLV that may appear once, the first counts and the others are ignored.
    pub(super) fn read(sub_tlvs: &[SubTlv<'_>]) -> Result<Self, &'static str> {
        let (mut path, mut seen) = (Self::default(), [false; 256]);
        for &(kind, value) in sub_tlvs {
            let repeated = std::mem::replace(&mut seen[usize::from(kind)], true);
            if !repeated || matches!(kind, SRV6_BINDING_SID | SEGMENT_LIST) {
                path.add(kind, value).ok_or(match kind {
                    SEGMENT_LIST => "a segment list is malformed",
                    _ => "a sub-TLV has a wrong length",
                })?;
            }
        }
        Ok(path)
    }

    fn add(&mut self, kind: u8, value: &[u8]) -> Option<()> {
        let name = || Some(String::from_utf8_lossy(value.get(1..)?).into_owned());
        match (kind, value) {
            (PREFERENCE, _) => self.preference = Some(number(value)?),
            (PRIORITY, &[priority, _]) => self.priority = Some(priority),
            (BINDING_SID | SRV6_BINDING_SID, &[flags, _, ref sid @ ..]) => {
                self.specified_binding_only |= flags & SPECIFIED_ONLY != 0;
                self.drop_upon_invalid |= flags & DROP_UPON_INVALID != 0;
                match (kind, sid.len()) {
                    (BINDING_SID, 0) => {}
                    (BINDING_SID, 4) => self.binding_label = Some(number(value)? >> 12),
                    (BINDING_SID, 16) | (SRV6_BINDING_SID, _) => {
                        self.binding_sids.push(PolicySid::read(sid)?);
                    }
                    _ => return None,
                }
            }
            (SEGMENT_LIST, _) => self.lists.push(SegmentList::read(value.get(1..)?)?),
            (PATH_NAME, _) => self.name = Some(name()?),
            (POLICY_NAME, _) => self.policy_name = Some(name()?),
            (1..=LAST_GENERIC, _) | (EXPLICIT_NULL, [_, _, _]) => {}
            (PRIORITY | BINDING_SID | SRV6_BINDING_SID | EXPLICIT_NULL, _) => return None,
            _ => self.unknown.push(kind),
        }
        Some(())
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        self.preference.inspect(|preference| put_number(PREFERENCE, 0, *preference, out));
        let flags = flag(self.specified_binding_only, SPECIFIED_ONLY)
            | flag(self.drop_upon_invalid, DROP_UPON_INVALID);
        match self.binding_label {
            Some(label) => put_number(BINDING_SID, flags, label << 12, out),
            None if flags != 0 && self.binding_sids.is_empty() => {
                put_sub_tlv(BINDING_SID, out, |out| out.put_slice(&[flags, 0]));
            }
            None => {}
        }
        if let Some(priority) = self.priority {
            put_sub_tlv(PRIORITY, out, |out| out.put_slice(&[priority, 0]));
        }
        for sid in &self.binding_sids {
            sid.encode(SRV6_BINDING_SID, flags, BINDING_HAS_BEHAVIOR, out);
        }
        self.lists.iter().for_each(|list| put_sub_tlv(SEGMENT_LIST, out, |out| list.encode(out)));
        for (kind, name) in [(PATH_NAME, &self.name), (POLICY_NAME, &self.policy_name)] {
            let Some(name) = name else { continue };
            put_sub_tlv(kind, out, |out| {
                out.put_u8(0);
                out.put_slice(name.as_bytes());
            });
        }
    }
}

impl SegmentList {
    /// RFC 9256 §2.2.
    pub fn weight(&self) -> u32 {
        self.weight.unwrap_or(1)
    }

    fn read(sub_tlvs: &[u8]) -> Option<Self> {
        let mut list = Self::default();
        for (kind, value) in whole(sub_tlvs, many0((be_u8, length_data(be_u8))))? {
            match kind {
                WEIGHT if list.weight.is_some() => {}
                WEIGHT => list.weight = Some(number(value)?),
                TYPE_A => list.segments.push(PolicySegment::Label(number(value)? >> 12)),
                TYPE_B => {
                    let (&[flags, _], sid) = value.split_first_chunk()?;
                    let (sid, verify) = (PolicySid::read(sid)?, flags & VERIFY != 0);
                    list.segments.push(PolicySegment::Sid { sid, verify });
                }
                _ => list.segments.push(PolicySegment::Other(kind)),
            }
        }
        Some(list)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(0);
        self.weight.inspect(|weight| put_number(WEIGHT, 0, *weight, out));
        for segment in &self.segments {
            match *segment {
                // A TTL of 255 leaves the choice to the headend.
                PolicySegment::Label(label) => put_number(TYPE_A, 0, label << 12 | 0xff, out),
                PolicySegment::Sid { sid, verify } => {
                    sid.encode(TYPE_B, flag(verify, VERIFY), SEGMENT_HAS_BEHAVIOR, out);
                }
                PolicySegment::Other(_) => {}
            }
        }
    }
}

impl PolicySid {
    /// The length tells whether a behaviour follows; senders differ over the flag that says so.
    fn read(value: &[u8]) -> Option<Self> {
        let (address, rest) = value.split_first_chunk::<16>()?;
        let behavior = match *rest {
            [] => None,
            [high, low, _, _, block, node, function, argument] => Some((
                Behavior(u16::from_be_bytes([high, low])),
                SidStructure::from_octets([block, node, function, argument, 0, 0]),
            )),
            _ => return None,
        };
        Some(Self { address: (*address).into(), behavior })
    }

    fn encode(self, kind: u8, flags: u8, has_behavior: u8, out: &mut Vec<u8>) {
        put_sub_tlv(kind, out, |out| {
            out.put_slice(&[flags | flag(self.behavior.is_some(), has_behavior), 0]);
            out.put_slice(&self.address.octets());
            if let Some((behavior, structure)) = self.behavior {
                out.put_u32(u32::from(behavior.0) << 16);
                out.put_slice(&structure.octets()[..4]);
            }
        });
    }
}

impl From<Ipv6Addr> for PolicySegment {
    fn from(address: Ipv6Addr) -> Self {
        Self::Sid { sid: PolicySid { address, behavior: None }, verify: false }
    }
}

impl fmt::Display for PolicySegment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Label(label) => write!(f, "label {label}"),
            Self::Sid { sid, .. } => sid.address.fmt(f),
            Self::Other(kind) => write!(f, "segment of type {kind}"),
        }
    }
}

/// Flags, a reserved octet, and 32 bits.
fn number(value: &[u8]) -> Option<u32> {
    value.get(2..)?.try_into().ok().map(u32::from_be_bytes)
}

fn put_number(kind: u8, flags: u8, number: u32, out: &mut Vec<u8>) {
    put_sub_tlv(kind, out, |out| {
        out.put_slice(&[flags, 0]);
        out.put_u32(number);
    });
}

fn flag(is_set: bool, bit: u8) -> u8 {
    if is_set { bit } else { 0 }
}

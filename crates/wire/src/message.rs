//! The message header, and the choice between the five messages (RFC 4271 §4.1 and §6.1).

use bytes::BufMut;

use crate::{AfiSafi, ErrorKind, FamilySet, Notification, Open, Update};

pub(crate) const HEADER_LENGTH: usize = 19;
const MARKER: [u8; 16] = [0xff; 16];
const STANDARD_LENGTH: usize = 4096;

const OPEN: u8 = 1;
pub(crate) const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;

/// What one direction of a session needs to know to read or write messages.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Codec {
    pub four_octet_as: bool,
    pub extended_messages: bool,
    /// The families whose routes start with a path identifier.
    pub add_path: FamilySet,
    /// The other side is in another AS.
    pub external: bool,
    /// A malformed Service TLV costs only its attribute, as in the SRv6 services draft.
    pub discard_malformed_service: bool,
}

impl Default for Codec {
    fn default() -> Self {
        Self {
            four_octet_as: true,
            extended_messages: false,
            add_path: FamilySet::default(),
            external: false,
            discard_malformed_service: false,
        }
    }
}

impl Codec {
    pub fn max_length(self) -> usize {
        if self.extended_messages { u16::MAX.into() } else { STANDARD_LENGTH }
    }
}

/// A fault that ends the session.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct Error {
    pub notification: Notification,
    cause: String,
}

impl Error {
    pub fn new(kind: ErrorKind, cause: impl Into<String>) -> Self {
        Self { notification: kind.into(), cause: cause.into() }
    }

    pub(crate) fn with_data(mut self, data: &[u8]) -> Self {
        self.notification.data = data.to_vec();
        self
    }
}

/// RFC 2918 §3.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RouteRefresh {
    pub family: AfiSafi,
    /// Zero for a request.
    pub subtype: u8,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    Open(Open),
    Update(Update),
    Notification(Notification),
    Keepalive,
    RouteRefresh(RouteRefresh),
}

impl Message {
    /// The length of the message that starts `stream`, once its header has arrived.
    pub fn length(stream: &[u8], codec: Codec) -> Result<Option<usize>, Error> {
        let Some([marker @ .., high, low, kind]) = stream.first_chunk::<HEADER_LENGTH>() else {
            return Ok(None);
        };
        if *marker != MARKER {
            return Err(Error::new(ErrorKind::NOT_SYNCHRONIZED, "the marker is not all ones"));
        }
        let allowed = match *kind {
            OPEN => 29..=STANDARD_LENGTH,
            UPDATE | ROUTE_REFRESH => 23..=codec.max_length(),
            NOTIFICATION => 21..=codec.max_length(),
            KEEPALIVE => HEADER_LENGTH..=HEADER_LENGTH,
            _ => {
                let cause = format!("message type {kind} is unknown");
                return Err(Error::new(ErrorKind::BAD_MESSAGE_TYPE, cause).with_data(&[*kind]));
            }
        };
        let length = usize::from(u16::from_be_bytes([*high, *low]));
        if !allowed.contains(&length) {
            let cause = format!("a message of type {kind} cannot have {length} octets");
            return Err(Error::new(ErrorKind::BAD_MESSAGE_LENGTH, cause).with_data(&[*high, *low]));
        }
        Ok(Some(length))
    }

    /// Takes the first message off `stream`, or returns `None` until it has all arrived.
    pub fn decode(stream: &mut &[u8], codec: Codec) -> Result<Option<Self>, Error> {
        let length = Self::length(stream, codec)?;
        let Some(message) = length.and_then(|length| stream.split_off(..length)) else {
            return Ok(None);
        };
        Ok(Some(match (message[HEADER_LENGTH - 1], &message[HEADER_LENGTH..]) {
            (OPEN, body) => Self::Open(Open::decode(body)?),
            (UPDATE, body) => Self::Update(Update::decode(body, codec)?),
            (NOTIFICATION, &[code, subcode, ref data @ ..]) => {
                let kind = ErrorKind { code, subcode };
                Self::Notification(Notification { kind, data: data.to_vec() })
            }
            (ROUTE_REFRESH, &[high, low, subtype, safi, ..]) => {
                let family = AfiSafi { afi: u16::from_be_bytes([high, low]), safi };
                Self::RouteRefresh(RouteRefresh { family, subtype })
            }
            _ => Self::Keepalive,
        }))
    }

    /// Appends the message. An [`Update`] becomes as many messages as its routes need.
    pub fn encode(&self, codec: Codec, out: &mut Vec<u8>) {
        match self {
            Self::Open(open) => framed(OPEN, out, |out| open.encode(out)),
            Self::Update(update) => update.encode(codec, out),
            Self::Notification(Notification { kind, data }) => framed(NOTIFICATION, out, |out| {
                out.put_slice(&[kind.code, kind.subcode]);
                out.put_slice(&data[..data.len().min(codec.max_length() - HEADER_LENGTH - 2)]);
            }),
            Self::Keepalive => framed(KEEPALIVE, out, |_| {}),
            Self::RouteRefresh(refresh) => framed(ROUTE_REFRESH, out, |out| {
                out.put_u16(refresh.family.afi);
                out.put_slice(&[refresh.subtype, refresh.family.safi]);
            }),
        }
    }
}

pub(crate) fn framed(kind: u8, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&MARKER);
    out.extend_from_slice(&[0, 0, kind]);
    body(out);
    let length = (out.len() - start) as u16;
    out[start + MARKER.len()..][..2].copy_from_slice(&length.to_be_bytes());
}

/// Writes `value` behind its two-octet length.
pub(crate) fn with_length(out: &mut Vec<u8>, value: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0, 0]);
    value(out);
    let length = (out.len() - start - 2) as u16;
    out[start..][..2].copy_from_slice(&length.to_be_bytes());
}

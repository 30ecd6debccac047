//! A netlink request, and the attributes in it or in a reply.

use std::net::IpAddr;

use rtnetlink::packet_core::{Emitable, NLA_F_NESTED, NLM_F_REQUEST, NlasIterator};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Message {
    pub(crate) kind: u16,
    pub(crate) flags: u16,
    pub(crate) body: Vec<u8>,
}

impl Message {
    pub(crate) const HEADER: usize = 16;

    pub(crate) fn new(kind: u16, flags: u16, header: &[u8], attributes: Attributes) -> Self {
        Self { kind, flags, body: [header, &attributes.0].concat() }
    }

    pub(crate) fn typed(kind: u16, flags: u16, content: &impl Emitable) -> Self {
        let mut body = vec![0; content.buffer_len()];
        content.emit(&mut body);
        Self { kind, flags, body }
    }

    pub(crate) fn emit(&self, more_flags: u16, sequence: u32, out: &mut Vec<u8>) {
        out.extend(((Self::HEADER + self.body.len()) as u32).to_ne_bytes());
        out.extend(self.kind.to_ne_bytes());
        out.extend((NLM_F_REQUEST | self.flags | more_flags).to_ne_bytes());
        out.extend(sequence.to_ne_bytes());
        out.extend([0; 4]);
        out.extend(&self.body);
    }
}

#[derive(Default)]
pub(crate) struct Attributes(Vec<u8>);

impl Attributes {
    pub(crate) fn with(mut self, kind: u16, value: impl AsRef<[u8]>) -> Self {
        let value = value.as_ref();
        self.0.extend((4 + value.len() as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub(crate) fn number(self, kind: u16, value: u32) -> Self {
        self.with(kind, value.to_ne_bytes())
    }

    pub(crate) fn address(self, kind: u16, address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => self.with(kind, address.octets()),
            IpAddr::V6(address) => self.with(kind, address.octets()),
        }
    }

    pub(crate) fn text(self, kind: u16, text: &str) -> Self {
        self.with(kind, [text.as_bytes(), &[0]].concat())
    }

    pub(crate) fn nested(self, kind: u16, inner: Self) -> Self {
        self.with(kind | NLA_F_NESTED, inner.0)
    }

    pub(crate) fn optional<T>(self, value: Option<T>, add: impl FnOnce(Self, T) -> Self) -> Self {
        match value {
            Some(value) => add(self, value),
            None => self,
        }
    }
}

/// Attributes that were received. One of the wrong size counts as absent.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl<'a> Fields<'a> {
    /// Divides a message's body into its fixed header and its attributes.
    pub(crate) fn after<const N: usize>(body: &'a [u8]) -> Option<([u8; N], Self)> {
        body.split_first_chunk().map(|(header, rest)| (*header, Self(rest)))
    }

    pub(crate) fn get(self, kind: u16) -> Option<&'a [u8]> {
        let found = NlasIterator::new(self.0).flatten().find(|field| field.kind() == kind)?;
        let length = found.length().into();
        found.into_inner().get(4..length)
    }

    pub(crate) fn array<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.get(kind)?.try_into().ok()
    }

    pub(crate) fn number(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }

    pub(crate) fn address(self, kind: u16) -> Option<IpAddr> {
        self.array::<16>(kind).map(IpAddr::from).or_else(|| self.array::<4>(kind).map(IpAddr::from))
    }

    pub(crate) fn text(self, kind: u16) -> Option<String> {
        let text = self.get(kind)?.split(|octet| *octet == 0).next()?;
        Some(String::from_utf8_lossy(text).into_owned())
    }

    pub(crate) fn nested(self, kind: u16) -> Option<Self> {
        self.get(kind).map(Self)
    }
}

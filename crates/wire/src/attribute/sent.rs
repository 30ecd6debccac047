//! Path attributes one by one, as they were sent.
//!
//! [`Update`](crate::Update) holds what a speaker acts on. Someone who inspects a message also
//! wants what a speaker drops: repeated attributes, and those of routes that it does not take.

use nom::Parser;
use nom::multi::length_data;
use nom::number::complete::be_u16;

use super::Kind;
use super::decode::{self, Raw};
use crate::message::HEADER_LENGTH;
use crate::parse::Parsed;
use crate::{Attributes, Codec};

#[derive(Clone, Copy)]
pub struct SentAttribute<'a>(Raw<'a>);

impl<'a> SentAttribute<'a> {
    /// The attributes of a whole UPDATE, up to the first that does not fit.
    pub fn all_in(update: &'a [u8]) -> impl Iterator<Item = Self> {
        let body = update.get(HEADER_LENGTH..).unwrap_or_default();
        let fields: Parsed<'_, _> = (length_data(be_u16), length_data(be_u16)).parse_complete(body);
        let mut field = fields.map_or(&[][..], |(_, (_withdrawn, attributes))| attributes);
        std::iter::from_fn(move || {
            let (rest, raw) = decode::raw(field).ok()?;
            field = rest;
            Some(Self(raw))
        })
    }

    pub fn flags(self) -> u8 {
        self.0.flags
    }

    pub fn code(self) -> u8 {
        self.0.code
    }

    pub fn value(self) -> &'a [u8] {
        self.0.value
    }

    pub fn name(self) -> Option<&'static str> {
        Kind::from_code(self.code()).map(Kind::name)
    }

    /// Attributes in which only this one is set; `None` if it is unknown or malformed. AS4_PATH and
    /// AS4_AGGREGATOR set the fields that they amend.
    pub fn read(self, codec: Codec) -> Option<Attributes> {
        decode::alone(self.0, codec)
    }
}

//! What decoding finds, and where.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use sidway_wire::{Codec, Message};

use crate::Error;

pub enum Event<'a> {
    Message(&'a Decoded<'a>),
    /// Octets that should have been a message, or that are missing.
    Broken(Place, String),
    /// Something that the reader should know, though nothing is wrong.
    Note(Place, String),
}

/// A message, with all that it takes to explain it.
pub struct Decoded<'a> {
    pub(crate) place: Place,
    pub(crate) message: Message,
    pub(crate) octets: &'a [u8],
    pub(crate) codec: Codec,
    /// What was guessed for lack of an OPEN.
    pub(crate) remark: Option<&'static str>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Place {
    /// From the first octet that was seen of the stream.
    pub(crate) offset: u64,
    pub(crate) line: Option<usize>,
    /// The packet that completed the message, counted from 1 as Wireshark does.
    pub(crate) packet: Option<u64>,
    /// Since the Unix epoch.
    pub(crate) time: Option<Duration>,
    /// Source and destination.
    pub(crate) flow: Option<(SocketAddr, SocketAddr)>,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((source, destination)) = self.flow {
            write!(f, "{source} > {destination}, ")?;
        }
        if let Some(line) = self.line {
            write!(f, "line {line}, ")?;
        }
        if let Some(packet) = self.packet {
            write!(f, "packet {packet}, ")?;
        }
        write!(f, "offset {}", self.offset)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Summary {
    pub messages: u64,
    /// Broken messages, gaps, and UPDATEs with faults that a session survives.
    pub problems: u64,
    pub packets: u64,
    /// Packets that the capture holds only the start of.
    pub snapped: u64,
    /// The first link type whose packets could not be read.
    pub unknown_link: Option<u32>,
}

/// Hands events to their receiver, and counts them.
pub(crate) struct Report<'a> {
    pub(crate) receiver: &'a mut dyn FnMut(Event<'_>) -> io::Result<()>,
    pub(crate) summary: Summary,
}

impl Report<'_> {
    pub(crate) fn send(&mut self, event: Event<'_>) -> Result<(), Error> {
        match event {
            Event::Message(Decoded { message, .. }) => {
                let faulty = matches!(message, Message::Update(u) if !u.faults.is_empty());
                self.summary.messages += 1;
                self.summary.problems += u64::from(faulty);
            }
            Event::Broken(..) => self.summary.problems += 1,
            Event::Note(..) => {}
        }
        (self.receiver)(event).map_err(Error::Output)
    }
}

//! Finds BGP messages in captures, raw bytes and hex text, and explains them.
//!
//! Every input becomes one or more streams of octets: `capture` reassembles them from packets, and
//! `hex` reads them from text. `stream` cuts a stream into messages, `session` decodes each as the
//! OPENs before it say, and `render` writes it out.
//!
//! Damage is an [`Event`] like any other, and decoding goes on behind it. Only input that cannot be
//! read any further is an [`Error`].

mod capture;
mod event;
mod hex;
mod input;
mod render;
mod session;
mod stream;

use std::io;

pub use event::{Decoded, Event, Place, Summary};
pub use input::decode;

#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// Routes have path identifiers, in sessions whose OPENs were not seen.
    pub add_path: bool,
    /// Turns a text file's octets into text whose lines end in `\n`, or says why it cannot.
    pub decode_text: fn(&[u8]) -> Result<String, String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Input(io::Error),
    /// What the receiver of the events returned.
    #[error(transparent)]
    Output(io::Error),
    #[error("{0}")]
    Format(String),
    #[error("line {line}: {cause}")]
    Hex { line: usize, cause: String },
}

//! Sorts lines of text into blocks of octets.
//!
//! Around a dump, tools print all manner of prose, which is passed over; the dump's offsets show
//! whether a row went with it. Plain hex has no such check, so there every line must be hex.

use super::plain::{self, Digits};
use super::row::Row;
use crate::Error;
use crate::capture::Segment;
use crate::input::LARGEST_TEXT;

const MOST_LINES: usize = 1_000_000;

#[derive(Default)]
pub(super) struct Block {
    pub(super) octets: Vec<u8>,
    /// The offset at which each line starts, and its number.
    pub(super) lines: Vec<(u64, usize)>,
    /// Wireshark's Follow TCP Stream indents what the second end sent.
    pub(super) side: usize,
    /// Wireshark made it from packets that it also shows.
    pub(super) derived: bool,
}

#[derive(Default)]
struct Splitter {
    blocks: Vec<Block>,
    total: usize,
    has_dump: bool,
    has_ascii: bool,
    /// The text has the heading of `tshark -z follow`.
    follows: bool,
    /// The offset at which each side's next row is due.
    due: [Option<u64>; 2],
    last_row: Vec<u8>,
    /// A `*` stands for rows like the last one.
    repeats: bool,
    derived: bool,
    /// The line before was plain hex, which this one may continue.
    in_plain: bool,
    digits: Digits,
}

pub(super) fn split(text: &str) -> Result<Vec<Block>, Error> {
    if text.lines().count() > MOST_LINES {
        return Err(Error::Format(format!("it is text of over {MOST_LINES} lines")));
    }
    let rows = || text.lines().filter_map(Row::find);
    let next_offsets = rows().skip(1).map(|row| Some(row.offset)).chain([None]);
    let mut splitter = Splitter {
        has_dump: rows().zip(next_offsets).any(|(row, next)| row.is_surely_one(next)),
        has_ascii: rows().any(|row| row.surely_has_ascii()),
        ..Splitter::default()
    };
    for (line, number) in text.lines().zip(1..) {
        splitter.add(line, number)?;
    }
    splitter.digits.finish()?;
    Ok(splitter.blocks)
}

impl Splitter {
    fn add(&mut self, line: &str, number: usize) -> Result<(), Error> {
        let bare = line.trim();
        if self.has_dump
            && let Some(row) = Row::find(line)
            && (row.starts_with_hex() || self.due.contains(&Some(row.offset)) || self.repeats)
        {
            self.in_plain = false;
            return self.add_row(&row, number).map_err(|cause| Error::Hex { line: number, cause });
        }
        if ["Follow:", "Filter:", "Node ", "```"].iter().any(|start| bare.starts_with(start)) {
            self.follows |= bare.starts_with("Follow:");
        } else if !self.has_dump || plain::is_hex(line) && self.in_plain || plain::is_marker(line) {
            let octets = self.digits.read(line, number)?;
            self.add_plain(&octets, usize::from(self.follows && line.starts_with('\t')), number);
        } else if bare == "*" {
            self.repeats = !self.last_row.is_empty();
        } else {
            self.in_plain = false;
            self.derived = bare.ends_with("bytes):") && !bare.starts_with("Frame");
        }
        Ok(())
    }

    fn add_plain(&mut self, octets: &[u8], side: usize, number: usize) {
        let last = self.blocks.last();
        let after_packet = last.is_some_and(|block| Segment::fits_in(&block.octets));
        if octets.is_empty() {
            return;
        }
        let continues = self.in_plain && last.is_some_and(|block| block.side == side);
        if !continues || after_packet || Segment::fits_in(octets) {
            self.blocks.push(Block { side, ..Block::default() });
        }
        self.in_plain = true;
        self.append(octets, number);
    }

    fn add_row(&mut self, row: &Row<'_>, number: usize) -> Result<(), String> {
        let octets = row.octets(self.has_ascii)?;
        let current = self.blocks.last().map_or(0, |block| block.side);
        if std::mem::take(&mut self.repeats) {
            self.repeat_up_to(row.offset, current, number)?;
        }
        let indented = usize::from(row.is_second_side());
        // Indentation is easily lost in a paste, so the offsets have the last word.
        let continued = [indented, 1 - indented]
            .into_iter()
            .find(|side| self.due[*side] == Some(row.offset) && row.offset > 0);
        let side = match (continued, self.due[current]) {
            (Some(side), _) => side,
            (None, Some(due)) if row.offset > 0 && self.due[indented].is_some() => {
                let offset = row.offset;
                return Err(format!("the dump goes on at offset {offset:#x}, but {due:#x} is due"));
            }
            (None, _) => indented,
        };
        if continued != Some(current) {
            let derived = std::mem::take(&mut self.derived);
            self.blocks.push(Block { side, derived, ..Block::default() });
        }
        self.due[side] = Some(row.offset + octets.len() as u64);
        self.append(&octets, number);
        self.last_row = octets;
        Ok(())
    }

    fn repeat_up_to(&mut self, offset: u64, side: usize, number: usize) -> Result<(), String> {
        let Some(due) = self.due[side] else { return Ok(()) };
        let times = offset.saturating_sub(due) as usize / self.last_row.len();
        let length = times * self.last_row.len();
        if self.total + length > LARGEST_TEXT {
            return Err(format!("the dump stands for over {} MiB", LARGEST_TEXT >> 20));
        }
        self.append(&self.last_row.repeat(times), number - 1);
        self.due[side] = Some(due + length as u64);
        Ok(())
    }

    fn append(&mut self, octets: &[u8], number: usize) {
        if let Some(block) = self.blocks.last_mut() {
            block.lines.push((block.octets.len() as u64, number));
            block.octets.extend_from_slice(octets);
            self.total += octets.len();
        }
    }
}

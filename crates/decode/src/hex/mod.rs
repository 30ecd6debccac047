//! Hex as people paste it.
//!
//! `blocks` sorts the lines into blocks of octets, reading each line as a `row` of a dump or as
//! `plain` digits. Here a block is taken for what it holds: a packet, a capture file, or BGP.

mod blocks;
mod plain;
mod row;

use crate::capture::{self, Format, Segment, Tracker};
use crate::event::Report;
use crate::session::Session;
use crate::stream::{Context, MARKER, Stream};
use crate::{Error, Place};
use blocks::Block;

pub(crate) fn read(text: &str, add_path: bool, report: &mut Report<'_>) -> Result<(), Error> {
    let mut blocks = blocks::split(&without_colors(text))?;
    if let [Block { octets, .. }] = &blocks[..]
        && let Some(format) = Format::of(octets)
    {
        return capture::read(format, &octets[..], add_path, report);
    }
    if blocks.iter().any(|block| Segment::guess(&block.octets).is_some()) {
        blocks.retain(|block| !block.derived);
        read_packets(&blocks, add_path, report)?;
        // What else is in a dump of packets is other traffic, unless it plainly is BGP.
        blocks.retain(|block| block.octets.starts_with(&MARKER));
    }
    read_streams(blocks, add_path, report)
}

/// xxd colours its output, and a terminal's log keeps the codes.
fn without_colors(text: &str) -> String {
    let mut parts = text.split("\x1b[");
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let code = part.trim_start_matches(|letter| matches!(letter, '0'..='9' | ';'));
        match code.strip_prefix(['m', 'K']) {
            Some(rest) => plain.push_str(rest),
            None => plain.extend(["\x1b[", part]),
        }
    }
    plain
}

fn read_packets(blocks: &[Block], add_path: bool, report: &mut Report<'_>) -> Result<(), Error> {
    let mut tracker = Tracker::new(add_path);
    for block in blocks {
        let Some(segment) = Segment::guess(&block.octets) else { continue };
        report.summary.packets += 1;
        report.summary.snapped += u64::from(!segment.is_whole());
        let line = block.lines.first().map(|(_, line)| *line);
        tracker.add(&segment, Place { line, ..Place::default() }, report)?;
    }
    tracker.finish(report)
}

fn read_streams(blocks: Vec<Block>, add_path: bool, report: &mut Report<'_>) -> Result<(), Error> {
    let has_sides = blocks.iter().any(|block| block.side == 1);
    let session = &mut if has_sides { Session::with_sides } else { Session::mixed }(add_path);
    let place = Place::default();
    let mut streams = [Stream::of_messages(), Stream::of_messages()];
    let (mut lines, mut lengths) = ([Vec::new(), Vec::new()], [0, 0]);
    for Block { side, octets, lines: starts, .. } in blocks {
        lines[side].extend(starts.into_iter().map(|(start, line)| (lengths[side] + start, line)));
        lengths[side] += octets.len() as u64;
        let lines = &lines[side];
        streams[side].push(&octets, &mut Context { session, side, place, lines, report })?;
    }
    for (side, (stream, lines)) in streams.iter_mut().zip(&lines).enumerate() {
        stream.finish(&mut Context { session, side, place, lines, report })?;
    }
    Ok(())
}

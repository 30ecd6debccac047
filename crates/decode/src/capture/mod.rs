//! Capture files, from their records down to the octets of each TCP connection.

mod connection;
mod direction;
mod packet;
mod reassembly;
mod tracker;

use std::io::{self, Read};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};

pub(crate) use packet::Segment;
pub(crate) use tracker::Tracker;

use crate::event::Report;
use crate::{Error, Place};
use packet::Link;

/// Each stays in memory to the end of its section.
const MOST_INTERFACES: usize = 1 << 16;
const MOST_INTERFACE_OCTETS: usize = 16 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Format {
    Pcap,
    PcapNg,
}

impl Format {
    pub(crate) fn of(head: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u32::from_be_bytes(*head.get(at..)?.first_chunk()?));
        let is = |at, magic: u32| word(at).is_some_and(|w| w == magic || w == magic.swap_bytes());
        if is(0, 0xa1b2_c3d4) || is(0, 0xa1b2_3c4d) {
            Some(Self::Pcap)
        } else {
            // The first word alone is also four line endings.
            (is(0, 0x0a0d_0d0a) && is(8, 0x1a2b_3c4d)).then_some(Self::PcapNg)
        }
    }
}

struct Capture<'a, 'r> {
    tracker: Tracker,
    report: &'a mut Report<'r>,
}

/// What the packets held is reported even if the file turns out to be damaged.
pub(crate) fn read(
    format: Format,
    input: impl Read,
    add_path: bool,
    report: &mut Report<'_>,
) -> Result<(), Error> {
    let mut capture = Capture { tracker: Tracker::new(add_path), report };
    let outcome = match format {
        Format::Pcap => capture.read_pcap(input),
        Format::PcapNg => capture.read_pcapng(input),
    };
    if !matches!(outcome, Err(Error::Output(_))) {
        capture.tracker.finish(capture.report)?;
    }
    outcome
}

impl Capture<'_, '_> {
    fn read_pcap(&mut self, input: impl Read) -> Result<(), Error> {
        let mut reader = PcapReader::new(input).map_err(|error| self.damaged(&error))?;
        let header = reader.header();
        // The upper bits describe the frame check sequence.
        let link = DataLink::from(u32::from(header.datalink) & 0xffff);
        let tick = match header.ts_resolution {
            PcapTsResolution::MicroSecond => Duration::from_micros(1),
            PcapTsResolution::NanoSecond => Duration::from_nanos(1),
        };
        // Raw, because some writers exceed the snapshot length that they declare.
        while let Some(packet) = reader.next_raw_packet() {
            let packet = packet.map_err(|error| self.damaged(&error))?;
            let time = Duration::from_secs(packet.ts_sec.into()) + tick * packet.ts_frac;
            self.packet(link, Some(time), &packet.data, packet.orig_len)?;
        }
        Ok(())
    }

    fn read_pcapng(&mut self, input: impl Read) -> Result<(), Error> {
        use pcap_file::pcapng::blocks as kind;
        let mut reader = PcapNgReader::new(input).map_err(|error| self.damaged(&error))?;
        let mut interface_octets = 0;
        // Raw, so that a flaw in a block that we do not need costs nothing.
        while let Some(block) = reader.next_raw_block() {
            let (block, state) = block.map_err(|error| self.damaged(&error))?;
            match block.type_ {
                kind::ENHANCED_PACKET_BLOCK | kind::SIMPLE_PACKET_BLOCK | kind::PACKET_BLOCK => {}
                kind::INTERFACE_DESCRIPTION_BLOCK => {
                    interface_octets += block.body.len();
                    if state.interfaces().len() > MOST_INTERFACES
                        || interface_octets > MOST_INTERFACE_OCTETS
                    {
                        return Err(Error::Format("it describes too many interfaces".to_owned()));
                    }
                    continue;
                }
                _ => continue,
            }
            let block = block.try_into_block(state).map_err(|error| self.damaged(&error))?;
            let (interface, time, frame, length) = match block {
                Block::EnhancedPacket(p) => {
                    (p.interface_id as usize, Some(p.timestamp), p.data, p.original_len)
                }
                Block::Packet(p) => {
                    (p.interface_id.into(), Some(p.timestamp), p.data, p.original_len)
                }
                Block::SimplePacket(p) => (0, None, p.data, p.original_len),
                _ => continue,
            };
            if let Some(interface) = state.interfaces().get(interface) {
                self.packet(interface.linktype, time, &frame, length)?;
            }
        }
        Ok(())
    }

    fn packet(
        &mut self,
        link: DataLink,
        time: Option<Duration>,
        frame: &[u8],
        length_on_wire: u32,
    ) -> Result<(), Error> {
        let summary = &mut self.report.summary;
        let snapped = (length_on_wire as usize).saturating_sub(frame.len());
        summary.packets += 1;
        summary.snapped += u64::from(snapped > 0);
        let Some(link) = Link::of(link) else {
            summary.unknown_link.get_or_insert(link.into());
            return Ok(());
        };
        let place = Place { packet: Some(summary.packets), time, ..Place::default() };
        match Segment::parse(link, frame, snapped) {
            Some(segment) => self.tracker.add(&segment, place, self.report),
            None => Ok(()),
        }
    }

    fn damaged(&self, error: &(dyn std::error::Error + 'static)) -> Error {
        let causes = || std::iter::successors(Some(error), |error| error.source());
        let place = match self.report.summary.packets {
            0 => "before its first packet".to_owned(),
            packets => format!("after packet {packets}"),
        };
        let ended = (causes().filter_map(|cause| cause.downcast_ref::<io::Error>()))
            .any(|cause| cause.kind() == io::ErrorKind::UnexpectedEof);
        Error::Format(if ended {
            format!("the capture is truncated {place}")
        } else {
            format!("the capture is damaged {place}: {}", causes().last().unwrap_or(error))
        })
    }
}

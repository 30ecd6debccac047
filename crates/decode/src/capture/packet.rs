//! From a frame to the TCP segment in it.

use std::net::SocketAddr;

use etherparse::{EtherType, IpNumber, LaxIpSlice, TcpSlice};
use pcap_file::DataLink;

const MPLS: EtherType = EtherType(0x8847);
const LONGEST_HEADERS: usize = 512;
const IPV6_HEADER_LENGTH: usize = 40;

#[derive(Clone, Copy)]
pub(super) enum Link {
    Ethernet,
    Ip,
    Cooked,
    CookedV2,
    Loopback,
}

impl Link {
    pub(super) fn of(link: DataLink) -> Option<Self> {
        Some(match link {
            DataLink::ETHERNET => Self::Ethernet,
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => Self::Ip,
            DataLink::LINUX_SLL => Self::Cooked,
            DataLink::LINUX_SLL2 => Self::CookedV2,
            DataLink::NULL | DataLink::LOOP => Self::Loopback,
            // Old writers put their platform's own number for raw IP in the file.
            _ if matches!(u32::from(link), 12 | 14) => Self::Ip,
            _ => return None,
        })
    }

    fn ip_packet(self, frame: &[u8]) -> Option<&[u8]> {
        let (type_at, header_length) = match self {
            Self::Ip => return Some(frame),
            // An address family, whose number and byte order depend on the platform.
            Self::Loopback => {
                let ([_, 0, 0, 0, packet @ ..] | [0, 0, 0, _, packet @ ..]) = frame else {
                    return None;
                };
                return Some(packet);
            }
            Self::Ethernet => (12, 14),
            Self::Cooked => (14, 16),
            Self::CookedV2 => (0, 20),
        };
        let (header, mut rest) = frame.split_at_checked(header_length)?;
        let mut kind = [header[type_at], header[type_at + 1]];
        loop {
            let (&[_, _, high, low], inner) = rest.split_first_chunk()?;
            match EtherType(u16::from_be_bytes(kind)) {
                EtherType::IPV4 | EtherType::IPV6 => return Some(rest),
                EtherType::VLAN_TAGGED_FRAME
                | EtherType::PROVIDER_BRIDGING
                | EtherType::VLAN_DOUBLE_TAGGED_FRAME => kind = [high, low],
                MPLS if high & 1 == 1 => return Some(inner),
                MPLS => {}
                _ => return None,
            }
            rest = inner;
        }
    }
}

pub(crate) struct Segment<'a> {
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
    pub(super) tcp: TcpSlice<'a>,
    /// The octets of payload that the capture left out.
    pub(super) snapped: usize,
}

impl<'a> Segment<'a> {
    /// `snapped` is how much of the frame is missing, as far as the capture says.
    pub(super) fn parse(link: Link, frame: &'a [u8], mut snapped: usize) -> Option<Self> {
        let mut packet = link.ip_packet(frame)?;
        loop {
            let (ip, None) = LaxIpSlice::from_slice(packet).ok()? else { return None };
            let length = match &ip {
                LaxIpSlice::Ipv4(ip) => usize::from(ip.header().total_len()),
                LaxIpSlice::Ipv6(ip) => match ip.header().payload_length() {
                    0 => 0,
                    length => IPV6_HEADER_LENGTH + usize::from(length),
                },
            };
            // With segmentation offload, the length is zero until the card fills it in.
            if length != 0 {
                snapped = length.saturating_sub(packet.len());
            }
            let payload = ip.payload();
            match payload.ip_number {
                _ if payload.fragmented => return None,
                // A session between customers, seen in an SRv6 core.
                IpNumber::IPV4 | IpNumber::IPV6 => packet = payload.payload,
                IpNumber::TCP => {
                    let tcp = TcpSlice::from_slice(payload.payload).ok()?;
                    let source = SocketAddr::new(ip.source_addr(), tcp.source_port());
                    let destination =
                        SocketAddr::new(ip.destination_addr(), tcp.destination_port());
                    return Some(Self { source, destination, tcp, snapped });
                }
                _ => return None,
            }
        }
    }

    /// For a frame from a hex dump, which does not name its link type.
    pub(crate) fn guess(frame: &'a [u8]) -> Option<Self> {
        [Link::Ethernet, Link::Ip, Link::Cooked, Link::CookedV2, Link::Loopback]
            .into_iter()
            .find_map(|link| Self::parse(link, frame, 0))
    }

    /// Whether `octets` hold a segment to its end. The cost does not grow with their length.
    pub(crate) fn fits_in(octets: &'a [u8]) -> bool {
        let (headers, rest) = octets.split_at(octets.len().min(LONGEST_HEADERS));
        Self::guess(headers).is_some_and(|segment| segment.snapped <= rest.len())
    }

    /// The sequence number of the payload, which comes after that of a SYN.
    pub(super) fn sequence(&self) -> u32 {
        self.tcp.sequence_number().wrapping_add(self.tcp.syn().into())
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.snapped == 0
    }
}

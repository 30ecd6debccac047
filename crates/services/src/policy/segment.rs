//! Segments as people write them, as BGP carries them, and as forwarding wants them.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddrV4};
use std::str::FromStr;

use sidway_fib::{Compression, Ipv4Tunnel, MOST_LABELS, Segment, StackEntry, Structure};
use sidway_wire::{Behavior, ParseError, PolicySegment, PolicySid, SidStructure};

use crate::Flavor;

/// The bits of a SID's block, node and function, written as `32/16/16`. They add up to 128 at most.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lengths {
    pub block: u8,
    pub node: u8,
    pub function: u8,
}

impl Lengths {
    pub fn csid(self) -> u8 {
        self.node.saturating_add(self.function)
    }

    pub fn total(self) -> u8 {
        self.block.saturating_add(self.csid()).min(128)
    }

    /// Whether the address has no argument.
    pub fn covers(self, address: Ipv6Addr) -> bool {
        address.to_bits().unbounded_shl(self.total().into()) == 0
    }

    /// A SID that has a flavour takes all the other bits as its argument (RFC 9800 §8).
    pub(crate) fn structure(self, has_flavor: bool) -> SidStructure {
        let Self { block, node, function } = self;
        let argument = if has_flavor { 128 - self.total() } else { 0 };
        SidStructure { block, node, function, argument, ..SidStructure::default() }
    }
}

impl FromStr for Lengths {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.split('/').map(str::parse).collect::<Result<Vec<u8>, _>>().as_deref() {
            Ok(&[block, node, function])
                if [block, node, function].map(u16::from).iter().sum::<u16>() <= 128 =>
            {
                Ok(Self { block, node, function })
            }
            _ => Err(ParseError::new(
                text,
                "the bits of block, node and function, as in \"32/16/16\"",
            )),
        }
    }
}

impl fmt::Display for Lengths {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.block, self.node, self.function)
    }
}

/// Written as `udp SOURCE DESTINATION` or `vxlan VNI SOURCE DESTINATION`, each end with its port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TunnelConfig(pub Ipv4Tunnel);

impl FromStr for TunnelConfig {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let tunnel = |vni, source: &str, destination: &str| {
            let end = |text: &str| text.parse::<SocketAddrV4>().ok();
            Some(Self(Ipv4Tunnel { source: end(source)?, destination: end(destination)?, vni }))
        };
        match text.to_ascii_lowercase().split_whitespace().collect::<Vec<_>>()[..] {
            ["udp", source, destination] => tunnel(None, source, destination),
            ["vxlan", vni, source, destination] if let Ok(vni @ ..=0xff_ffff) = vni.parse() => {
                tunnel(Some(vni), source, destination)
            }
            _ => None,
        }
        .ok_or_else(|| {
            ParseError::new(text, "\"udp\" or \"vxlan VNI\", and two IPv4 addresses with ports")
        })
    }
}

impl fmt::Display for TunnelConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Ipv4Tunnel { source, destination, vni } = self.0;
        match vni {
            None => write!(f, "udp {source} {destination}"),
            Some(vni) => write!(f, "vxlan {vni} {source} {destination}"),
        }
    }
}

/// One item of a policy's `segments`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum WrittenSegment {
    /// Written as `ADDRESS`, `ADDRESS LENGTHS` or `ADDRESS FLAVOR LENGTHS`.
    Sid {
        address: Ipv6Addr,
        form: Option<(Option<Compression>, Lengths)>,
    },
    /// Written as `mpls LABEL...`.
    Labels(Vec<u32>),
    Tunnel(TunnelConfig),
}

impl WrittenSegment {
    /// It needs the Generalized SRH.
    pub fn is_general(&self) -> bool {
        match self {
            Self::Sid { form, .. } => {
                form.and_then(|(flavor, _)| flavor).is_some_and(Compression::is_general)
            }
            _ => true,
        }
    }

    /// One for each entry that it takes in an SRH. A flavour alone does not say which behaviour has
    /// it, and a headend need not know, so it is signalled as End's.
    pub fn signaled(&self) -> Vec<PolicySegment> {
        let bare = |behavior| Some((behavior, SidStructure::default()));
        let (addresses, behavior) = match *self {
            Self::Labels(ref labels) => (StackEntry::pack(labels), bare(Behavior::MPLS_GSID)),
            Self::Tunnel(tunnel) => (vec![tunnel.0.pack()], bare(Behavior::IPV4_GSID)),
            Self::Sid { address, form } => {
                let behavior = form.map(|(flavor, lengths)| {
                    let behavior = match flavor {
                        None => Behavior::OPAQUE,
                        Some(Compression::Next) => Behavior::END_NEXT_CSID,
                        Some(Compression::Replace) => Behavior::END_REPLACE_CSID,
                        Some(Compression::General) => Behavior::END_GSID,
                        Some(Compression::GeneralEnd) => Behavior::END_EOC,
                    };
                    (behavior, lengths.structure(flavor.is_some()))
                });
                (vec![address], behavior)
            }
        };
        let segment =
            |address| PolicySegment::Sid { sid: PolicySid { address, behavior }, verify: false };
        addresses.into_iter().map(segment).collect()
    }
}

/// For showing. The lengths of a SID without a flavour are left out.
impl From<PolicySid> for WrittenSegment {
    fn from(PolicySid { address, behavior }: PolicySid) -> Self {
        match behavior {
            Some((Behavior::MPLS_GSID, _)) => {
                Self::Labels(StackEntry::unpack(address).map(StackEntry::label).collect())
            }
            Some((Behavior::IPV4_GSID, _)) if let Some(tunnel) = Ipv4Tunnel::unpack(address) => {
                Self::Tunnel(TunnelConfig(tunnel))
            }
            Some((behavior, SidStructure { block, node, function, .. })) => {
                let lengths = Lengths { block, node, function };
                Self::Sid {
                    address,
                    form: compression(behavior).map(|flavor| (Some(flavor), lengths)),
                }
            }
            None => Self::Sid { address, form: None },
        }
    }
}

impl FromStr for WrittenSegment {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let sid = |address: &str, form| {
            let address =
                address.parse().map_err(|_| ParseError::new(address, "an IPv6 address"))?;
            Ok(Self::Sid { address, form })
        };
        match text.to_ascii_lowercase().split_whitespace().collect::<Vec<_>>()[..] {
            ["udp" | "vxlan", ..] => text.parse().map(Self::Tunnel),
            ["mpls", ref labels @ ..] => {
                let label = |text: &&str| text.parse::<u32>().ok().filter(|label| label >> 20 == 0);
                let labels = labels.iter().map(label).collect::<Option<Vec<u32>>>();
                let labels = labels.filter(|labels| (1..=MOST_LABELS).contains(&labels.len()));
                labels
                    .map(Self::Labels)
                    .ok_or_else(|| ParseError::new(text, "\"mpls\" and 1 to 16 labels"))
            }
            [address] => sid(address, None),
            [address, lengths] => sid(address, Some((None, lengths.parse()?))),
            [address, flavor, lengths] if let Ok(Flavor::Compressing(flavor)) = flavor.parse() => {
                sid(address, Some((Some(flavor), lengths.parse()?)))
            }
            _ => Err(ParseError::new(text, "a segment, as in \"fcbb:bb00:2:: next-csid 32/16/0\"")),
        }
    }
}

impl fmt::Display for WrittenSegment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sid { address, form: None } => address.fmt(f),
            Self::Sid { address, form: Some((None, lengths)) } => write!(f, "{address} {lengths}"),
            Self::Sid { address, form: Some((Some(flavor), lengths)) } => {
                write!(f, "{address} {} {lengths}", flavor.name())
            }
            Self::Labels(labels) => {
                f.write_str("mpls")?;
                labels.iter().try_for_each(|label| write!(f, " {label}"))
            }
            Self::Tunnel(tunnel) => tunnel.fmt(f),
        }
    }
}

sidway_wire::serde_as_text!(Lengths, TunnelConfig, WrittenSegment);

fn compression(behavior: Behavior) -> Option<Compression> {
    match behavior {
        Behavior::END_GSID => Some(Compression::General),
        Behavior::END_EOC => Some(Compression::GeneralEnd),
        _ if behavior.has_replace_csid() => Some(Compression::Replace),
        _ => behavior.has_next_csid().then_some(Compression::Next),
    }
}

/// What a SID's signalling tells a headend.
pub(crate) fn structure(behavior: Behavior, signaled: SidStructure) -> Option<Structure> {
    let SidStructure { block: block_bits, node, function, argument: argument_bits, .. } = signaled;
    // A uSID service never shifts, and real senders give it no argument. It can end a container.
    let csid_bits = node.checked_add(function)?;
    let is_open = block_bits.checked_add(csid_bits)?.checked_add(argument_bits)? == 128;
    let compression = compression(behavior).filter(|_| is_open || !behavior.is_micro());
    Some(Structure { block_bits, csid_bits, argument_bits, compression })
}

pub fn forwarded(sid: PolicySid) -> Segment {
    let structure = sid.behavior.and_then(|(behavior, signaled)| structure(behavior, signaled));
    Segment { address: sid.address, structure }
}

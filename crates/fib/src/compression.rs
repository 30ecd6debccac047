//! From segments to the entries of an SRH (RFC 9800 §6, and §5.1 of the Generalized SRH draft).

use std::net::Ipv6Addr;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Compression {
    /// NEXT-CSID.
    Next,
    /// REPLACE-CSID.
    Replace,
    /// The Generalized SRH's compressible SID.
    General,
    /// The same with the EOC flavour, which ends a series.
    GeneralEnd,
}

impl Compression {
    pub const ALL: [Self; 4] = [Self::Next, Self::Replace, Self::General, Self::GeneralEnd];

    /// As a flavour in the configuration.
    pub fn name(self) -> &'static str {
        ["next-csid", "replace-csid", "gsid", "eoc"][self as usize]
    }

    /// It belongs to the Generalized SRH.
    pub fn is_general(self) -> bool {
        matches!(self, Self::General | Self::GeneralEnd)
    }

    /// Whether the flavour works with a block and a CSID of these lengths.
    pub fn fits(self, block_bits: u8, csid_bits: u8) -> bool {
        let total = u16::from(block_bits) + u16::from(csid_bits);
        block_bits > 0
            && match self {
                Self::Next => csid_bits > 0 && total < 128,
                // The index has three bits at most.
                Self::Replace => matches!(csid_bits, 16 | 32) && total <= 125,
                Self::General | Self::GeneralEnd => csid_bits == 32 && total <= 128,
            }
    }
}

/// What a headend knows of a SID's parts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Structure {
    pub block_bits: u8,
    /// Node and function.
    pub csid_bits: u8,
    pub argument_bits: u8,
    pub compression: Option<Compression>,
}

impl Structure {
    /// §6.1.
    fn is_valid(&self) -> bool {
        let parts = [self.block_bits, self.csid_bits, self.argument_bits];
        let total: u16 = parts.into_iter().map(u16::from).sum();
        match self.compression {
            Some(flavor) => total == 128 && flavor.fits(self.block_bits, self.csid_bits),
            None => total <= 128 && self.block_bits > 0 && self.csid_bits > 0,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Segment {
    /// A SID, or an entry of a Generalized SRH that holds labels or a tunnel.
    pub address: Ipv6Addr,
    pub structure: Option<Structure>,
}

impl From<Ipv6Addr> for Segment {
    fn from(address: Ipv6Addr) -> Self {
        Self { address, structure: None }
    }
}

/// A SID that takes its successor from a packed entry, into which that one does not fit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stranded(pub Ipv6Addr);

/// A SID with a valid structure, taken apart.
#[derive(Clone, Copy)]
struct Parts {
    structure: Structure,
    block: u128,
    /// All after the block, from the most significant bit on.
    rest: u128,
}

impl Parts {
    fn of(segment: &Segment) -> Option<Self> {
        let structure = segment.structure.filter(Structure::is_valid)?;
        let (bits, block_bits) = (segment.address.to_bits(), structure.block_bits);
        Some(Self { structure, block: bits >> (128 - block_bits), rest: bits << block_bits })
    }

    fn ends_within(self, bits: u8) -> bool {
        self.rest != 0 && self.rest.unbounded_shl(bits.into()) == 0
    }

    /// A SID that has an argument already is no part of a series.
    fn flavor(self) -> Option<Compression> {
        self.structure.compression.filter(|_| self.ends_within(self.structure.csid_bits))
    }

    fn shares_block(self, other: Self) -> bool {
        (self.block, self.structure.block_bits) == (other.block, other.structure.block_bits)
    }

    /// ComCheck of §6.2.
    fn is_like(self, other: Self) -> bool {
        let lengths = |parts: Self| (parts.structure.csid_bits, parts.structure.argument_bits);
        self.shares_block(other)
            && lengths(self) == lengths(other)
            && other.ends_within(other.structure.csid_bits)
    }
}

/// Gives `push` the entries for a path, in the order of visiting. They are never more than its
/// segments.
pub fn compress(mut path: &[Segment], mut push: impl FnMut(Ipv6Addr)) -> Result<(), Stranded> {
    while let [first, rest @ ..] = path {
        let packed = match Parts::of(first).and_then(|parts| Some((parts, parts.flavor()?))) {
            Some((parts, Compression::Next)) => {
                let (container, packed) = fill_container(first.address, parts, rest);
                push(container);
                packed
            }
            Some((parts, flavor @ (Compression::Replace | Compression::General))) => {
                let packed = series_length(parts, flavor, rest)
                    .map_err(|stranded| Stranded(path[stranded].address))?;
                push(first.address);
                let bits = parts.structure.csid_bits;
                rest[..packed].chunks(usize::from(128 / bits)).for_each(|csids| push(pack(csids)));
                packed
            }
            _ => {
                push(first.address);
                0
            }
        };
        path = &rest[packed..];
    }
    Ok(())
}

/// A NEXT-CSID container, and how many of `rest` are in it.
fn fill_container(address: Ipv6Addr, first: Parts, rest: &[Segment]) -> (Ipv6Addr, usize) {
    let (mut container, mut packed) = (address.to_bits(), 0);
    let mut used = first.structure.block_bits + first.structure.csid_bits;
    for next in rest.iter().map_while(Parts::of) {
        let goes_on = next.flavor() == Some(Compression::Next);
        let Structure { csid_bits, argument_bits, .. } = next.structure;
        let bits = if goes_on { csid_bits } else { csid_bits + argument_bits };
        if !first.shares_block(next) || bits > 128 - used || !next.ends_within(bits) {
            break;
        }
        (container, used, packed) = (container | next.rest >> used, used + bits, packed + 1);
        if !goes_on {
            break;
        }
    }
    (container.into(), packed)
}

/// How many of `rest` follow `first` in packed entries; or the place, counted from `first`, of the
/// SID that is stranded.
fn series_length(first: Parts, flavor: Compression, rest: &[Segment]) -> Result<usize, usize> {
    let ending = (flavor == Compression::General).then_some(Compression::GeneralEnd);
    let alike = rest.iter().map_while(|next| Parts::of(next).filter(|next| first.is_like(*next)));
    let mut flavors = alike.map(|next| next.structure.compression);
    let length = flavors.clone().take_while(|next| *next == Some(flavor)).count();
    let fills_entries = length % usize::from(128 / first.structure.csid_bits) == 0;
    match flavor {
        _ if flavors.nth(length) == Some(ending) => Ok(length + 1),
        Compression::Replace if length == rest.len() || !fills_entries => Ok(length),
        // Only an empty position leads on to a whole SID (§6.4). Two series each leave one.
        Compression::Replace if length > 0 => Ok(1),
        _ => Err(length),
    }
}

/// The first goes into the least significant position.
fn pack(segments: &[Segment]) -> Ipv6Addr {
    let csids = segments.iter().rev().filter_map(Parts::of);
    let add = |entry: u128, parts: Parts| {
        let bits = parts.structure.csid_bits;
        entry << bits | parts.rest >> (128 - bits)
    };
    csids.fold(0, add).into()
}

//! The things that a rule matches on, as they are written.

use std::fmt;
use std::str::FromStr;

use ipnet::IpNet;
use sidway_wire::{AsPath, Asn, Attributes, Community, LargeCommunity, ParseError};

/// `10.0.0.0/8` alone, or with `ge 16`, `le 24` or both: the prefixes within it of those lengths.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PrefixRange {
    within: IpNet,
    shortest: u8,
    longest: u8,
}

impl PrefixRange {
    pub(super) fn matches(self, prefix: IpNet) -> bool {
        self.within.contains(&prefix)
            && (self.shortest..=self.longest).contains(&prefix.prefix_len())
    }

    fn parse(text: &str) -> Option<Self> {
        let words: Vec<_> = text.split_whitespace().collect();
        let within: IpNet = words.first()?.parse().ok()?;
        let (length, max) = (within.prefix_len(), within.max_prefix_len());
        let (shortest, longest) = match words[1..] {
            [] => (length, length),
            ["ge", low] => (low.parse().ok()?, max),
            ["le", high] => (length, high.parse().ok()?),
            ["ge", low, "le", high] | ["le", high, "ge", low] => {
                (low.parse().ok()?, high.parse().ok()?)
            }
            _ => return None,
        };
        ([length, shortest, longest, max].is_sorted() && within == within.trunc()).then_some(Self {
            within,
            shortest,
            longest,
        })
    }
}

impl FromStr for PrefixRange {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Self::parse(&text.to_ascii_lowercase())
            .ok_or_else(|| ParseError::new(text, "a prefix with a possible range of lengths"))
    }
}

impl fmt::Display for PrefixRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.within.fmt(f)?;
        let length = self.within.prefix_len();
        if self.shortest > length {
            write!(f, " ge {}", self.shortest)?;
        }
        if self.longest > length {
            write!(f, " le {}", self.longest)?;
        }
        Ok(())
    }
}

/// A whole AS path, in which `?` stands for one AS and `*` for any number of them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AsPathPattern(Vec<Token>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Token {
    Exactly(Asn),
    One,
    Any,
}

impl AsPathPattern {
    /// Tracks every prefix of the pattern at once, so that no path can make it backtrack.
    pub(super) fn matches(&self, path: &AsPath) -> bool {
        let mut matched = vec![true; self.0.len() + 1];
        for (index, token) in self.0.iter().enumerate() {
            matched[index + 1] = matched[index] && *token == Token::Any;
        }
        for asn in path.members() {
            let mut before = std::mem::replace(&mut matched[0], false);
            for (index, token) in self.0.iter().enumerate() {
                let now = match *token {
                    Token::Any => matched[index] || matched[index + 1],
                    Token::One => before,
                    Token::Exactly(wanted) => before && wanted == asn,
                };
                before = std::mem::replace(&mut matched[index + 1], now);
            }
        }
        matched[self.0.len()]
    }
}

impl FromStr for AsPathPattern {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let token = |word: &str| match word {
            "*" => Ok(Token::Any),
            "?" => Ok(Token::One),
            _ => word.parse().map(Token::Exactly),
        };
        (text.split_whitespace().map(token).collect::<Result<_, _>>().map(Self))
            .map_err(|_| ParseError::new(text, "an AS path pattern"))
    }
}

impl fmt::Display for AsPathPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = |token: &Token| match token {
            Token::Exactly(asn) => asn.to_string(),
            Token::One => "?".to_owned(),
            Token::Any => "*".to_owned(),
        };
        f.write_str(&self.0.iter().map(word).collect::<Vec<_>>().join(" "))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AnyCommunity {
    Standard(Community),
    Large(LargeCommunity),
}

impl AnyCommunity {
    pub(super) fn is_on(self, attributes: &Attributes) -> bool {
        match self {
            Self::Standard(community) => attributes.communities.contains(&community),
            Self::Large(community) => attributes.large_communities.contains(&community),
        }
    }

    pub(super) fn add_to(self, attributes: &mut Attributes) {
        match self {
            _ if self.is_on(attributes) => {}
            Self::Standard(community) => attributes.communities.push(community),
            Self::Large(community) => attributes.large_communities.push(community),
        }
    }

    pub(super) fn remove_from(self, attributes: &mut Attributes) {
        match self {
            Self::Standard(community) => attributes.communities.retain(|c| *c != community),
            Self::Large(community) => attributes.large_communities.retain(|c| *c != community),
        }
    }
}

impl FromStr for AnyCommunity {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text.parse().map(Self::Large).or_else(|_| text.parse().map(Self::Standard))
    }
}

impl fmt::Display for AnyCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Standard(community) => community.fmt(f),
            Self::Large(community) => community.fmt(f),
        }
    }
}

sidway_wire::serde_as_text!(PrefixRange, AsPathPattern, AnyCommunity);

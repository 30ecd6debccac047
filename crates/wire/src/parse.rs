//! Parsers shared by all messages. Callers know the context, so they name the error.

use std::net::{Ipv4Addr, Ipv6Addr};

use nom::Parser;
use nom::combinator::all_consuming;

pub(crate) type Parsed<'a, T> = nom::IResult<&'a [u8], T, ()>;

pub(crate) const INVALID: nom::Err<()> = nom::Err::Error(());

pub(crate) fn octets<const N: usize>(input: &[u8]) -> Parsed<'_, [u8; N]> {
    let (head, rest) = input.split_first_chunk().ok_or(INVALID)?;
    Ok((rest, *head))
}

pub(crate) fn ipv4(input: &[u8]) -> Parsed<'_, Ipv4Addr> {
    octets::<4>.map(Ipv4Addr::from).parse(input)
}

pub(crate) fn ipv6(input: &[u8]) -> Parsed<'_, Ipv6Addr> {
    octets::<16>.map(Ipv6Addr::from).parse(input)
}

/// Runs a parser that must use up its input.
pub(crate) fn whole<'a, P>(input: &'a [u8], parser: P) -> Option<P::Output>
where
    P: Parser<&'a [u8], Error = ()>,
{
    all_consuming(parser).parse_complete(input).ok().map(|(_, value)| value)
}

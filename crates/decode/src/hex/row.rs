//! One row of a hex dump: an offset, groups of digits, and perhaps the same octets as ASCII.
//!
//! The ASCII column can look like hex, and a paste may have squeezed the gap before it. So the
//! column is found by what it says, and by the gap only when someone has edited the row.

use super::plain::{is_digits, not_hex, octets_of};

/// Tools that print single octets leave a wider gap after this many.
const HALF_ROW: usize = 8;
/// The widest that xxd prints.
const WIDEST_ROW: usize = 256;

pub(super) struct Row<'a> {
    pub(super) offset: u64,
    /// As Follow TCP Stream writes it: eight digits and no colon.
    follow_style: bool,
    colon: bool,
    indented: bool,
    rest: &'a str,
}

struct Group<'a> {
    /// The width of the gap before it.
    gap: usize,
    text: &'a str,
    after: &'a str,
}

impl<'a> Row<'a> {
    /// Any line that starts with what could be an offset.
    pub(super) fn find(line: &'a str) -> Option<Self> {
        let Group { gap, text, after } = groups(line).next()?;
        let (text, colon) = text.strip_suffix(':').map_or((text, false), |text| (text, true));
        let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
        let offset = u64::from_str_radix(digits, 16).ok().filter(|_| is_digits(digits))?;
        let follow_style = digits.len() == 8 && !colon;
        let row = Self { offset, follow_style, colon, indented: gap > 0, rest: after };
        (4..=8).contains(&digits.len()).then_some(row)
    }

    pub(super) fn is_second_side(&self) -> bool {
        self.follow_style && self.indented
    }

    /// Without a colon, only single octets tell an offset from the first group of plain hex.
    pub(super) fn starts_with_hex(&self) -> bool {
        let first = groups(self.rest).next();
        first.is_some_and(|first| first.is_hex() && (self.colon || first.text.len() == 2))
    }

    /// Whether this cannot be plain hex, given the offset of the next row.
    pub(super) fn is_surely_one(&self, next: Option<u64>) -> bool {
        let leads_to_next = || {
            let length = self.before_gap().map_or(0, |octets| octets.len());
            length >= HALF_ROW && next == Some(self.offset + length as u64)
        };
        self.starts_with_hex() && (self.colon || self.surely_has_ascii() || leads_to_next())
    }

    pub(super) fn surely_has_ascii(&self) -> bool {
        self.before_ascii().is_some_and(|(_, column)| !groups(column).all(|group| group.is_hex()))
    }

    pub(super) fn octets(&self, has_ascii: bool) -> Result<Vec<u8>, String> {
        match has_ascii.then(|| self.before_ascii()).flatten() {
            Some((octets, _)) => Ok(octets),
            None => self.before_gap(),
        }
    }

    /// The octets that the rest of the row spells out, and that rest.
    fn before_ascii(&self) -> Option<(Vec<u8>, &'a str)> {
        let (mut octets, mut found) = (Vec::new(), None);
        for group in groups(self.rest).take_while(Group::is_hex).take(WIDEST_ROW) {
            octets.extend(octets_of(group.text));
            let column = group.after.trim();
            let framed = column.strip_prefix(['|', '>']).and_then(|c| c.strip_suffix(['|', '<']));
            if spells(column, &octets) || framed.is_some_and(|column| spells(column, &octets)) {
                found = Some((octets.len(), column));
            }
        }
        let (length, column) = found?;
        octets.truncate(length);
        Some((octets, column))
    }

    fn before_gap(&self) -> Result<Vec<u8>, String> {
        let mut octets = Vec::new();
        for (index, group) in groups(self.rest).enumerate() {
            let halfway = index == HALF_ROW && octets.len() == HALF_ROW && group.text.len() == 2;
            let apart = index > 0 && group.gap > if halfway { 2 } else { 1 };
            let full = index > 0 && octets.len().is_multiple_of(2 * HALF_ROW);
            if apart || group.text.starts_with('|') || full && !group.is_hex() {
                break;
            }
            if !group.is_hex() {
                return Err(not_hex(group.text));
            }
            octets.extend(octets_of(group.text));
        }
        Ok(octets)
    }
}

impl Group<'_> {
    fn is_hex(&self) -> bool {
        is_digits(self.text) && self.text.len().is_multiple_of(2)
    }
}

fn groups(mut rest: &str) -> impl Iterator<Item = Group<'_>> {
    std::iter::from_fn(move || {
        let start = rest.trim_start();
        let gap = rest[..rest.len() - start.len()].chars().map(|c| if c == '\t' { 8 } else { 1 });
        let (text, after) = start.split_at(start.find(char::is_whitespace).unwrap_or(start.len()));
        rest = after;
        (!text.is_empty()).then(|| Group { gap: gap.sum(), text, after })
    })
}

/// Whether `column` shows `octets` as ASCII. Tools differ on spaces, so those count for nothing.
fn spells(column: &str, octets: &[u8]) -> bool {
    let shown = || column.chars().filter(|letter| !letter.is_whitespace());
    let expected = |space: Option<char>| {
        octets.iter().filter_map(move |octet| match octet {
            b' ' => space,
            _ if octet.is_ascii_graphic() => Some(char::from(*octet)),
            _ => Some('.'),
        })
    };
    let shown = || shown().map(|letter| if letter == '·' { '.' } else { letter });
    shown().eq(expected(None)) || shown().eq(expected(Some('.')))
}

//! Text as it comes from files, and as it is safe to show.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

const LARGEST_FILE: u64 = 64 << 20;

pub(super) fn read(path: &Path) -> Result<String, String> {
    let mut octets = Vec::new();
    let file = std::fs::File::open(path);
    file.and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut octets))
        .map_err(|error| error.to_string())?;
    if octets.len() as u64 > LARGEST_FILE {
        return Err(format!("it is larger than {} MiB", LARGEST_FILE >> 20));
    }
    decode_text(&octets)
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and any of the three line endings.
pub fn decode_text(octets: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| match octets.as_chunks() {
        (pairs, []) => {
            String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok()
        }
        _ => None,
    };
    let broken = || "it looks like UTF-16, but is not: save it as UTF-8".to_owned();
    let text = match octets {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("it is UTF-32: save it as UTF-8".to_owned());
        }
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(u16::from_le_bytes).ok_or_else(broken)?,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(u16::from_be_bytes).ok_or_else(broken)?,
        _ => str::from_utf8(octets).map(str::to_owned).map_err(|error| {
            let line =
                1 + octets[..error.valid_up_to()].iter().filter(|octet| **octet == b'\n').count();
            format!("line {line} is not UTF-8: save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Escapes whatever a terminal would act on, or that would reorder the text around it.
pub fn printable(text: &str) -> String {
    let acts =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        if acts(letter) { shown.extend(letter.escape_default()) } else { shown.push(letter) }
    }
    shown
}

/// Blanks passwords, even under a misspelt key, since errors end up in logs. Offsets stay.
pub(super) fn without_passwords(text: &str) -> Cow<'_, str> {
    let secret_at = |line: &str| {
        line.match_indices('=').map(|(at, _)| at + 1).find(|at| {
            let key = line[..at - 1].rsplit(|c: char| !c.is_alphanumeric()).find(|w| !w.is_empty());
            key.is_some_and(|key| key != "passive" && super::nearest(key, &["password"]).is_some())
        })
    };
    if !text.lines().any(|line| secret_at(line).is_some()) {
        return text.into();
    }
    let blank = |line: &str| match secret_at(line) {
        Some(at) => format!("{}{}", &line[..at], "*".repeat(line.len() - at)),
        None => line.to_owned(),
    };
    text.split('\n').map(blank).collect::<Vec<_>>().join("\n").into()
}

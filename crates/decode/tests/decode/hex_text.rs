//! Hex as people paste it.

use crate::build::*;
use crate::{assert_one, decode};

fn groups(octets: &[u8], size: usize) -> String {
    octets.chunks(size).map(hex::encode).collect::<Vec<_>>().join(" ")
}

fn ascii(octets: &[u8]) -> String {
    octets.iter().map(|o| if matches!(o, b' '..=b'~') { char::from(*o) } else { '.' }).collect()
}

fn halves(row: &[u8], part: fn(&[u8]) -> String, gap: &str) -> String {
    row.chunks(8).map(part).collect::<Vec<_>>().join(gap)
}

/// How a tool writes the row at some offset.
type Style = fn(usize, &[u8]) -> String;

pub(crate) const XXD: Style = |at, row| format!("{at:08x}: {:39}  {}", groups(row, 2), ascii(row));
const TCPDUMP: Style = |at, row| format!("\t{at:#06x}:  {}", groups(row, 2));
pub(crate) const TCPDUMP_ASCII: Style =
    |at, row| format!("\t{at:#06x}:  {:39}  {}", groups(row, 2), ascii(row).replace(' ', "."));
const WIRESHARK: Style = |at, row| format!("{at:04x}   {:47}   {}", groups(row, 1), ascii(row));
const WIRESHARK_BARE: Style = |at, row| format!("{at:04x}   {}", groups(row, 1));
pub(crate) const HEXDUMP: Style =
    |at, row| format!("{at:08x}  {:48}  |{}|", halves(row, |o| groups(o, 1), "  "), ascii(row));
const FOLLOW: Style = |at, row| {
    format!("{at:08X}  {:48}  {}", halves(row, |o| groups(o, 1), "  "), halves(row, ascii, " "))
};

pub(crate) fn dump(style: Style, octets: &[u8]) -> String {
    octets.chunks(16).enumerate().map(|(index, row)| style(16 * index, row) + "\n").collect()
}

#[test]
fn plain_hex_takes_any_separators() {
    let input = stream(2);
    let each = |spell: fn(&u8) -> String| input.iter().map(spell).collect::<String>();
    let digits = hex::encode(&input);
    let wrapped = digits.as_bytes().chunks(75).map(String::from_utf8_lossy).collect::<Vec<_>>();
    let texts = [
        digits.to_uppercase(),
        format!("0x{digits}"),
        wrapped.join("\n"),
        groups(&input, 2),
        groups(&input, 1).replace(' ', ":"),
        groups(&input, 1).replace(' ', "\u{a0}"),
        each(|octet| format!("{octet:02X}-")),
        each(|octet| format!("{octet:#04x}")),
        each(|octet| format!("\x1b[1;31m{octet:02x}\x1b[0m")),
        format!("b'{}'", each(|octet| format!("\\x{octet:02x}"))),
        format!("char peer0_0[] = {{ /* Packet 4 */\n{}}};", each(|octet| format!("{octet:#x}, "))),
        format!("# two updates\n```\n{} // first\n\n{}\n```", &digits[..94], &digits[94..]),
        // One field to a line: what starts a line is not an offset.
        format!("{}\n002f 02\n0000 00 14 40 01 01 00 40 02 06\n{}", &digits[..32], &digits[60..]),
    ];
    for text in texts {
        assert_eq!(decode(&text).clean().numbers(), [0, 1], "{text}");
    }
}

#[test]
fn an_ascii_column_is_never_read_as_hex() {
    for length in 1..40 {
        let words = &"ab cd 12 ef 34 de ad be ef cafe 0123456789"[..length];
        let shutdown = message(3, &[&[6, 2, length as u8], words.as_bytes()].concat());
        for style in [XXD, TCPDUMP, TCPDUMP_ASCII, WIRESHARK, WIRESHARK_BARE, HEXDUMP, FOLLOW] {
            let text = dump(style, &shutdown);
            let squeezed = text.split(' ').filter(|part| !part.is_empty()).collect::<Vec<_>>();
            for text in [&text, &squeezed.join(" ")] {
                let outcome = decode(text);
                assert_eq!(outcome.broken, [""; 0], "{text}");
                assert_eq!(outcome.json[0]["notification"]["message"], words, "{text}");
            }
        }
    }
}

#[test]
fn a_row_may_be_edited_without_its_ascii() {
    let text = dump(WIRESHARK, &numbered(1)).replace("0a 00 01", "0a 00 41");
    assert_eq!(decode(text).clean().numbers(), [0x41]);
}

#[test]
fn dumps_of_packets_are_reassembled() {
    let packets = [BGP.data(0, &stream(2)[..60]), BGP.data(60, &stream(2)[60..])];
    let summary =
        "12:00:00.000001 IP 192.0.2.1.40000 > 192.0.2.2.179: Flags [P.], length 60: BGP\n";
    let arp = ethernet("0806", &[1; 28]);
    let frames = [ethernet("0800", &packets[0]), arp, ethernet("0800", &packets[1])];
    for style in [TCPDUMP, TCPDUMP_ASCII, WIRESHARK, WIRESHARK_BARE] {
        for frames in [&packets[..], &frames] {
            let text: String =
                frames.iter().map(|f| summary.to_owned() + &dump(style, f)).collect();
            let outcome = decode(&text).clean();
            assert_eq!(outcome.numbers(), [0, 1], "{text}");
            assert_eq!(outcome.json[1]["to"], "192.0.2.2:179");
        }
    }
    let streams = packets.each_ref().map(|packet| hex::encode(ethernet("0800", packet)));
    assert_eq!(decode(streams.join("\n")).clean().numbers(), [0, 1]);

    let [first, second] = packets.each_ref().map(|packet| dump(WIRESHARK, packet));
    let again = dump(WIRESHARK, &numbered(1));
    let text = format!("{first}\nFrame (74 bytes):\n{second}Reassembled TCP (47 bytes):\n{again}");
    assert_eq!(decode(text).clean().numbers(), [0, 1]);
    assert_eq!(decode(dump(XXD, &pcap(RAW_IP, &packets))).clean().numbers(), [0, 1]);
}

#[test]
fn follow_tcp_stream_keeps_its_sides_apart() {
    let (ours, theirs) = (dump(FOLLOW, &numbered(0)), dump(FOLLOW, &numbered(1)));
    let heading = "=====\nFollow: tcp,hex\nFilter: tcp.stream eq 0\nNode 0: 192.0.2.1:179\n";
    for indent in ["    ", "\t"] {
        let rows = ours.lines().zip(theirs.lines()).map(|(a, b)| format!("{a}\n{indent}{b}\n"));
        let text = heading.to_owned() + &rows.collect::<String>();
        assert_eq!(decode(text).clean().numbers(), [0, 1]);
    }
    let [ours, theirs] = [0, 1].map(|number| hex::encode(numbered(number)));
    let raw = format!("{heading}{}\n\t{theirs}\n{}\n=====\n", &ours[..50], &ours[50..]);
    assert_eq!(decode(raw).clean().numbers(), [1, 0]);
}

#[test]
fn a_star_repeats_its_row() {
    let notification = message(3, &[[6, 0].as_slice(), &[0; 75]].concat());
    let rows: Vec<_> = dump(HEXDUMP, &notification).lines().map(str::to_owned).collect();
    let outcome = decode(format!("{}\n*\n00000060\n", rows[..3].join("\n"))).clean();
    assert_eq!(outcome.json[0]["length"], 96);
    let endless = format!("{}\n*\nfffffff0\n", rows[..3].join("\n"));
    assert!(decode(endless).error.unwrap().contains("over 64 MiB"));
}

#[test]
fn bad_hex_has_its_line_and_cause() {
    let (good, rows) = (hex::encode(keepalive()), dump(XXD, &numbered(1)));
    let without_a_row = rows.lines().step_by(2).collect::<Vec<_>>().join("\n");
    let cases = [
        (format!("{good}\nff fg 00"), "line 2: 'g' in \"fg\" is not a hex digit"),
        (format!("{good}\n\nff f 00"), "line 3: \"f\" has an odd number of hex digits"),
        (format!("{good}0\n{good}0"), "line 1: the number of hex digits is odd"),
        ("b'\\xff\\x00ab'".to_owned(), "line 1: \\x takes two digits"),
        ("0000000 ffff ffff".to_owned(), "use `hexdump -C`"),
        (rows.replace("0014", "0O14").replace("1440", "1O40"), "line 2: 'O' in"),
        (without_a_row, "line 2: the dump goes on at offset 0x20, but 0x10 is due"),
    ];
    for (text, cause) in cases {
        let error = decode(&text).error.unwrap_or_default();
        assert!(error.contains(cause), "{error:?} for\n{text}");
    }
}

#[test]
fn a_broken_message_has_its_line() {
    let lines = [numbered(0), numbered(9)[..40].to_vec(), numbered(1)].map(hex::encode);
    let outcome = decode(lines.join("\n"));
    assert_one(&outcome.broken, "line 2, offset 47: the UPDATE is cut short");
    assert_eq!((outcome.numbers(), &outcome.json[1]["line"]), (vec![0, 1], &3.into()));
}

//! Messages, packets and capture files, written out octet by octet.

pub(crate) const SYN: u8 = 0x02;
pub(crate) const FIN: u8 = 0x11;
pub(crate) const ACK: u8 = 0x10;
pub(crate) const RAW_IP: u32 = 101;
/// The length of a message from [`numbered`].
pub(crate) const LENGTH: usize = 47;

/// ORIGIN, and an AS_PATH of 65001.
pub(crate) const MANDATORY: &str = "40010100 400206 0201 0000fde9";

pub(crate) fn octets(digits: &str) -> Vec<u8> {
    hex::decode(digits.replace(' ', "")).unwrap()
}

pub(crate) fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

pub(crate) fn keepalive() -> Vec<u8> {
    message(4, &[])
}

pub(crate) fn open(capabilities: &str) -> Vec<u8> {
    let listed = octets(capabilities);
    let length = listed.len() as u8;
    message(1, &[octets("04 fde9 005a c0000201"), vec![length + 2, 2, length], listed].concat())
}

pub(crate) fn update(attributes: &str, nlri: &str) -> Vec<u8> {
    let attributes = octets(attributes);
    let length = (attributes.len() as u32).to_be_bytes();
    message(2, &[&length[..], &attributes, &octets(nlri)].concat())
}

pub(crate) fn ipv4_update(nlri: &str) -> Vec<u8> {
    update(&format!("{MANDATORY} 400304 c0000201"), nlri)
}

/// An UPDATE for 10.0.`number`.0/24.
pub(crate) fn numbered(number: u8) -> Vec<u8> {
    ipv4_update(&format!("18 0a00{number:02x}"))
}

pub(crate) fn stream(messages: u8) -> Vec<u8> {
    (0..messages).flat_map(numbered).collect()
}

/// A Prefix-SID attribute with fc00:0:1:: as End.DT4, and the six octets of its structure.
pub(crate) fn prefix_sid(structure: &str) -> String {
    format!(
        "c02825 050022 00 01001e 00 fc000000000100000000000000000000 00 0013 00 010006 {structure}"
    )
}

/// An UPDATE for 198.51.100.0/24 with RD 65000:1 and label e00601.
pub(crate) fn vpn_update(more_attributes: &str) -> Vec<u8> {
    let next_hop = "18 0000000000000000 20010db8000000000000000000000001";
    let reach = format!("800e2c 000180 {next_hop} 00 70 e00601 0000fde800000001 c63364");
    update(&format!("{MANDATORY} {reach} {more_attributes}"), "")
}

/// One direction of a connection.
#[derive(Clone, Copy)]
pub(crate) struct Flow {
    pub(crate) hosts: [u8; 2],
    pub(crate) ports: [u16; 2],
    pub(crate) acknowledged: u32,
}

pub(crate) const BGP: Flow = Flow { hosts: [1, 2], ports: [40000, 179], acknowledged: 0 };
pub(crate) const HIGH_PORT: Flow = Flow { ports: [40000, 1790], ..BGP };

impl Flow {
    pub(crate) fn back(self) -> Self {
        let Self { hosts: [a, b], ports: [c, d], .. } = self;
        Self { hosts: [b, a], ports: [d, c], acknowledged: 0 }
    }

    pub(crate) fn tcp(self, flags: u8, sequence: u32, payload: &[u8]) -> Vec<u8> {
        let numbers = [sequence, self.acknowledged].map(u32::to_be_bytes).concat();
        let rest = [0x50, flags, 0xff, 0xff, 0, 0, 0, 0];
        [&self.ports.map(u16::to_be_bytes).concat()[..], &numbers, &rest, payload].concat()
    }

    pub(crate) fn packet(self, flags: u8, sequence: u32, payload: &[u8]) -> Vec<u8> {
        let tcp = self.tcp(flags, sequence, payload);
        let ([from, to], length) = (self.hosts, 20 + tcp.len());
        let header =
            format!("4500 {length:04x} 0000 4000 4006 0000 c00002{from:02x} c00002{to:02x}");
        [octets(&header), tcp].concat()
    }

    pub(crate) fn data(self, sequence: u32, payload: &[u8]) -> Vec<u8> {
        self.packet(ACK, sequence, payload)
    }
}

pub(crate) fn ipv6(next_header: u8, payload: &[u8]) -> Vec<u8> {
    let address = "20010db80000000000000000000000";
    let header =
        format!("60000000 {:04x} {next_header:02x} 40 {address}01 {address}02", payload.len());
    [&octets(&header), payload].concat()
}

pub(crate) fn ethernet(kind: &str, payload: &[u8]) -> Vec<u8> {
    [&octets(&format!("020000000002 020000000001 {kind}")), payload].concat()
}

/// A file with one packet a second, each at fraction 5.
pub(crate) fn pcap_as(
    word: fn(u32) -> [u8; 4],
    magic: u32,
    link: u32,
    frames: &[Vec<u8>],
) -> Vec<u8> {
    let version = if word(1)[0] == 1 { 0x0004_0002 } else { 0x0002_0004 };
    let mut file = [magic, version, 0, 0, 65535, link].map(word).concat();
    for (frame, second) in frames.iter().zip(1_709_251_199..) {
        file.extend([second, 5, frame.len() as u32, frame.len() as u32].map(word).concat());
        file.extend(frame);
    }
    file
}

pub(crate) fn pcap(link: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    pcap_as(u32::to_le_bytes, 0xa1b2_c3d4, link, frames)
}

/// A pcapng section whose packets each name their interface.
pub(crate) fn pcapng(big_endian: bool, links: &[u16], packets: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let word = if big_endian { u32::to_be_bytes } else { u32::to_le_bytes };
    let first_half = |half: u16| u32::from(half) << if big_endian { 16 } else { 0 };
    let block = |kind: u32, words: &[u32], data: &[u8]| {
        let mut body: Vec<u8> = words.iter().flat_map(|w| word(*w)).chain(data.to_vec()).collect();
        body.resize(body.len().next_multiple_of(4), 0);
        let length = word(12 + body.len() as u32);
        [&word(kind)[..], &length, &body, &length].concat()
    };
    let mut file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, first_half(1), !0, !0], &[]);
    file.extend(links.iter().flat_map(|link| block(1, &[first_half(*link), 0], &[])));
    file.extend(block(0x0bad_cafe, &[7], &[]));
    for (interface, frame) in packets {
        let length = frame.len() as u32;
        file.extend(block(6, &[*interface, 0, 1_500_000, length, length], frame));
    }
    file
}

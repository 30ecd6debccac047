//! EVPN against literal octets.

mod communities;
mod nlri;
mod sids;

use sidway_wire::*;

const RD: &str = "0000fde800000001";
const ESI: &str = "00112233445566778899";
const PE: &str = "20010db8000000000000000000000002";
const MANDATORY: &str = "400101 00  400200";

fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// The value after one octet of length.
fn sized(head: &str, value: &str) -> String {
    format!("{head} {:02x} {value}", octets(value).len())
}

fn message(attributes: &str) -> Vec<u8> {
    let length = octets(attributes).len();
    octets(&format!("{} {:04x} 02 0000 {length:04x} {attributes}", "ff".repeat(16), 23 + length))
}

fn multiprotocol(code: &str, value: &str) -> String {
    format!("90{code} {:04x} 001946 {value}", 3 + octets(value).len())
}

fn announcement(nlri: &str, more: &str) -> Vec<u8> {
    message(&format!("{} {MANDATORY} {more}", multiprotocol("0e", &format!("10 {PE} 00 {nlri}"))))
}

fn withdrawal(nlri: &str) -> Vec<u8> {
    message(&multiprotocol("0f", nlri))
}

fn decode(octets: &[u8]) -> Result<Update, ErrorKind> {
    match Message::decode(&mut &*octets, Codec::default()) {
        Ok(Some(Message::Update(update))) => Ok(update),
        Ok(other) => panic!("{other:?}"),
        Err(error) => Err(error.notification.kind),
    }
}

fn encode(update: Update) -> Vec<u8> {
    let mut out = Vec::new();
    Message::Update(update).encode(Codec::default(), &mut out);
    out
}

fn mac_ip(labels: &str) -> String {
    sized("02", &format!("{RD} {ESI} 00000005 30 020000000001 20 0a000001 {labels}"))
}

fn inclusive_multicast() -> String {
    sized("03", &format!("{RD} 00000000 80 {PE}"))
}

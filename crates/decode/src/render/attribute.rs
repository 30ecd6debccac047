//! Each path attribute in words. What the codec cannot read is shown in hex.

use sidway_wire::{
    AfiSafi, Codec, Hex, InvalidSid, PrefixSid, SentAttribute, ServiceSid, SidStructure,
};

use super::{joined, policy};

const PARTIAL: u8 = 0x20;

pub(super) fn name(attribute: SentAttribute<'_>) -> String {
    let unread = match attribute.code() {
        26 => Some("AIGP"),
        29 => Some("BGP-LS"),
        35 => Some("OTC"),
        128 => Some("ATTR_SET"),
        _ => None,
    };
    (attribute.name().or(unread).map(str::to_owned))
        .unwrap_or_else(|| format!("attribute {}", attribute.code()))
}

/// The attribute's value, in one line or several.
pub(super) fn lines(attribute: SentAttribute<'_>, codec: Codec) -> Vec<String> {
    let mut lines = read(attribute, codec).unwrap_or_else(|| {
        let value = match attribute.value() {
            [] => "empty".to_owned(),
            value => format!("0x{}", Hex(value)),
        };
        vec![format!("{value} (flags {:#04x})", attribute.flags())]
    });
    if let Some(first) = lines.first_mut().filter(|_| attribute.flags() & PARTIAL != 0) {
        first.push_str(" (partial)");
    }
    lines
}

fn read(attribute: SentAttribute<'_>, codec: Codec) -> Option<Vec<String>> {
    let read = attribute.read(codec)?;
    Some(vec![match attribute.code() {
        1 => read.origin.to_string(),
        2 if read.as_path.0.is_empty() => "empty".to_owned(),
        2 | 17 => read.as_path.to_string(),
        3 => read.next_hop.address.to_string(),
        4 => read.med?.to_string(),
        5 => read.local_pref?.to_string(),
        6 => "set".to_owned(),
        7 | 18 => read.aggregator.map(|by| format!("AS {}, {}", by.asn, by.address))?,
        8 => joined(read.communities, " "),
        9 => read.originator_id?.to_string(),
        10 => joined(read.cluster_list, " "),
        14 | 15 => {
            let &[high, low, safi] = attribute.value().first_chunk()?;
            AfiSafi { afi: u16::from_be_bytes([high, low]), safi }.to_string()
        }
        16 => joined(read.extended_communities, " "),
        22 => read.pmsi?.to_string(),
        23 => return Some(policy::lines(&read.tunnel?.candidate_path().ok()?)),
        32 => joined(read.large_communities, " "),
        40 => return Some(prefix_sid(&read.prefix_sid?)),
        _ => return None,
    }])
}

fn prefix_sid(attribute: &PrefixSid) -> Vec<String> {
    let (l3, l2) = (attribute.l3(), attribute.l2());
    let mut lines = Vec::new();
    for (layer, found) in [("L3", l3), ("L2", l2)] {
        lines.extend(found.into_iter().flat_map(|found| service(layer, found)));
    }
    // Further TLVs and SIDs, flags and reserved octets would otherwise go unseen.
    if PrefixSid::new(l3.and_then(Result::ok), l2.and_then(Result::ok)) != *attribute {
        lines.push(format!("in full 0x{}", Hex(attribute.as_bytes())));
    }
    lines
}

fn service(layer: &str, service: Result<ServiceSid, InvalidSid>) -> Vec<String> {
    let ServiceSid { sid, behavior, structure } = match service {
        Ok(service) => service,
        Err(reason) => return vec![format!("{layer} service, invalid: {reason}")],
    };
    let head = format!("{layer} service, SID {sid}, {behavior}");
    let Some(structure) = structure else { return vec![format!("{head}, no structure")] };
    let SidStructure { block, node, function, argument, .. } = structure;
    let parts =
        format!("block {block}, node {node}, function {function}, argument {argument} bits");
    let offset = u16::from(structure.transposition_offset);
    let transposition = match u16::from(structure.transposition_length).checked_sub(1) {
        None => "nothing is transposed".to_owned(),
        Some(last) => format!("label bits 0-{last} go to SID bits {offset}-{}", offset + last),
    };
    vec![head, parts, transposition]
}

//! An SR policy's candidate path, in words and as JSON.

use serde_json::{Value, json};
use sidway_wire::{CandidatePath, PolicySegment, PolicySid};

use super::joined;
use super::json::{list, pruned};

pub(super) fn lines(path: &CandidatePath) -> Vec<String> {
    let head = [
        Some("SR policy".to_owned()),
        path.policy_name.as_ref().map(|name| format!("named {name:?}")),
        path.name.as_ref().map(|name| format!("candidate path {name:?}")),
        path.preference.map(|preference| format!("preference {preference}")),
        path.priority.map(|priority| format!("priority {priority}")),
        path.specified_binding_only.then(|| "specified binding SID only".to_owned()),
        path.drop_upon_invalid.then(|| "drop upon invalid".to_owned()),
    ];
    let mut lines = vec![joined(head.into_iter().flatten(), ", ")];
    lines.extend(path.binding_label.map(|label| format!("binding label {label}")));
    lines.extend(path.binding_sids.iter().map(|sid| format!("binding SID {}", sid_text(sid))));
    for list in &path.lists {
        let segments = list.segments.iter().map(|segment| match segment {
            PolicySegment::Sid { sid, verify: false } => sid_text(sid),
            PolicySegment::Sid { sid, verify: true } => format!("{} to verify", sid_text(sid)),
            other => other.to_string(),
        });
        let weight = list.weight.map(|weight| format!(", weight {weight}")).unwrap_or_default();
        lines.push(format!("segments <{}>{weight}", joined(segments, ", ")));
    }
    lines.extend(path.unknown.iter().map(|kind| format!("unknown sub-TLV {kind}")));
    lines
}

fn sid_text(sid: &PolicySid) -> String {
    match sid.behavior {
        Some((behavior, structure)) => format!("{} ({behavior}, {structure})", sid.address),
        None => sid.address.to_string(),
    }
}

pub(super) fn json(path: &CandidatePath) -> Value {
    let lists = path.lists.iter().map(|list| {
        let segments: Value = list.segments.iter().map(segment).collect();
        pruned(json!({"segments": segments, "weight": list.weight}))
    });
    pruned(json!({
        "preference": path.preference,
        "priority": path.priority,
        "policy_name": path.policy_name,
        "candidate_path_name": path.name,
        "binding_sid_label": path.binding_label,
        "srv6_binding_sid": path.binding_sids.first().map(|sid| sid.address),
        "specified_binding_sid_only": path.specified_binding_only.then_some(true),
        "drop_upon_invalid": path.drop_upon_invalid.then_some(true),
        "segment_lists": list(lists),
    }))
}

fn segment(segment: &PolicySegment) -> Value {
    match segment {
        PolicySegment::Label(label) => json!({"type": "A", "label": label}),
        PolicySegment::Sid { sid, verify } => pruned(json!({
            "type": "B",
            "sid": sid.address,
            "behavior": sid.behavior.map(|(behavior, _)| behavior.0),
            "structure": sid.behavior.map(|(_, structure)| structure.octets()[..4].to_vec()),
            "verify": verify.then_some(true),
        })),
        PolicySegment::Other(kind) => json!({"sub_tlv": kind}),
    }
}

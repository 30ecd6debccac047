//! `show policies`.

use std::io::{self, Write};

use sidway_api::v1::{SrBindingSid, SrCandidatePath, SrPolicy, SrPolicyState};
use sidway_api::word;

use crate::table::{cell, table};

/// A row for each policy, and below it one for each of its segment lists.
pub(super) fn list(out: &mut impl Write, policies: Vec<SrPolicy>) -> io::Result<()> {
    let mut rows = Vec::new();
    for policy in policies {
        let bindings: Vec<_> = policy.binding_sids.iter().map(binding).collect();
        // Otherwise the rows of its paths tell.
        let reason = if policy.candidate_paths.is_empty() || policy.state() == SrPolicyState::Up {
            policy.reason.clone()
        } else {
            String::new()
        };
        rows.push([
            format!("{},{}", policy.color, policy.endpoint),
            cell(&policy.name),
            word(policy.state()),
            String::new(),
            bindings.join(", "),
            String::new(),
            policy.packets.to_string(),
            reason,
        ]);
        rows.extend(policy.candidate_paths.iter().flat_map(path_rows));
    }
    table(out, ["POLICY", "NAME", "STATE", "FROM", "SEGMENTS", "WEIGHT", "PACKETS", "REASON"], rows)
}

fn binding(binding: &SrBindingSid) -> String {
    let sid = binding.sid.as_deref().unwrap_or("none");
    match binding.reason.as_str() {
        "" => format!("binding SID {sid}"),
        reason => format!("binding SID {sid} ({reason})"),
    }
}

fn path_rows(path: &SrCandidatePath) -> Vec<[String; 8]> {
    let mut rows = vec![<[String; 8]>::default(); path.segment_lists.len().max(1)];
    let [title, name, status, from, .., reason] = &mut rows[0];
    (*title, *name) = (format!("  preference {}", path.preference), cell(&path.name));
    (*status, *reason) = (word(path.status()), path.reason.clone());
    *from = path.neighbor.clone().unwrap_or(path.origin.clone());
    for ([.., segments, weight, packets, reason], list) in rows.iter_mut().zip(&path.segment_lists)
    {
        *segments = format!("<{}>", list.segments.join(", "));
        (*weight, *packets) = (list.weight.to_string(), list.packets.to_string());
        if !list.reason.is_empty() {
            reason.clone_from(&list.reason);
        }
    }
    rows
}

//! An injected route that is a candidate path of an SR policy.

use sidway_api::v1::{InjectedRoute, RouteKey};
use sidway_fib::MOST_SEGMENTS;
use sidway_services::{MOST_LISTS, WrittenSegment, can_be_sid};
use sidway_wire::{
    Attributes, CandidatePath, Nlri, PolicyKey, PolicySid, SegmentList, SidStructure,
    TunnelEncapsulation,
};

use super::{Fault, fault, field, list, named_vrf};

/// `None` for the key of another kind of route.
pub(super) fn nlri(key: &RouteKey) -> Result<Option<Nlri>, Fault> {
    let others = [&key.prefix, &key.rd, &key.membership];
    let is_alone = others.iter().all(|text| text.is_empty()) && named_vrf(&key.vrf).is_none();
    let cause = match field::<PolicyKey>("policy", &key.policy, "a color and an endpoint")? {
        None if key.distinguisher == 0 => return Ok(None),
        None => "a distinguisher needs one",
        Some(_) if !is_alone => "it goes with no prefix, membership, rd or vrf",
        Some(PolicyKey { color: 0, .. }) => "no policy has color 0",
        Some(policy) => return Ok(Some(Nlri::Policy(policy, key.distinguisher))),
    };
    Err(("policy", cause.to_owned()))
}

pub(super) fn tunnel(
    route: &InjectedRoute,
    attributes: &Attributes,
) -> Result<TunnelEncapsulation, Fault> {
    let behavior = field("behavior", &route.behavior, "an endpoint behavior")?;
    let binding = field("sid", &route.sid, "an IPv6 address")?;
    if !attributes.names_headend() {
        let cause = "a policy needs one such as \"10.255.0.1:0\", or the community no-advertise";
        return fault("route_targets", cause);
    } else if route.label.is_some() || route.structure.is_some() {
        return fault("label", "a policy has neither a label nor a structure");
    } else if behavior.is_some() && binding.is_none() {
        return fault("sid", "a behavior needs one; \"::\" leaves the choice to the headend");
    } else if !(1..=MOST_LISTS).contains(&route.segment_lists.len()) {
        return fault("segment_lists", format!("a policy has 1 to {MOST_LISTS}"));
    }
    let mut lists = Vec::new();
    for given in &route.segment_lists {
        let written: Vec<WrittenSegment> = list("segment_lists", &given.segments, "a segment")?;
        let segments: Vec<_> = written.iter().flat_map(WrittenSegment::signaled).collect();
        let is_unfit =
            |s: &_| matches!(*s, WrittenSegment::Sid { address, .. } if !can_be_sid(address));
        if !(1..=MOST_SEGMENTS).contains(&segments.len())
            || written.iter().any(is_unfit)
            || given.weight == Some(0)
        {
            let cause =
                format!("each has 1 to {MOST_SEGMENTS} routable SIDs, and a weight above 0");
            return fault("segment_lists", cause);
        }
        lists.push(SegmentList { weight: given.weight, segments });
    }
    let behavior = behavior.map(|behavior| (behavior, SidStructure::default()));
    Ok(TunnelEncapsulation::new(&CandidatePath {
        preference: route.preference,
        binding_sids: Vec::from_iter(binding.map(|address| PolicySid { address, behavior })),
        drop_upon_invalid: route.drop_upon_invalid,
        lists,
        ..CandidatePath::default()
    }))
}

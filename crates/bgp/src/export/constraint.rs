//! The route targets that a peer has asked for (RFC 4684 §6).

use std::collections::BTreeMap;

use hashbrown::HashSet;
use sidway_wire::{Attributes, ExtendedCommunity, TargetMembership};

#[derive(Default)]
pub(crate) struct Constraint {
    /// With their path identifiers.
    memberships: HashSet<(TargetMembership, u32)>,
    /// For each length in use, how many memberships ask for each leading part of a target.
    wanted: BTreeMap<u8, hashbrown::HashMap<u64, u32>>,
}

fn leading(target: ExtendedCommunity, length: u8) -> u64 {
    u64::from_be_bytes(target.0).checked_shr(64 - u32::from(length)).unwrap_or(0)
}

impl Constraint {
    /// Returns whether the peer now wants other routes than before.
    pub(crate) fn set(
        &mut self,
        membership: TargetMembership,
        path_id: u32,
        present: bool,
    ) -> bool {
        let key = (membership, path_id);
        if !(if present { self.memberships.insert(key) } else { self.memberships.remove(&key) }) {
            return false;
        }
        let length = membership.length().saturating_sub(32);
        let bits = leading(membership.target(), length);
        let of_length = self.wanted.entry(length).or_default();
        let count = of_length.entry(bits).or_default();
        *count = if present { *count + 1 } else { *count - 1 };
        let count = *count;
        if count == 0 {
            of_length.remove(&bits);
        }
        count == u32::from(present)
    }

    pub(super) fn wants(&self, attributes: &Attributes) -> bool {
        self.wanted.iter().any(|(&length, wanted)| match length {
            0 => !wanted.is_empty(),
            _ => {
                attributes.route_targets().any(|t| wanted.contains_key(&leading(t.into(), length)))
            }
        })
    }
}

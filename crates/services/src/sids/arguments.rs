//! The arguments by which our End.DT2M SIDs tell the Ethernet segments apart.

use std::collections::{BTreeMap, BTreeSet};

use sidway_wire::Esi;

use super::Sids;

impl Sids {
    /// There must be no more segments than arguments.
    pub(crate) fn configure_arguments(
        &mut self,
        segments: impl Iterator<Item = Esi>,
    ) -> &BTreeMap<Esi, u16> {
        let (all, segments) = (&mut self.assignments, BTreeSet::from_iter(segments));
        let before = all.arguments.clone();
        let mut taken = BTreeSet::from([0]);
        all.arguments.retain(|esi, argument| segments.contains(esi) && taken.insert(*argument));
        for esi in segments {
            all.arguments.entry(esi).or_insert_with(|| {
                let mut round = (1..=u16::MAX).map(|step| all.last_argument.wrapping_add(step));
                all.last_argument =
                    round.find(|next| taken.insert(*next)).unwrap_or(all.last_argument);
                all.last_argument
            });
        }
        self.unsaved |= all.arguments != before;
        &all.arguments
    }

    pub(crate) fn has_saved_argument(&self, esi: Esi) -> bool {
        self.saved.arguments.get(&esi) == self.assignments.arguments.get(&esi)
    }
}

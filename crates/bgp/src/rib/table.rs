//! The destinations of one family.

use std::hash::BuildHasher;
use std::num::NonZeroU32;
use std::rc::Rc;

use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use sidway_wire::{EvpnKey, Family, Nlri};
use slab::Slab;
use smallvec::SmallVec;

use super::decision;
use super::journal::Journal;
use crate::{
    Circumstances, Instance, LocalSid, Original, Path, PeerId, Revision, Standing, TableKey,
    Unusable,
};

/// A destination's place in its table. It lasts while there is a path, or a reader holds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(NonZeroU32);

impl Slot {
    pub fn at(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    /// Slots are numbered densely from zero, so that readers can keep data about them in a `Vec`.
    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// Each path makes every selection for its destination slower, and ADD-PATH would allow billions.
pub const MOST_PATHS_PER_PEER: usize = 64;

type Paths = SmallVec<[Path; 1]>;

pub struct Destination {
    nlri: Nlri,
    holders: u32,
    /// See [`Revision::offered`].
    offered: bool,
    /// The best path, if there is one, comes first.
    paths: Paths,
}

impl Destination {
    pub fn nlri(&self) -> Nlri {
        self.nlri.clone()
    }

    pub fn evpn(&self) -> Option<&EvpnKey> {
        self.nlri.evpn()
    }

    pub fn paths(&self) -> &[Path] {
        &self.paths
    }

    pub fn best(&self) -> Option<&Path> {
        self.paths.first().filter(|path| path.is_eligible())
    }

    /// Every path with the outcome of selection.
    pub fn ranked(&self) -> impl Iterator<Item = (&Path, Standing)> {
        decision::ranked(&self.paths)
    }
}

/// Which changes a reader hears of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Feed {
    BestPaths,
    AllPaths,
}

/// Someone's progress through a table's changes. It must be given back to [`Table::unsubscribe`].
pub struct Reader {
    feed: Feed,
    cursor: usize,
    /// A bit for each slot that the reader has acted on, and must hear of when it empties.
    held: Vec<u64>,
    held_count: usize,
}

impl Reader {
    pub fn holds(&self, slot: Slot) -> bool {
        self.held.get(slot.index() / 64).is_some_and(|word| word >> (slot.index() % 64) & 1 == 1)
    }

    pub fn held_count(&self) -> usize {
        self.held_count
    }
}

#[derive(Default)]
pub struct Table {
    slots: Slab<Destination>,
    /// One more than the highest slot ever used.
    extent: usize,
    index: HashTable<Slot>,
    hasher: DefaultHashBuilder,
    journals: [Journal; 2],
    /// For each slot, the instances that have copies of its paths.
    copied_to: Vec<SmallVec<[Instance; 4]>>,
    /// While someone watches: the table's key, and the revisions that the RIB is yet to log.
    recording: Option<(TableKey, Vec<Revision>)>,
    local_sids: HashMap<Slot, Rc<LocalSid>>,
    common_sid: Option<Rc<LocalSid>>,
    /// The sweep goes round in a circle, so a new reason to sweep does not set it back.
    sweep_at: usize,
    sweep_left: usize,
    effort: usize,
}

impl Table {
    /// The number of destinations.
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// Every slot's index is below this.
    pub fn extent(&self) -> usize {
        self.extent
    }

    pub fn get(&self, slot: Slot) -> Option<&Destination> {
        self.slots.get(slot.index())
    }

    pub fn find(&self, nlri: &Nlri) -> Option<Slot> {
        let same = |slot: &Slot| self.slots[slot.index()].nlri == *nlri;
        self.index.find(self.hasher.hash_one(nlri), same).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Destination)> {
        self.slots.iter().map(|(index, destination)| (Slot::at(index), destination))
    }

    /// Adds a path, or replaces the one with the same peer and path identifier. Returns
    /// `false` if the peer has too many paths for the destination already.
    pub fn insert(&mut self, nlri: Nlri, path: Path) -> bool {
        let (family, slot) = (nlri.family(), self.find_or_add(nlri));
        let paths = &self.slots[slot.index()].paths;
        let others = paths.iter().filter(|old| {
            old.source.peer == path.source.peer
                && old.copied_from.is_none()
                && old.path_id != path.path_id
        });
        if paths.len() >= MOST_PATHS_PER_PEER && others.count() >= MOST_PATHS_PER_PEER {
            return false;
        }
        self.change(slot, |paths| {
            let place = paths.iter().position(|old| old.key() == path.key());
            if place.is_some_and(|place| paths[place].is_same(&path)) {
                return false;
            }
            path.count(family, 1);
            match place {
                Some(place) => std::mem::replace(&mut paths[place], path).count(family, -1),
                None => paths.push(path),
            }
            true
        });
        true
    }

    /// Removes a peer's path or, without a peer, our own.
    pub fn remove(&mut self, nlri: &Nlri, peer: Option<PeerId>, path_id: u32) {
        if let Some(slot) = self.find(nlri) {
            self.remove_where(slot, nlri.family(), |path| path.key() == (peer, path_id, None));
        }
    }

    /// Makes `copies` the only paths of `nlri` that were copied from `original`.
    /// Returns whether that was a change.
    pub fn replace_copies(&mut self, nlri: Nlri, original: Original, copies: &[Path]) -> bool {
        let slot = if copies.is_empty() { self.find(&nlri) } else { Some(self.find_or_add(nlri)) };
        let Some(slot) = slot else { return false };
        self.change(slot, |paths| {
            let is_copy = |path: &Path| path.copied_from == Some(original);
            let unchanged = paths.iter().filter(|path| is_copy(path)).count() == copies.len()
                && copies.iter().all(|copy| paths.iter().any(|path| path.is_same(copy)));
            if !unchanged {
                paths.retain(|path| !is_copy(path));
                paths.extend(copies.iter().cloned());
            }
            !unchanged
        })
    }

    /// The instances that have copies of a destination's paths.
    pub fn copied_to(&self, slot: Slot) -> &[Instance] {
        self.copied_to.get(slot.index()).map_or(&[], |instances| instances)
    }

    /// Notes which instances have taken copies of the present paths, or with `None`, that there
    /// are none to offer them to. `changed` is whether any copy is other than it was.
    pub fn set_copied_to(&mut self, slot: Slot, instances: Option<&[Instance]>, changed: bool) {
        let Some(destination) = self.slots.get_mut(slot.index()) else { return };
        let was_offered = std::mem::replace(&mut destination.offered, instances.is_some());
        let is_news =
            (changed || was_offered != destination.offered) && !destination.paths.is_empty();
        let instances = instances.unwrap_or_default();
        if instances != self.copied_to(slot) {
            self.copied_to.resize(self.extent, SmallVec::new());
            self.copied_to[slot.index()] = instances.into();
        }
        if is_news {
            self.record(slot);
        }
    }

    /// Asks anew what hinders forwarding over each path that a peer sent to this table.
    pub fn reassess(&mut self, slot: Slot, mut obstacle: impl FnMut(&Path) -> Option<Unusable>) {
        self.change(slot, |paths| {
            let mut changed = false;
            for path in paths {
                if path.source.peer.is_some() && path.copied_from.is_none() && path.is_eligible() {
                    let found = obstacle(path);
                    changed |= std::mem::replace(&mut path.unusable, found) != found;
                }
            }
            changed
        });
    }

    /// Names the SID by which we serve one destination.
    pub fn set_local_sid(&mut self, slot: Slot, sid: Option<&Rc<LocalSid>>) {
        if self.local_sids.get(&slot) != sid && self.slots.contains(slot.index()) {
            match sid {
                Some(sid) => self.local_sids.insert(slot, Rc::clone(sid)),
                None => self.local_sids.remove(&slot),
            };
            self.journals.iter_mut().for_each(|journal| journal.record(slot));
        }
    }

    /// Names the SID by which we serve every destination of the table.
    pub fn set_common_sid(&mut self, sid: Option<Rc<LocalSid>>) {
        if self.common_sid != sid {
            self.common_sid = sid;
            for (index, _) in &self.slots {
                self.journals.iter_mut().for_each(|journal| journal.record(Slot::at(index)));
            }
        }
    }

    pub(crate) fn common_sid(&self) -> Option<&Rc<LocalSid>> {
        self.common_sid.as_ref()
    }

    pub(crate) fn local_sid(&self, slot: Slot) -> Option<&Rc<LocalSid>> {
        self.common_sid.as_ref().or_else(|| self.local_sids.get(&slot))
    }

    /// A new reader first hears of every destination.
    pub fn subscribe(&mut self, feed: Feed) -> Reader {
        let live = self.slots.iter().map(|(index, _)| Slot::at(index));
        let cursor = self.journals[feed as usize].add_cursor(live);
        Reader { feed, cursor, held: Vec::new(), held_count: 0 }
    }

    pub fn unsubscribe(&mut self, mut reader: Reader) {
        self.journals[reader.feed as usize].remove_cursor(reader.cursor);
        for index in 0..reader.held.len() * 64 {
            self.hold(&mut reader, Slot::at(index), false);
        }
    }

    /// Has the reader hear of every destination again.
    pub fn rewind(&mut self, reader: &Reader) {
        self.journals[reader.feed as usize].rewind(reader.cursor);
    }

    pub fn has_changes(&self, reader: &Reader) -> bool {
        self.journals[reader.feed as usize].is_behind(reader.cursor)
    }

    pub fn next_change(&mut self, reader: &Reader) -> Option<Slot> {
        self.journals[reader.feed as usize].next(reader.cursor)
    }

    /// Records whether the reader has state for a destination. Letting go may free the slot.
    pub fn hold(&mut self, reader: &mut Reader, slot: Slot, held: bool) {
        if reader.holds(slot) == held {
            return;
        }
        let (word, step) = (slot.index() / 64, if held { 1 } else { -1 });
        if reader.held.len() <= word {
            reader.held.resize(word + 1, 0);
        }
        reader.held[word] ^= 1 << (slot.index() % 64);
        reader.held_count = reader.held_count.wrapping_add_signed(step as isize);
        let holders = &mut self.slots[slot.index()].holders;
        *holders = holders.wrapping_add_signed(step);
        self.free_if_unused(slot);
    }

    /// The work done since the last call, in units of one change to a destination with few paths.
    pub fn take_effort(&mut self) -> usize {
        std::mem::take(&mut self.effort)
    }

    /// Each path is said to have a copy wherever the destination has one, until the RIB has looked.
    pub(super) fn revision(&self, key: TableKey, slot: Slot) -> Option<Revision> {
        let Destination { ref nlri, offered, ref paths, .. } = *self.get(slot)?;
        let circumstances = paths.iter().map(|path| Circumstances {
            stale: path.source.is_stale(),
            rd: None,
            copies: self.copied_to(slot).iter().map(|instance| (*instance, None)).collect(),
        });
        let (paths, circumstances) = (paths.clone(), circumstances.collect());
        Some(Revision { key, nlri: nlri.clone(), slot, offered, paths, circumstances })
    }

    pub(super) fn start_recording(&mut self, key: TableKey) {
        self.recording = Some((key, Vec::new()));
    }

    pub(super) fn stop_recording(&mut self) -> Vec<Revision> {
        self.recording.take().map(|(_, revisions)| revisions).unwrap_or_default()
    }

    fn record(&mut self, slot: Slot) {
        if let Some((key, mut revisions)) = self.recording.take() {
            revisions.extend(self.revision(key, slot));
            self.recording = Some((key, revisions));
        }
    }

    pub(super) fn is_sweeping(&self) -> bool {
        self.sweep_left > 0
    }

    pub(super) fn start_sweep(&mut self) {
        self.sweep_left = self.extent;
    }

    /// Returns whether the budget ran out first.
    pub(super) fn sweep(&mut self, family: Family, budget: &mut usize) -> bool {
        while self.sweep_left > 0 && *budget > 0 {
            let retired =
                |path: &Path| path.copied_from.is_none() && path.source.is_retired(family);
            let slot = Slot::at(self.sweep_at);
            if self.get(slot).is_some_and(|destination| destination.paths.iter().any(retired)) {
                self.remove_where(slot, family, retired);
            }
            self.sweep_at = (self.sweep_at + 1) % self.extent;
            self.sweep_left -= 1;
            *budget = budget.saturating_sub(1 + self.take_effort());
        }
        self.is_sweeping()
    }

    fn remove_where(&mut self, slot: Slot, family: Family, doomed: impl Fn(&Path) -> bool) {
        self.change(slot, |paths| {
            let before = paths.len();
            paths.iter().filter(|path| doomed(path)).for_each(|path| path.count(family, -1));
            paths.retain(|path| !doomed(path));
            paths.len() != before
        });
    }

    /// Runs an edit that says whether it changed anything, selects anew, and tells the readers.
    fn change(&mut self, slot: Slot, edit: impl FnOnce(&mut Paths) -> bool) -> bool {
        let Some(destination) = self.slots.get_mut(slot.index()) else { return false };
        let old_best = destination.best().cloned();
        self.effort = self.effort.saturating_add(destination.paths.len() / 4);
        if !edit(&mut destination.paths) {
            return false;
        }
        destination.offered = false;
        if destination.paths.len() > 1 {
            let standings = decision::rank(&destination.paths);
            let best = standings.iter().position(|standing| *standing == Standing::Best);
            destination.paths.swap(0, best.unwrap_or(0));
        }
        let same_best = match (&old_best, destination.best()) {
            (Some(old), Some(new)) => old.exports_like(new),
            (old, new) => old.is_none() && new.is_none(),
        };
        if !same_best {
            self.journals[Feed::BestPaths as usize].record(slot);
        }
        self.journals[Feed::AllPaths as usize].record(slot);
        self.record(slot);
        self.free_if_unused(slot);
        true
    }

    fn find_or_add(&mut self, nlri: Nlri) -> Slot {
        let Self { slots, hasher, .. } = self;
        let key = |slot: &Slot| &slots[slot.index()].nlri;
        let hash = hasher.hash_one(&nlri);
        match self.index.entry(hash, |slot| *key(slot) == nlri, |slot| hasher.hash_one(key(slot))) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => {
                let index = slots.insert(Destination {
                    nlri,
                    holders: 0,
                    offered: false,
                    paths: Paths::new(),
                });
                if index >= self.extent {
                    self.extent = index + 1;
                    // The circle of a sweep under way has become longer.
                    self.sweep_left += usize::from(self.sweep_left > 0);
                }
                *entry.insert(Slot::at(index)).get()
            }
        }
    }

    fn free_if_unused(&mut self, slot: Slot) {
        let destination = &self.slots[slot.index()];
        if destination.holders > 0 || !destination.paths.is_empty() {
            return;
        }
        let hash = self.hasher.hash_one(&destination.nlri);
        if let Ok(entry) = self.index.find_entry(hash, |other| *other == slot) {
            entry.remove();
        }
        self.slots.remove(slot.index());
        self.local_sids.remove(&slot);
        self.journals.iter_mut().for_each(|journal| journal.forget(slot));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each of a million VPN routes pays for every byte here.
    #[test]
    fn destinations_stay_small() {
        assert_eq!([size_of::<Nlri>(), size_of::<Path>(), size_of::<Destination>()], [32, 32, 80]);
    }
}

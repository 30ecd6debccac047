//! Changes on their way to the dataplane. They are numbered, and answered in order, so one number
//! tells which entries are installed.

use std::collections::{BTreeMap, VecDeque};

use sidway_fib::{Change, Key, Refusal};

use super::Installation;

/// Small enough that a backend which forwards on the same thread is not held up for long.
const BATCH: usize = 1024;

#[derive(Default)]
pub(super) struct Queue {
    unsent: VecDeque<Change>,
    unanswered: VecDeque<Key>,
    answered: u64,
    refused: BTreeMap<Key, String>,
}

impl Queue {
    pub(super) fn backlog(&self) -> usize {
        self.unsent.len() + self.unanswered.len()
    }

    pub(super) fn written(&self) -> u64 {
        self.answered + self.backlog() as u64
    }

    /// Returns the change's number.
    pub(super) fn push(&mut self, change: Change) -> u64 {
        self.unsent.push_back(change);
        self.written()
    }

    pub(super) fn take(&mut self) -> Option<Vec<Change>> {
        let batch: Vec<_> = self.unsent.drain(..self.unsent.len().min(BATCH)).collect();
        self.unanswered.extend(batch.iter().map(Change::key));
        (!batch.is_empty()).then_some(batch)
    }

    pub(super) fn acknowledge(
        &mut self,
        count: usize,
        refusals: Vec<Refusal>,
        mut answered: impl FnMut(Key),
    ) {
        let count = count.min(self.unanswered.len());
        let mut refusals: BTreeMap<_, _> =
            refusals.into_iter().map(|r| (r.index, r.cause)).collect();
        for (index, key) in self.unanswered.drain(..count).enumerate() {
            match refusals.remove(&index) {
                Some(cause) => {
                    if self.refused.is_empty() {
                        tracing::warn!(
                            ?key,
                            ?cause,
                            "the dataplane refuses an entry; it will be tried again"
                        );
                    }
                    self.refused.insert(key, cause)
                }
                None => self.refused.remove(&key),
            };
            answered(key);
        }
        self.answered += count as u64;
    }

    /// Forgets the changes under way. Their numbers are not used again.
    pub(super) fn reset(&mut self) {
        *self = Self { answered: self.written(), ..Self::default() };
    }

    pub(super) fn refuse(&mut self, key: Key, cause: String) {
        self.refused.insert(key, cause);
    }

    pub(super) fn refused(&self) -> impl Iterator<Item = Key> {
        self.refused.keys().copied()
    }

    pub(super) fn installation(&self, key: Key, change: u64) -> Installation<'_> {
        match self.refused.get(&key) {
            _ if change > self.answered => Installation::Pending,
            Some(cause) => Installation::Refused(cause),
            None => Installation::Installed,
        }
    }
}

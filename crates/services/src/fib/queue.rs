//! Changes on their way to the dataplane. They are numbered, and answered in order, so one number
//! tells which entries are installed.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use sidway_fib::{Change, Key, Refusal};

use super::Installation;

/// Small enough that a backend which forwards on the same thread is not held up for long.
const BATCH: usize = 1024;

#[derive(Default)]
pub(super) struct Queue {
    unsent: VecDeque<Change>,
    unanswered: VecDeque<Key>,
    answers: Answers,
}

/// What the dataplane has said so far. A copy is cheap, and keeps its moment.
#[derive(Clone, Default)]
pub(super) struct Answers {
    count: u64,
    refused: Rc<BTreeMap<Key, String>>,
}

impl Answers {
    pub(super) fn refusals(&self) -> usize {
        self.refused.len()
    }

    pub(super) fn installation(&self, key: Key, change: u64) -> Installation<'_> {
        match self.refused.get(&key) {
            _ if change > self.count => Installation::Pending,
            Some(cause) => Installation::Refused(cause),
            None => Installation::Installed,
        }
    }
}

impl Queue {
    pub(super) fn backlog(&self) -> usize {
        self.unsent.len() + self.unanswered.len()
    }

    pub(super) fn written(&self) -> u64 {
        self.answers.count + self.backlog() as u64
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

    /// Returns the changes that the answer covers, each as its key and its number.
    pub(super) fn acknowledge(&mut self, count: usize, refusals: Vec<Refusal>) -> Vec<(Key, u64)> {
        let count = count.min(self.unanswered.len());
        let mut refusals: BTreeMap<_, _> =
            refusals.into_iter().map(|r| (r.index, r.cause)).collect();
        let answered: Vec<_> =
            self.unanswered.drain(..count).zip(self.answers.count + 1..).collect();
        let refused = Rc::make_mut(&mut self.answers.refused);
        for (index, &(key, _)) in answered.iter().enumerate() {
            match refusals.remove(&index) {
                Some(cause) => {
                    if refused.is_empty() {
                        tracing::warn!(
                            ?key,
                            ?cause,
                            "the dataplane refuses an entry; it will be tried again"
                        );
                    }
                    refused.insert(key, cause)
                }
                None => refused.remove(&key),
            };
        }
        self.answers.count += count as u64;
        answered
    }

    /// Forgets the changes under way. Their numbers are not used again.
    pub(super) fn reset(&mut self) {
        let answers = Answers { count: self.written(), ..Answers::default() };
        *self = Self { answers, ..Self::default() };
    }

    pub(super) fn refuse(&mut self, key: Key, cause: String) {
        Rc::make_mut(&mut self.answers.refused).insert(key, cause);
    }

    pub(super) fn refused(&self) -> impl Iterator<Item = Key> {
        self.answers.refused.keys().copied()
    }

    pub(super) fn answers(&self) -> &Answers {
        &self.answers
    }
}

//! Keeps one copy of each set of attributes, so that paths compare and share them by pointer.

use std::hash::BuildHasher;
use std::ops::Deref;
use std::rc::Rc;

use hashbrown::{DefaultHashBuilder, HashTable};
use sidway_wire::Attributes;

#[derive(Debug)]
pub struct AttributeSet {
    id: u64,
    attributes: Attributes,
    received: Option<Rc<AttributeSet>>,
}

impl AttributeSet {
    /// Never used for another set.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The attributes as they were before import edited them.
    pub fn received(&self) -> &Attributes {
        self.received.as_deref().unwrap_or(self)
    }
}

impl Deref for AttributeSet {
    type Target = Attributes;

    fn deref(&self) -> &Attributes {
        &self.attributes
    }
}

#[derive(Default)]
pub(super) struct Interner {
    /// With their hashes, so that growing does not read every set again.
    sets: HashTable<(u64, Rc<AttributeSet>)>,
    hasher: DefaultHashBuilder,
    last_id: u64,
    /// The bucket that garbage collection looks at next.
    hand: usize,
}

impl Interner {
    pub(super) fn len(&self) -> usize {
        self.sets.len()
    }

    pub(super) fn intern(
        &mut self,
        attributes: Attributes,
        received: Option<Rc<AttributeSet>>,
    ) -> Rc<AttributeSet> {
        let id_of = |set: &Option<Rc<AttributeSet>>| set.as_ref().map(|set| set.id);
        let hash = self.hasher.hash_one((&attributes, id_of(&received)));
        let same = |(other, set): &(u64, Rc<AttributeSet>)| {
            *other == hash
                && set.attributes == attributes
                && id_of(&set.received) == id_of(&received)
        };
        if let Some((_, set)) = self.sets.find(hash, same) {
            return Rc::clone(set);
        }
        // Each new set pays for a few buckets, so garbage stays in proportion to what is in use.
        self.collect(4);
        self.last_id += 1;
        let set = Rc::new(AttributeSet { id: self.last_id, attributes, received });
        self.sets.insert_unique(hash, (hash, Rc::clone(&set)), |(hash, _)| *hash);
        set
    }

    pub(super) fn collect(&mut self, buckets: usize) {
        for _ in 0..buckets.min(self.sets.num_buckets()) {
            self.hand = (self.hand + 1) % self.sets.num_buckets();
            if let Ok(entry) = self.sets.get_bucket_entry(self.hand)
                && Rc::strong_count(&entry.get().1) == 1
            {
                entry.remove();
            }
        }
    }
}

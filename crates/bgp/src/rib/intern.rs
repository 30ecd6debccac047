//! Keeps one copy of each set of attributes, so that paths compare and share them by pointer.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Deref;
use std::rc::Rc;

use hashbrown::{DefaultHashBuilder, HashTable};
use sidway_wire::{Attributes, EvpnFields};

#[derive(Debug)]
pub struct AttributeSet {
    id: u64,
    content: Content,
}

#[derive(Debug, PartialEq, Eq, Hash)]
#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(super) enum Content {
    Plain {
        attributes: Attributes,
        received: Option<Rc<AttributeSet>>,
    },
    /// An EVPN NLRI has fields that count as attributes (RFC 7432 §7.2). Kept here, they cost
    /// the paths of other families nothing, and routes that differ in them still share the rest.
    Evpn {
        shared: Rc<AttributeSet>,
        part: EvpnPart,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct EvpnPart {
    pub(super) fields: EvpnFields,
    pub(super) is_mac_ip: bool,
}

impl AttributeSet {
    /// Never used for another set.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The attributes as they were before import edited them.
    pub fn received(&self) -> &Attributes {
        match &self.content {
            Content::Plain { attributes, received } => {
                received.as_ref().map_or(attributes, |set| set)
            }
            Content::Evpn { shared, .. } => shared.received(),
        }
    }

    /// For an EVPN path, what its NLRI has beside the key and the first label.
    pub fn evpn_fields(&self) -> Option<EvpnFields> {
        self.evpn().map(|(_, part)| part.fields)
    }

    /// The id of the path attributes proper, which routes in one UPDATE have in common.
    pub(crate) fn shared_id(&self) -> u64 {
        self.evpn().map_or(self.id, |(shared, _)| shared.id)
    }

    pub(super) fn evpn(&self) -> Option<(&Rc<Self>, EvpnPart)> {
        match &self.content {
            Content::Plain { .. } => None,
            Content::Evpn { shared, part } => Some((shared, *part)),
        }
    }
}

impl PartialEq for AttributeSet {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for AttributeSet {}

impl Hash for AttributeSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl Deref for AttributeSet {
    type Target = Attributes;

    fn deref(&self) -> &Attributes {
        match &self.content {
            Content::Plain { attributes, .. } => attributes,
            Content::Evpn { shared, .. } => shared,
        }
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

    pub(super) fn intern(&mut self, content: Content) -> Rc<AttributeSet> {
        let hash = self.hasher.hash_one(&content);
        let same =
            |(other, set): &(u64, Rc<AttributeSet>)| *other == hash && set.content == content;
        if let Some((_, set)) = self.sets.find(hash, same) {
            return Rc::clone(set);
        }
        // Each new set pays for a few buckets, so garbage stays in proportion to what is in use.
        self.collect(4);
        self.last_id += 1;
        let set = Rc::new(AttributeSet { id: self.last_id, content });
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

//! Finding all the prefixes that contain an address, without a look at the others.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::{Address, Prefix};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PrefixIndex<A, V> {
    /// By the prefix's length, and then by its first address.
    values: BTreeMap<(u8, A), SmallVec<[V; 2]>>,
}

impl<A: Address, V: Copy + Eq> PrefixIndex<A, V> {
    pub fn new() -> Self {
        Self { values: BTreeMap::new() }
    }

    pub fn insert(&mut self, prefix: Prefix<A>, value: V) {
        self.values.entry((prefix.length(), prefix.first())).or_default().push(value);
    }

    pub fn remove(&mut self, prefix: Prefix<A>, value: V) {
        let key = (prefix.length(), prefix.first());
        let mut values = self.values.remove(&key).unwrap_or_default();
        values.retain(|it| *it != value);
        self.values.extend((!values.is_empty()).then_some((key, values)));
    }

    /// A value comes once for each of its prefixes that has the address.
    pub fn containing(&self, address: A) -> impl Iterator<Item = V> {
        let length_from = |least| Some(self.values.range((least, A::UNSPECIFIED)..).next()?.0.0);
        let lengths = std::iter::successors(length_from(0), move |&it| length_from(it + 1));
        let keys = lengths.map(move |length| (length, Prefix::new(address, length).first()));
        keys.filter_map(|key| self.values.get(&key)).flatten().copied()
    }

    pub fn values(&self) -> impl Iterator<Item = V> {
        self.values.values().flatten().copied()
    }
}

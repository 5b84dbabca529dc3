//! A set of work that is taken in turns.

use std::collections::BTreeSet;
use std::ops::Bound;

/// It is worked off in a circle, so that refilling it starves no member.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Rota<K> {
    waiting: BTreeSet<K>,
    last: Option<K>,
}

impl<K: Ord + Copy> Rota<K> {
    pub fn new() -> Self {
        Self { waiting: BTreeSet::new(), last: None }
    }

    pub fn insert(&mut self, key: K) {
        self.waiting.insert(key);
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn retain(&mut self, keep: impl FnMut(&K) -> bool) {
        self.waiting.retain(keep);
    }

    pub fn pop(&mut self) -> Option<K> {
        let onward = |last| self.waiting.range((Bound::Excluded(last), Bound::Unbounded)).next();
        self.last = self.last.and_then(onward).or(self.waiting.first()).copied();
        self.waiting.take(&self.last?)
    }
}

#[cfg(test)]
mod tests {
    use super::Rota;

    #[test]
    fn a_member_that_returns_waits_for_the_others() {
        let mut rota = Rota::new();
        [1, 2, 3].into_iter().for_each(|key| rota.insert(key));
        assert_eq!(rota.pop(), Some(1));
        rota.insert(1);
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| rota.pop())), [2, 3, 1]);
    }
}

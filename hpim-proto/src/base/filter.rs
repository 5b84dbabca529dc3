//! Which sources of a group are wanted.

use std::collections::BTreeSet;

use super::Address;

/// A wish for a group, from one source or from any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Join<A> {
    /// The group that is wanted.
    pub group: A,
    /// `None` for any source.
    pub source: Option<A>,
}

/// The sources that are wanted of one group (RFC 9776, 3.2). The default wants none.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct SourceFilter<A> {
    /// Whether all sources but the listed ones are wanted, instead of only those.
    pub excludes: bool,
    /// May be empty.
    pub sources: BTreeSet<A>,
}

impl<A> Default for SourceFilter<A> {
    fn default() -> Self {
        Self { excludes: false, sources: BTreeSet::new() }
    }
}

impl<A: Address> SourceFilter<A> {
    /// Wants only these.
    pub fn include(sources: impl IntoIterator<Item = A>) -> Self {
        Self { excludes: false, sources: sources.into_iter().collect() }
    }

    /// Wants all but these.
    pub fn exclude(sources: impl IntoIterator<Item = A>) -> Self {
        Self { excludes: true, sources: sources.into_iter().collect() }
    }

    /// What those of the joins want that are for `group`.
    pub(crate) fn of_joins(joins: &BTreeSet<Join<A>>, group: A) -> Self {
        let joins =
            joins.range(Join { group, source: None }..=Join { group, source: Some(A::MAX) });
        let sources: Option<Vec<A>> = joins.map(|join| join.source).collect();
        sources.map_or_else(|| Self::exclude([]), Self::include)
    }

    /// Whether the source's data is wanted.
    pub fn wants(&self, source: A) -> bool {
        self.sources.contains(&source) != self.excludes
    }

    /// Whether no source is wanted.
    pub fn is_empty(&self) -> bool {
        !self.excludes && self.sources.is_empty()
    }

    /// Adds all that `other` wants (RFC 4605, 4.1).
    pub fn merge(&mut self, other: &Self) {
        match (self.excludes, other.excludes) {
            (false, false) => self.sources.extend(&other.sources),
            (true, _) => self.sources.retain(|&source| !other.wants(source)),
            (false, true) => *self = Self::exclude(&other.sources - &self.sources),
        }
    }
}

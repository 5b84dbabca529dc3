//! All the rules, filed so that a flow meets only those that could match it.

use smallvec::SmallVec;

use super::{
    Action, Address, InterfaceId, MatchingRules, Prefix, PrefixIndex, Rule, RuleNumber, Sg,
};

/// The operator's rules, in order. Collect them into one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RuleBook<A> {
    rules: Vec<Rule<A>>,
    /// Each place in `rules` is filed in one of these three.
    by_group: PrefixIndex<A, usize>,
    by_source: PrefixIndex<A, usize>,
    general: Vec<usize>,
}

impl<A: Address> Default for RuleBook<A> {
    fn default() -> Self {
        let (by_group, by_source) = (PrefixIndex::new(), PrefixIndex::new());
        Self { rules: Vec::new(), by_group, by_source, general: Vec::new() }
    }
}

impl<A: Address> FromIterator<Rule<A>> for RuleBook<A> {
    fn from_iter<I: IntoIterator<Item = Rule<A>>>(rules: I) -> Self {
        let mut book = Self::default();
        book.extend(rules);
        book
    }
}

impl<A: Address> Extend<Rule<A>> for RuleBook<A> {
    fn extend<I: IntoIterator<Item = Rule<A>>>(&mut self, rules: I) {
        rules.into_iter().for_each(|rule| self.push(rule.without_older_fields()));
    }
}

impl<A: Address> RuleBook<A> {
    /// Files a rule by whichever of its groups and its sources is the narrower.
    fn push(&mut self, rule: Rule<A>) {
        let narrowness = |prefixes: &Option<Vec<Prefix<A>>>| {
            Some(prefixes.as_ref()?.iter().map(Prefix::length).min().unwrap_or(u8::MAX))
        };
        let (index, prefixes) = match narrowness(&rule.groups) >= narrowness(&rule.sources) {
            true => (&mut self.by_group, &rule.groups),
            false => (&mut self.by_source, &rule.sources),
        };
        let place = self.rules.len();
        match prefixes {
            Some(prefixes) => prefixes.iter().for_each(|&prefix| index.insert(prefix, place)),
            None => self.general.push(place),
        }
        self.rules.push(rule);
    }

    /// The rules that could match, in order. Without a source, those of every source.
    fn candidates(
        &self,
        (source, group): (Option<A>, A),
    ) -> impl ExactSizeIterator<Item = usize> + use<A> {
        let mut places = SmallVec::<[usize; 8]>::from_slice(&self.general);
        places.extend(self.by_group.containing(group));
        match source {
            Some(source) => places.extend(self.by_source.containing(source)),
            None => places.extend(self.by_source.values()),
        }
        places.sort();
        places.dedup();
        places.into_iter()
    }

    /// In order. A source or an input that is not known may be any.
    fn possible(
        &self,
        flow: (Option<A>, A),
        input: Option<InterfaceId>,
    ) -> impl Iterator<Item = (RuleNumber, &Rule<A>)> {
        let numbered = |place: usize| Some((RuleNumber(place + 1), self.rules.get(place)?));
        let candidates = self.candidates(flow).filter_map(numbered);
        candidates.filter(move |(_, rule)| rule.may_match(flow, input))
    }

    /// None matches a flow that has no input.
    pub(crate) fn matching(&self, sg: Sg<A>, input: Option<InterfaceId>) -> MatchingRules<'_, A> {
        let possible = input.map(|_| self.possible((Some(sg.source), sg.group), input));
        MatchingRules(possible.into_iter().flatten().collect())
    }

    /// How many rules must be looked at for a flow.
    pub(crate) fn count_for(&self, sg: Sg<A>) -> usize {
        self.candidates((Some(sg.source), sg.group)).len()
    }

    /// Whether some rule could keep the flow from some output.
    pub(crate) fn may_deny(&self, sg: Sg<A>) -> bool {
        let mut possible = self.possible((Some(sg.source), sg.group), None);
        possible.any(|(_, rule)| rule.action == Some(Action::Deny))
    }

    /// Whether some rule could give a flow a second input. A source that is not known may be any.
    pub(crate) fn may_protect(&self, flow: (Option<A>, A)) -> bool {
        self.possible(flow, None).any(|(_, rule)| rule.protection.is_some())
    }

    /// Whether the rules keep a group from `output`, whatever its source or its input, where that is
    /// not known.
    pub(crate) fn surely_denies(
        &self,
        flow @ (source, _): (Option<A>, A),
        input: Option<InterfaceId>,
        output: InterfaceId,
    ) -> bool {
        let decides = |rule: &&Rule<A>| {
            let is_sure = (source.is_some() || rule.sources.is_none())
                && (input.is_some() || rule.inputs.is_none());
            rule.has_output(output) && rule.action.is_some_and(|it| is_sure || it == Action::Allow)
        };
        let mut possible = self.possible(flow, input).map(|(_, rule)| rule);
        possible.find(decides).is_some_and(|rule| rule.action == Some(Action::Deny))
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use proptest::prelude::*;

    use super::*;

    /// Few addresses, so that prefixes often meet.
    fn address() -> impl Strategy<Value = Ipv4Addr> {
        (0..8u32).prop_map(Ipv4Addr::from)
    }

    fn prefixes() -> impl Strategy<Value = Option<Vec<Prefix<Ipv4Addr>>>> {
        let prefix = (address(), 28..=32u8).prop_map(|(it, length)| Prefix::new(it, length));
        proptest::option::of(proptest::collection::vec(prefix, 0..3))
    }

    proptest! {
        #[test]
        fn the_index_finds_what_a_look_at_every_rule_finds(
            conditions in proptest::collection::vec((prefixes(), prefixes()), 0..12),
            source in proptest::option::of(address()),
            group in address(),
        ) {
            let rule = |(sources, groups)| Rule { sources, groups, ..Rule::default() };
            let book = RuleBook::from_iter(conditions.into_iter().map(rule));
            let all = (1..).map(RuleNumber).zip(&book.rules);
            let expected = all.filter(|(_, rule)| rule.may_match((source, group), None));
            prop_assert!(book.possible((source, group), None).eq(expected));
        }
    }
}

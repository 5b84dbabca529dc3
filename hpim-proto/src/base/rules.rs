//! The operator's rules for flows.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use super::{Address, InterfaceId, Prefix, Sg, covers};

/// Whether a flow may leave by an interface.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumString, strum::VariantNames,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Action {
    /// It may, whatever later rules say.
    Allow,
    /// It may not.
    Deny,
}

/// The kind of stream whose health is checked.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumString, strum::VariantNames,
)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[non_exhaustive]
pub enum Monitor {
    /// By its sequence numbers.
    Rtp,
    /// By its continuity counters.
    MpegTs,
}

/// Bits a second, counted by the packets' IP lengths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BitRate(pub u64);

/// A rule's place among the rules. The first is 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RuleNumber(pub usize);

/// What to do with some flows. Among the conditions, `None` matches all.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Rule<A> {
    /// The flows' sources.
    pub sources: Option<Vec<Prefix<A>>>,
    /// The flows' groups.
    pub groups: Option<Vec<Prefix<A>>>,
    /// The flows' inputs.
    pub from: Option<BTreeSet<InterfaceId>>,
    /// The outputs for which `action` holds.
    pub to: Option<BTreeSet<InterfaceId>>,
    /// Whether the flows may leave by those.
    pub action: Option<Action>,
    /// The TTL that their packets count as having arrived with.
    pub set_ttl: Option<u8>,
    /// The most that each of them may bring.
    pub max_rate: Option<BitRate>,
    /// How their health is checked.
    pub monitor: Option<Monitor>,
}

impl<A> Default for Rule<A> {
    fn default() -> Self {
        let (sources, groups, from, to, action, set_ttl, max_rate, monitor) = Default::default();
        Self { sources, groups, from, to, action, set_ttl, max_rate, monitor }
    }
}

/// What the rules have the forwarding plane do with a flow, besides the choice of its outputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Treatment {
    /// It may leave by no interface at all.
    pub is_denied: bool,
    /// See [`Rule::set_ttl`].
    pub set_ttl: Option<u8>,
    /// See [`Rule::max_rate`].
    pub max_rate: Option<BitRate>,
    /// See [`Rule::monitor`].
    pub monitor: Option<Monitor>,
}

/// The rules that match one flow, in order. For each key, the first that has it decides.
pub struct MatchingRules<'a, A>(SmallVec<[(RuleNumber, &'a Rule<A>); 4]>);

fn is_among(ids: Option<&BTreeSet<InterfaceId>>, id: InterfaceId) -> bool {
    ids.is_none_or(|ids| ids.contains(&id))
}

fn is_within<A: Address>(prefixes: Option<&[Prefix<A>]>, address: A) -> bool {
    prefixes.is_none_or(|prefixes| covers(prefixes, address))
}

impl<'a, A: Address> MatchingRules<'a, A> {
    pub(crate) fn new(rules: &'a [Rule<A>], sg: Sg<A>, input: Option<InterfaceId>) -> Self {
        let matches = |(_, rule): &(RuleNumber, &Rule<A>)| {
            is_within(rule.groups.as_deref(), sg.group)
                && is_within(rule.sources.as_deref(), sg.source)
                && input.is_some_and(|input| is_among(rule.from.as_ref(), input))
        };
        Self((1..).map(RuleNumber).zip(rules).filter(matches).collect())
    }

    fn first<T>(&self, key: impl Fn(&Rule<A>) -> Option<T>) -> Option<(RuleNumber, T)> {
        self.0.iter().find_map(|&(number, rule)| Some((number, key(rule)?)))
    }

    fn first_denial(&self, counts: impl Fn(&Rule<A>) -> bool) -> Option<RuleNumber> {
        let (number, action) = self.first(|rule| rule.action.filter(|_| counts(rule)))?;
        (action == Action::Deny).then_some(number)
    }

    /// The rule that keeps the flow from leaving by `output`.
    pub fn denial_to(&self, output: InterfaceId) -> Option<RuleNumber> {
        self.first_denial(|rule| is_among(rule.to.as_ref(), output))
    }

    /// The rule that keeps the flow from leaving at all.
    pub fn denial(&self) -> Option<RuleNumber> {
        self.first_denial(|rule| rule.to.is_none() || rule.action == Some(Action::Allow))
    }

    /// The flow's TTL, with the rule that sets it.
    pub fn set_ttl(&self) -> Option<(RuleNumber, u8)> {
        self.first(|rule| rule.set_ttl)
    }

    /// The flow's limit, with the rule that sets it.
    pub fn max_rate(&self) -> Option<(RuleNumber, BitRate)> {
        self.first(|rule| rule.max_rate)
    }

    pub(crate) fn treatment(&self) -> Treatment {
        Treatment {
            is_denied: self.denial().is_some(),
            set_ttl: self.set_ttl().map(|(_, ttl)| ttl),
            max_rate: self.max_rate().map(|(_, rate)| rate),
            monitor: self.first(|rule| rule.monitor).map(|(_, monitor)| monitor),
        }
    }
}

/// Whether the rules keep a group from `output`, whatever its source or its input, where that is
/// not known.
pub(crate) fn surely_deny<A: Address>(
    rules: &[Rule<A>],
    (source, group): (Option<A>, A),
    input: Option<InterfaceId>,
    output: InterfaceId,
) -> bool {
    let decides = |rule: &&Rule<A>| {
        let may_match = is_within(rule.groups.as_deref(), group)
            && source.is_none_or(|source| is_within(rule.sources.as_deref(), source))
            && input.is_none_or(|input| is_among(rule.from.as_ref(), input))
            && is_among(rule.to.as_ref(), output);
        let is_sure = (source.is_some() || rule.sources.is_none())
            && (input.is_some() || rule.from.is_none());
        may_match && rule.action.is_some_and(|action| is_sure || action == Action::Allow)
    };
    rules.iter().find(decides).is_some_and(|rule| rule.action == Some(Action::Deny))
}

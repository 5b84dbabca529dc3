//! The operator's rules for flows.

use std::collections::BTreeSet;
use std::time::Duration;

use smallvec::SmallVec;

use super::{Address, InterfaceId, InterfaceSet, Prefix, covers};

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
    /// By the numbers of MoldUDP64's messages.
    Moldudp64,
    /// By the numbers that a [`Sequence`] describes.
    Sequence,
}

/// A whole number in each UDP payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PayloadField {
    /// The bytes before it.
    pub offset: u16,
    /// Its own bytes, from 1 to 8.
    pub width: u8,
}

/// How a feed numbers its datagrams, or the messages in them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sequence {
    /// That of the datagram, or of its first message.
    pub number: PayloadField,
    /// How many messages it has, where those are numbered.
    pub count: Option<PayloadField>,
    /// Holds for both.
    pub is_little_endian: bool,
}

/// How the forwarding plane chooses between a flow's two inputs.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumString, strum::VariantNames,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
#[non_exhaustive]
pub enum Protect {
    /// It takes the second when the first has fallen behind.
    Standby,
    /// It takes each numbered packet from whichever has it first.
    Merge,
}

/// Has a flow drawn by a second input too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Protection {
    /// What is done with the two.
    pub mode: Protect,
    /// How far one may be behind the other.
    pub max_skew: Duration,
}

/// A Differentiated Services Code Point, from 0 to 63.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Dscp(pub u8);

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
    pub inputs: Option<InterfaceSet>,
    /// The outputs for which `action` holds.
    pub outputs: Option<InterfaceSet>,
    /// Stands for `inputs`, where that is not set.
    #[deprecated = "use `inputs`"]
    pub from: Option<BTreeSet<InterfaceId>>,
    /// Stands for `outputs`, where that is not set.
    #[deprecated = "use `outputs`"]
    pub to: Option<BTreeSet<InterfaceId>>,
    /// Whether the flows may leave by those.
    pub action: Option<Action>,
    /// The TTL that their packets count as having arrived with.
    pub set_ttl: Option<u8>,
    /// The most that each of them may bring.
    pub max_rate: Option<BitRate>,
    /// How their health is checked.
    pub monitor: Option<Monitor>,
    /// Goes with [`Monitor::Sequence`].
    pub sequence: Option<Sequence>,
    /// What their copies are marked with.
    pub set_dscp: Option<Dscp>,
    /// Whether they get a second input.
    pub protection: Option<Protection>,
}

impl<A> Default for Rule<A> {
    #[allow(deprecated, reason = "every field needs a value")]
    fn default() -> Self {
        let (sources, groups, inputs, outputs, from, to) = Default::default();
        let (action, set_ttl, max_rate, monitor, sequence, set_dscp) = Default::default();
        Self {
            sources,
            groups,
            inputs,
            outputs,
            from,
            to,
            action,
            set_ttl,
            max_rate,
            monitor,
            sequence,
            set_dscp,
            protection: None,
        }
    }
}

/// A source or an input that is not known may be any.
impl<A: Address> Rule<A> {
    pub(super) fn may_match(
        &self,
        (source, group): (Option<A>, A),
        input: Option<InterfaceId>,
    ) -> bool {
        is_within(self.groups.as_deref(), group)
            && match source {
                Some(source) => is_within(self.sources.as_deref(), source),
                None => !self.sources.as_ref().is_some_and(Vec::is_empty),
            }
            && input.is_none_or(|input| is_among(self.inputs.as_ref(), input))
    }

    pub(super) fn has_output(&self, output: InterfaceId) -> bool {
        is_among(self.outputs.as_ref(), output)
    }

    #[allow(deprecated, reason = "this keeps them working")]
    pub(super) fn without_older_fields(mut self) -> Self {
        self.inputs = self.inputs.or(self.from.take().map(InterfaceSet::from_iter));
        self.outputs = self.outputs.or(self.to.take().map(InterfaceSet::from_iter));
        self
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
    /// See [`Rule::sequence`].
    pub sequence: Option<Sequence>,
    /// See [`Rule::set_dscp`].
    pub set_dscp: Option<Dscp>,
    /// See [`Rule::protection`].
    pub protection: Option<Protection>,
    /// Where a protected flow is accepted besides its input. Of a packet that comes by both, even
    /// after passing this router, only one copy may be forwarded.
    pub second_input: Option<InterfaceId>,
    /// Its packets are also to be given to [`Router::register`](crate::Router::register), for this PIM link.
    pub registered_by: Option<InterfaceId>,
}

/// The rules that match one flow, in order. For each key, the first that has it decides.
pub struct MatchingRules<'a, A>(pub(super) SmallVec<[(RuleNumber, &'a Rule<A>); 4]>);

fn is_among(ids: Option<&InterfaceSet>, id: InterfaceId) -> bool {
    ids.is_none_or(|ids| ids.contains(id))
}

fn is_within<A: Address>(prefixes: Option<&[Prefix<A>]>, address: A) -> bool {
    prefixes.is_none_or(|prefixes| covers(prefixes, address))
}

impl<A: Address> MatchingRules<'_, A> {
    fn first<T>(&self, key: impl Fn(&Rule<A>) -> Option<T>) -> Option<(RuleNumber, T)> {
        self.0.iter().find_map(|&(number, rule)| Some((number, key(rule)?)))
    }

    fn first_denial(&self, counts: impl Fn(&Rule<A>) -> bool) -> Option<RuleNumber> {
        let (number, action) = self.first(|rule| rule.action.filter(|_| counts(rule)))?;
        (action == Action::Deny).then_some(number)
    }

    /// The rule that keeps the flow from leaving by `output`.
    pub fn denial_to(&self, output: InterfaceId) -> Option<RuleNumber> {
        self.first_denial(|rule| rule.has_output(output))
    }

    /// The rule that keeps the flow from leaving at all.
    pub fn denial(&self) -> Option<RuleNumber> {
        self.first_denial(|rule| rule.outputs.is_none() || rule.action == Some(Action::Allow))
    }

    /// The flow's TTL, with the rule that sets it.
    pub fn set_ttl(&self) -> Option<(RuleNumber, u8)> {
        self.first(|rule| rule.set_ttl)
    }

    /// The flow's limit, with the rule that sets it.
    pub fn max_rate(&self) -> Option<(RuleNumber, BitRate)> {
        self.first(|rule| rule.max_rate)
    }

    /// The DSCP of the flow's copies, with the rule that sets it.
    pub fn set_dscp(&self) -> Option<(RuleNumber, Dscp)> {
        self.first(|rule| rule.set_dscp)
    }

    /// The flow's protection, with the rule that asks for it.
    pub fn protection(&self) -> Option<(RuleNumber, Protection)> {
        self.first(|rule| rule.protection)
    }

    pub(crate) fn treatment(&self) -> Treatment {
        let monitor = self.first(|rule| Some((rule.monitor?, rule.sequence))).map(|(_, it)| it);
        Treatment {
            is_denied: self.denial().is_some(),
            set_ttl: self.set_ttl().map(|(_, ttl)| ttl),
            max_rate: self.max_rate().map(|(_, rate)| rate),
            monitor: monitor.map(|(kind, _)| kind),
            sequence: monitor.and_then(|(_, sequence)| sequence),
            set_dscp: self.set_dscp().map(|(_, dscp)| dscp),
            protection: self.protection().map(|(_, protection)| protection),
            second_input: None,
            registered_by: None,
        }
    }
}

//! A `[[rule]]` section.

use std::time::Duration;

use hpim_proto::{Action, Monitor, PayloadField, Protect, Protection, Sequence};
use serde::{Deserialize, Serialize};

use super::addresses::{GroupPrefix, SourcePrefix};
use super::values::{CodePoint, InterfaceName, Number, Period, Rate, Word};

/// Each new or changed flow is held against every rule.
pub const MOST_RULES: usize = 10_000;
/// That of SMPTE 2022-7's class A.
const DEFAULT_MAX_SKEW: Duration = Duration::from_millis(10);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct RuleSection {
    pub sources: Option<Vec<SourcePrefix>>,
    pub groups: Option<Vec<GroupPrefix>>,
    pub from: Option<Vec<InterfaceName>>,
    pub to: Option<Vec<InterfaceName>>,
    pub action: Option<Word<Action>>,
    pub set_ttl: Option<Number<2, 255>>,
    pub max_rate: Option<Rate>,
    pub set_dscp: Option<CodePoint>,
    pub monitor: Option<Word<Monitor>>,
    pub sequence: Option<SequenceTable>,
    protect: Option<Word<Protect>>,
    max_skew: Option<Period<1, 1000>>,
}

/// Far enough for the largest jumbo frame.
type Offset = Number<0, 9000>;
type Width = Number<1, 8>;

/// Where a feed has its numbers.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SequenceTable {
    offset: Offset,
    width: Width,
    #[serde(default)]
    order: Word<ByteOrder>,
    count: Option<CountTable>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct CountTable {
    offset: Offset,
    width: Width,
}

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
enum ByteOrder {
    #[default]
    Big,
    Little,
}

impl From<SequenceTable> for Sequence {
    fn from(table: SequenceTable) -> Self {
        let field = |offset: Offset, width: Width| PayloadField {
            offset: offset.0 as u16,
            width: width.0 as u8,
        };
        Self {
            number: field(table.offset, table.width),
            count: table.count.map(|count| field(count.offset, count.width)),
            is_little_endian: table.order.0 == ByteOrder::Little,
        }
    }
}

impl RuleSection {
    pub fn protection(&self) -> Option<Protection> {
        let max_skew = self.max_skew.map_or(DEFAULT_MAX_SKEW, |skew| skew.0);
        self.protect.map(|mode| Protection { mode: mode.0, max_skew })
    }

    /// A rule that matches nothing by mistake would let through what it is meant to stop.
    pub(super) fn check(&self, is_known: impl Fn(&str) -> bool) -> Result<(), String> {
        let lengths = [
            ("sources", self.sources.as_ref().map(Vec::len)),
            ("groups", self.groups.as_ref().map(Vec::len)),
            ("from", self.from.as_ref().map(Vec::len)),
            ("to", self.to.as_ref().map(Vec::len)),
        ];
        let mut names = self.from.iter().chain(&self.to).flatten();
        let treats_packets = self.set_ttl.is_some()
            || self.max_rate.is_some()
            || self.set_dscp.is_some()
            || self.monitor.is_some()
            || self.protect.is_some();
        let merges = self.protect.is_some_and(|mode| mode.0 == Protect::Merge);
        let reads_numbers = self.monitor.is_some_and(|monitor| monitor.0 == Monitor::Sequence);
        if let Some((key, _)) = lengths.iter().find(|(_, length)| *length == Some(0)) {
            Err(format!("an empty `{key}` matches nothing; leave it out to match all"))
        } else if let Some(name) = names.find(|it| !it.is_pattern() && !is_known(it.as_str())) {
            Err(format!("this rule names `{name}`, which has no [[interface]] section"))
        } else if reads_numbers && self.sequence.is_none() {
            Err("say where the numbers are, as in sequence = { offset = 0, width = 4 }".into())
        } else if self.sequence.is_some() && !reads_numbers {
            Err(r#"`sequence` goes only with monitor = "sequence""#.into())
        } else if merges && self.monitor.is_none_or(|monitor| monitor.0 == Monitor::MpegTs) {
            Err(r#"a merge needs numbered packets; add monitor = "rtp", "moldudp64" or "sequence""#
                .into())
        } else if self.max_skew.is_some() && self.protect.is_none() {
            Err("`max-skew` goes only with `protect`".into())
        } else if self.action.is_none() && !treats_packets {
            Err("this rule does nothing; give it action, set-ttl, set-dscp, max-rate, monitor or protect"
                .into())
        } else if self.to.is_some() && treats_packets {
            Err("`to` goes only with action; put the other keys into a rule of their own".into())
        } else {
            Ok(())
        }
    }
}

//! The rules as the protocol takes them, with interfaces in the place of names and patterns.

use std::collections::HashMap;

use hpim_linux::netlink::Device;
use hpim_proto::{Address, InterfaceId, InterfaceSet, Rule, RuleBook};

use crate::config::{Config, GroupPrefix, InterfaceName, RuleSection, SourcePrefix};

/// An interface with its name and its alternative names.
type Names = (InterfaceId, String, Vec<String>);

/// The interfaces for which the rules were last worked out.
#[derive(Default)]
pub struct RuleNames(Option<Vec<Names>>);

impl RuleNames {
    /// Returns whether the rules must be worked out again.
    pub fn update<'a>(&mut self, devices: impl Iterator<Item = (InterfaceId, &'a Device)>) -> bool {
        let names = devices.map(|(id, it)| (id, it.name.clone(), it.alternative_names.clone()));
        let old = self.0.replace(names.collect());
        old != self.0
    }

    fn matching(&self, wanted: &InterfaceName) -> Vec<InterfaceId> {
        let all = self.0.iter().flatten();
        all.filter(|(_, name, others)| wanted.matches(name, others)).map(|&(id, ..)| id).collect()
    }

    pub fn rules<'a, A: Address>(&self, config: &'a Config) -> RuleBook<A> {
        // Many rules have the same few names, and then share one set.
        let (mut by_name, mut by_list) = (HashMap::new(), HashMap::new());
        let mut ids = |names: &'a [InterfaceName]| {
            let list = Vec::from_iter(names.iter().map(InterfaceName::as_str));
            let set = by_list.entry(list).or_insert_with(|| {
                let mut ids = Vec::<InterfaceId>::new();
                for name in names {
                    ids.extend(
                        &*by_name.entry(name.as_str()).or_insert_with(|| self.matching(name)),
                    );
                }
                InterfaceSet::from_iter(ids)
            });
            set.clone()
        };
        let resolve = |section: &'a RuleSection| {
            let mut rule = Rule::default();
            rule.sources = section.sources.as_deref().map(SourcePrefix::of_family);
            rule.groups = section.groups.as_deref().map(GroupPrefix::of_family);
            rule.inputs = section.from.as_deref().map(&mut ids);
            rule.outputs = section.to.as_deref().map(&mut ids);
            rule.action = section.action.map(|action| action.0);
            rule.set_ttl = section.set_ttl.map(|ttl| ttl.0 as u8);
            rule.max_rate = section.max_rate.map(|rate| rate.0);
            rule.monitor = section.monitor.map(|monitor| monitor.0);
            rule.sequence = section.sequence.map(Into::into);
            rule.set_dscp = section.set_dscp.map(Into::into);
            rule
        };
        config.rules().map(resolve).collect()
    }
}

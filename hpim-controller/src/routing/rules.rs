//! The rules as the protocol takes them, with interfaces in the place of names and patterns.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use hpim_linux::netlink::Device;
use hpim_proto::{Address, InterfaceId, InterfaceSet, Rule, RuleBook};

use crate::config::{Config, GroupPrefix, InterfaceName, RuleSection, SourcePrefix};

const RULES_PER_TURN: usize = 500;

/// An interface with its name and its alternative names.
type Names = (InterfaceId, String, Vec<String>);
type Books = (RuleBook<Ipv4Addr>, RuleBook<Ipv6Addr>);

#[derive(Default)]
pub struct RuleMaker {
    /// The interfaces for which the rules were last begun.
    names: Option<Vec<Names>>,
    draft: Option<Draft>,
}

#[derive(Default)]
struct Draft {
    books: Books,
    done: usize,
    /// Many rules have the same few names, and then share one set.
    by_name: HashMap<String, Vec<InterfaceId>>,
    by_list: HashMap<Vec<String>, InterfaceSet>,
}

impl RuleMaker {
    /// Begins the rules anew if these are other interfaces than before.
    pub fn update<'a>(&mut self, devices: impl Iterator<Item = (InterfaceId, &'a Device)>) {
        let names = devices.map(|(id, it)| (id, it.name.clone(), it.alternative_names.clone()));
        if self.names.replace(names.collect()) != self.names {
            self.draft = Some(Draft::default());
        }
    }

    pub fn is_at_work(&self) -> bool {
        self.draft.is_some()
    }

    /// Works out some more rules, and gives them all once they are done.
    pub fn advance(&mut self, config: &Config) -> Option<Books> {
        let (draft, names) = (self.draft.as_mut()?, self.names.as_deref()?);
        for section in config.rules().skip(draft.done).take(RULES_PER_TURN) {
            let [inputs, outputs] = [&section.from, &section.to]
                .map(|wanted| Some(draft.set_of(wanted.as_deref()?, names)));
            draft.books.0.extend([rule(section, inputs.clone(), outputs.clone())]);
            draft.books.1.extend([rule(section, inputs, outputs)]);
            draft.done += 1;
        }
        self.draft.take_if(|draft| draft.done >= config.rules().count()).map(|draft| draft.books)
    }
}

impl Draft {
    fn set_of(&mut self, wanted: &[InterfaceName], all: &[Names]) -> InterfaceSet {
        let list = wanted.iter().map(|name| name.as_str().into()).collect();
        let set = self.by_list.entry(list).or_insert_with(|| {
            let mut ids = Vec::<InterfaceId>::new();
            for wanted in wanted {
                let matching = all.iter().filter(|(_, name, others)| wanted.matches(name, others));
                let known = self.by_name.entry(wanted.as_str().into());
                ids.extend(&*known.or_insert_with(|| matching.map(|&(id, ..)| id).collect()));
            }
            InterfaceSet::from_iter(ids)
        });
        set.clone()
    }
}

fn rule<A: Address>(
    section: &RuleSection,
    inputs: Option<InterfaceSet>,
    outputs: Option<InterfaceSet>,
) -> Rule<A> {
    let mut rule = Rule::default();
    rule.sources = section.sources.as_deref().map(SourcePrefix::of_family);
    rule.groups = section.groups.as_deref().map(GroupPrefix::of_family);
    (rule.inputs, rule.outputs) = (inputs, outputs);
    rule.action = section.action.map(|action| action.0);
    rule.set_ttl = section.set_ttl.map(|ttl| ttl.0 as u8);
    rule.max_rate = section.max_rate.map(|rate| rate.0);
    rule.monitor = section.monitor.map(|monitor| monitor.0);
    rule.sequence = section.sequence.map(Into::into);
    rule.set_dscp = section.set_dscp.map(Into::into);
    rule.protection = section.protection();
    rule
}

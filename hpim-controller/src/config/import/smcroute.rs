//! Converting an `smcroute.conf`.
//!
//! smcroute runs no protocol and looks at no unicast route. So each interface becomes an upstream one,
//! which takes a source wherever its data comes, and sends out only its static groups. Rules then tie
//! each route to its input. Like smcroute, this skips a line that it cannot use.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Result, anyhow, ensure};
use hpim_proto::Address;
use ipnetwork::IpNetwork;

use super::conversion::{Conversion, check_interface_count, quoted};
use super::words::Word;
use crate::config::files::LARGEST_FILE;
use crate::config::rule::MOST_RULES;
use crate::config::values::Number;
use crate::config::{InterfaceName, SourcePrefix, StaticGroup};

/// An `mgroup` with a prefix becomes one join for each address.
const MOST_JOINS: usize = 65_536;

const KEYWORDS: [&str; 13] = [
    "phyint",
    "mgroup",
    "ssmgroup",
    "mroute",
    "include",
    "enable",
    "disable",
    "ttl-threshold",
    "mrdisc",
    "from",
    "source",
    "group",
    "to",
];

struct Route {
    line: usize,
    /// smcroute tries the routes for one source and one group first, and then the others in their
    /// order. Routes for the same flows add up, and share the line of the first.
    rank: (bool, usize),
    from: String,
    flows: StaticGroup,
    to: BTreeSet<String>,
}

impl Route {
    fn begin_rule(&self, out: &mut Conversion) {
        out.section("rule");
        out.list("from", [&self.from]);
        if let Some(sources) = self.flows.sources {
            out.list("sources", [sources]);
        }
        out.list("groups", [self.flows.groups]);
    }

    fn shares_an_input(&self, from: &str) -> bool {
        covers(from, &self.from) || covers(&self.from, from)
    }

    /// Whether every flow of the other is one of its own.
    fn hides(&self, other: &Self) -> bool {
        let holds = |ours: IpNetwork, theirs: IpNetwork| {
            ours.contains(theirs.network()) && ours.prefix() <= theirs.prefix()
        };
        let has_sources = |ours: SourcePrefix| {
            other.flows.sources.is_some_and(|it| holds(ours.network(), it.network()))
        };
        holds(self.flows.groups.network(), other.flows.groups.network())
            && self.flows.sources.is_none_or(has_sources)
            && covers(&self.from, &other.from)
    }

    fn overlaps(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.flows.groups.network(), other.flows.groups.network());
        self.shares_an_input(&other.from)
            && (theirs.contains(ours.network()) || ours.contains(theirs.network()))
    }
}

#[derive(Default)]
struct File {
    /// Each interface that is named, with its `ttl-threshold`.
    thresholds: BTreeMap<String, Option<u32>>,
    /// Each `enable` as true and each `disable` as false, in order.
    switches: Vec<(String, bool)>,
    joins: Vec<(String, String)>,
    /// With those that are left out, since they take time too.
    joins_tried: usize,
    routes: Vec<Route>,
    has_plain_ssm_join: bool,
    out: Conversion,
}

pub fn convert(lines: &[Vec<Word<'_>>]) -> Result<Conversion> {
    let mut file = File::default();
    for (first, rest) in lines.iter().filter_map(|line| line.split_first()) {
        if let Err(why) = file.read_line(*first, rest.iter().copied()) {
            let place = format!("line {}: ", first.line);
            file.out.warn(format!(
                "Line {} is left out: {}.",
                first.line,
                why.to_string().trim_start_matches(&place)
            ));
        }
        check_interface_count(file.thresholds.len().max(file.switches.len()), *first)?;
        ensure!(file.routes.len() < MOST_RULES / 2, "there are over {} routes", MOST_RULES / 2 - 1);
    }
    file.write()
}

/// smcroute takes a word for the keyword that it begins with.
fn keyword(word: Word<'_>) -> &'static str {
    let text = word.keyword();
    KEYWORDS.into_iter().find(|keyword| text.starts_with(keyword)).unwrap_or_default()
}

/// smcroute's wildcard is a final `+`.
fn interface(word: Word<'_>) -> Result<String> {
    let name = word.text.strip_suffix('+').map_or(word.text.into(), |start| format!("{start}*"));
    word.with_text(&name).parse::<InterfaceName>().map(|name| name.to_string())
}

fn ignored(word: Word<'_>) -> String {
    format!("Line {}: `{}` means nothing here, and is ignored.", word.line, word.text)
}

fn covers(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
}

impl File {
    fn read_line<'a>(
        &mut self,
        first: Word<'a>,
        mut rest: impl Iterator<Item = Word<'a>>,
    ) -> Result<()> {
        match keyword(first) {
            "phyint" => self.read_phyint(first.value(&mut rest)?, rest),
            "mgroup" | "ssmgroup" | "mroute" => self.read_flows(first, rest),
            "include" => {
                let path = first.value(&mut rest)?.text;
                self.out.warn(format!("include {path} is not followed. Join the files with cat, and import them as one."));
                Ok(())
            }
            _ => Err(first.unexpected("phyint, mgroup, mroute or include")),
        }
    }

    fn read_phyint<'a>(
        &mut self,
        name: Word<'a>,
        mut rest: impl Iterator<Item = Word<'a>>,
    ) -> Result<()> {
        let name = interface(name)?;
        let threshold = self.thresholds.entry(name.clone()).or_default();
        while let Some(word) = rest.next() {
            match keyword(word) {
                switch @ ("enable" | "disable") => self.switches.push((name.clone(), switch == "enable")),
                "ttl-threshold" => *threshold = Some(word.value(&mut rest)?.parse::<Number<1, 255>>()?.0),
                "mrdisc" => self.out.warn(format!("{name}: mrdisc has no counterpart. Use join-groups, or make its switch port a router port.")),
                _ => self.out.warn(ignored(word)),
            }
        }
        Ok(())
    }

    fn read_flows<'a>(
        &mut self,
        first: Word<'a>,
        mut rest: impl Iterator<Item = Word<'a>>,
    ) -> Result<()> {
        let (mut from, mut source, mut group, mut to) = (None, None, None, BTreeSet::new());
        let is_route = keyword(first) == "mroute";
        while let Some(word) = rest.next() {
            match keyword(word) {
                "from" => from = Some(interface(word.value(&mut rest)?)?),
                "source" => source = Some(word.value(&mut rest)?.text),
                "group" => group = Some(word.value(&mut rest)?.text),
                "to" if is_route => to = rest.by_ref().map(interface).collect::<Result<_>>()?,
                _ => self.out.warn(ignored(word)),
            }
        }
        let lacks = |what| first.mistake(format_args!("this {} lacks `{what}`", first.text));
        let (from, group) =
            (from.ok_or_else(|| lacks("from"))?, group.ok_or_else(|| lacks("group"))?);
        // To smcroute, a length of 0 means no prefix at all.
        let source =
            source.map(|it| it.trim_end_matches("/0")).filter(|it| !["0.0.0.0", "::"].contains(it));
        let group = group.trim_end_matches("/0");
        let text = source.map_or(group.into(), |source| format!("{source},{group}"));
        let flows: StaticGroup = first.with_text(&text).parse()?;
        for name in to.iter().chain([&from]) {
            self.thresholds.entry(name.clone()).or_default();
        }
        if !is_route {
            return self.add_joins(&from, flows);
        }
        if to.contains(&from) && !from.ends_with('*') {
            self.out.warn(format!(
                "Line {}: hpim never sends a packet back out of {from}.",
                first.line
            ));
        }
        let same =
            self.routes.iter().find(|route| route.flows == flows && route.shares_an_input(&from));
        let is_wide = flows.single().is_none_or(|join| join.source.is_none());
        let rank = same.map_or((is_wide, first.line), |route| route.rank);
        match self.routes.iter_mut().find(|route| route.flows == flows && route.from == from) {
            Some(same) => same.to.extend(to),
            None => self.routes.push(Route { line: first.line, rank, from, flows, to }),
        }
        Ok(())
    }

    fn add_joins(&mut self, from: &str, flows: StaticGroup) -> Result<()> {
        let free_bits =
            |it: IpNetwork| u32::from(if it.is_ipv4() { 32 } else { 128 } - it.prefix());
        let bits = free_bits(flows.groups.network())
            + flows.sources.map_or(0, |it| free_bits(it.network()));
        let total = 1_usize.checked_shl(bits).map(|count| count.saturating_add(self.joins_tried));
        self.joins_tried = total
            .filter(|&total| total <= MOST_JOINS)
            .ok_or(anyhow!("it would make over {MOST_JOINS} joins"))?;
        for group in flows.groups.network().iter() {
            let sources = flows.sources.into_iter().flat_map(|it| it.network().iter());
            let joins = sources.map(|source| format!("{source},{group}"));
            for join in joins.chain(flows.sources.is_none().then(|| group.to_string())) {
                if join.parse::<StaticGroup>().is_ok() {
                    self.joins.push((from.into(), join));
                    self.has_plain_ssm_join |= flows.sources.is_none() && is_source_specific(group);
                }
            }
        }
        Ok(())
    }

    fn write(mut self) -> Result<Conversion> {
        let switches = std::mem::take(&mut self.switches);
        let enabled = BTreeSet::from_iter(
            self.thresholds
                .keys()
                .filter(|name| {
                    switches.iter().rfind(|(of, _)| covers(of, name)).is_none_or(|&(_, on)| on)
                })
                .cloned(),
        );
        let is_enabled = |name: &str| enabled.contains(name);
        let mut out = std::mem::take(&mut self.out);
        out.ignore_routes();
        if self.has_plain_ssm_join {
            out.allow_plain_joins();
        }
        // An exact name outranks a pattern anyway, and a longer pattern must come before a shorter.
        let mut names = Vec::from_iter(&enabled);
        names.sort_by_key(|name| name.ends_with('*').then_some(Reverse(name.len())));
        for name in names {
            self.write_interface(name, &mut out);
            // A pattern's joins and routes are written out for each interface that it covers.
            let limit = LARGEST_FILE >> 20;
            ensure!(out.toml.len() as u64 <= LARGEST_FILE, "the result would exceed {limit} MiB");
        }
        for (name, _) in switches.iter().filter(|(name, _)| !is_enabled(name)) {
            if enabled.iter().any(|other| covers(other, name)) {
                out.warn(format!("{name} was disabled, and is now matched by a pattern."));
            }
        }
        self.routes.retain_mut(|route| {
            route.to.retain(|name| is_enabled(name));
            is_enabled(&route.from)
        });
        self.write_rules(&mut out);
        let skipped = out.warnings.first().map(|first| format!(". {first}")).unwrap_or_default();
        ensure!(
            out.toml.contains("[[interface]]"),
            "it names no interface that is enabled{skipped}"
        );
        if !self.joins.is_empty() {
            out.warn("hpim joins for mgroup without the kernel. A program on this router gets such a group only if it joins too.");
        }
        if self.routes.is_empty() {
            out.warn("There is no mroute, so nothing is forwarded. If smcroutectl adds the routes, write them as mroute lines and import again.");
        }
        Ok(out)
    }

    fn write_interface(&self, name: &str, out: &mut Conversion) {
        out.section("interface");
        out.key("name", quoted(name));
        out.key("upstream", true);
        let joins = self.joins.iter().filter(|(on, _)| covers(on, name)).map(|(_, join)| join);
        let joins = BTreeSet::from_iter(joins);
        if !joins.is_empty() {
            out.list("join-groups", joins);
        }
        let leaving = self.routes.iter().filter(|route| route.to.iter().any(|to| covers(to, name)));
        let statics = BTreeSet::from_iter(leaving.map(|route| as_static_group(route.flows)));
        if !statics.is_empty() {
            out.list("static-groups", statics);
        }
        let thresholds = self.thresholds.iter().filter(|(pattern, _)| covers(pattern, name));
        if let Some(threshold) = thresholds.filter_map(|(_, threshold)| *threshold).next_back() {
            out.key("ttl-threshold", threshold);
        }
    }

    fn write_rules(&mut self, out: &mut Conversion) {
        self.routes.sort_by_key(|route| route.rank);
        let mut passed = 0;
        // Routes of one rank add up, so none may deny before all have allowed.
        for equals in self.routes.chunk_by(|a, b| a.rank == b.rank) {
            for route in equals.iter().filter(|route| !route.to.is_empty()) {
                if let Some(earlier) =
                    self.routes.iter().take(passed).find(|earlier| earlier.hides(route))
                {
                    out.warn(format!(
                        "Line {} has no effect, as in smcroute, since line {} matches first.",
                        route.line, earlier.line
                    ));
                }
                route.begin_rule(out);
                out.list("to", &route.to);
                out.key("action", quoted("allow"));
            }
            passed += equals.len();
            let later = || self.routes.iter().skip(passed);
            for route in equals.iter().filter(|route| later().any(|later| later.overlaps(route))) {
                route.begin_rule(out);
                out.key("action", quoted("deny"));
            }
        }
        out.section("rule");
        out.key("action", quoted("deny"));
    }
}

fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.is_source_specific(),
        IpAddr::V6(group) => group.is_source_specific(),
    }
}

/// A source-specific group needs its sources spelt out, even if they are all.
fn as_static_group(flows: StaticGroup) -> String {
    match flows.single().filter(|it| it.source.is_none() && is_source_specific(it.group)) {
        Some(join) => {
            format!("{},{flows}", if join.group.is_ipv4() { "0.0.0.0/0" } else { "::/0" })
        }
        None => flows.to_string(),
    }
}

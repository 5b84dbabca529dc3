//! Converting an `smcroute.conf`.
//!
//! smcroute runs no protocol and looks at no unicast route. So each interface becomes an upstream one,
//! which takes a source wherever its data comes, and sends out only its static groups. Rules then tie
//! each route to its input.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use hpim_proto::Address;
use ipnetwork::IpNetwork;

use super::conversion::{Conversion, check_interface_count, quoted};
use super::words::Word;
use crate::config::load::LARGEST_FILE;
use crate::config::rule::MOST_RULES;
use crate::config::values::Number;
use crate::config::{InterfaceName, StaticGroup};

/// An `mgroup` with a prefix becomes one join for each address.
const MOST_JOINS: usize = 65_536;

struct Route {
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

    fn overlaps(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.flows.groups.network(), other.flows.groups.network());
        (covers(&other.from, &self.from) || covers(&self.from, &other.from))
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
        let mut rest = rest.iter().copied();
        match first.keyword().as_str() {
            "phyint" => file.read_phyint(first.value(&mut rest)?, rest)?,
            "mgroup" | "ssmgroup" | "mroute" => file.read_flows(*first, rest)?,
            "include" => {
                let path = first.value(&mut rest)?.text;
                file.out.warn(format!("include {path} is not followed. Join the files with cat, and import them as one."));
            }
            _ => return Err(first.unexpected("phyint, mgroup, mroute or include")),
        }
        check_interface_count(file.thresholds.len().max(file.switches.len()), *first)?;
    }
    file.write()
}

/// smcroute's wildcard is a final `+`.
fn interface(word: Word<'_>) -> Result<String> {
    let name = word.text.strip_suffix('+').map_or(word.text.into(), |start| format!("{start}*"));
    word.with_text(&name).parse::<InterfaceName>().map(|name| name.to_string())
}

fn covers(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
}

/// Each address, as far as there is room for joins.
fn addresses(network: IpNetwork) -> impl Iterator<Item = IpAddr> {
    network.iter().take(MOST_JOINS + 1)
}

impl File {
    fn read_phyint<'a>(
        &mut self,
        name: Word<'a>,
        mut rest: impl Iterator<Item = Word<'a>>,
    ) -> Result<()> {
        let name = interface(name)?;
        let threshold = self.thresholds.entry(name.clone()).or_default();
        while let Some(word) = rest.next() {
            match word.keyword().as_str() {
                switch @ ("enable" | "disable") => self.switches.push((name.clone(), switch == "enable")),
                "ttl-threshold" => *threshold = Some(word.value(&mut rest)?.parse::<Number<1, 255>>()?.0),
                "mrdisc" => self.out.warn(format!("{name}: mrdisc has no counterpart. Use join-groups, or make its switch port a router port.")),
                _ => return Err(word.unexpected("enable, disable, mrdisc or ttl-threshold")),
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
        let is_route = first.is_any(&["mroute"]);
        while let Some(word) = rest.next() {
            match word.keyword().as_str() {
                "from" => from = Some(interface(word.value(&mut rest)?)?),
                "source" => source = Some(word.value(&mut rest)?.text),
                "group" => group = Some(word.value(&mut rest)?.text),
                "to" if is_route => to = rest.by_ref().map(interface).collect::<Result<_>>()?,
                _ => return Err(word.unexpected("from, source, group or to")),
            }
        }
        let lacks = |what| first.mistake(format_args!("this {} lacks `{what}`", first.text));
        let (from, group) =
            (from.ok_or_else(|| lacks("from"))?, group.ok_or_else(|| lacks("group"))?);
        let source =
            source.filter(|source| !["0.0.0.0", "::", "0.0.0.0/0", "::/0"].contains(source));
        let text = source.map_or(group.into(), |source| format!("{source},{group}"));
        let flows: StaticGroup = match text.parse() {
            Err(why) if is_link_local(group) => {
                self.out.warn(format!("Line {} is left out: {why}.", first.line));
                return Ok(());
            }
            parsed => parsed.map_err(|why| first.mistake(why))?,
        };
        for name in to.iter().chain([&from]) {
            self.thresholds.entry(name.clone()).or_default();
        }
        if !is_route {
            return self.add_joins(&from, flows).with_context(|| format!("line {}", first.line));
        }
        if to.is_empty() {
            return Err(lacks("to"));
        }
        if to.contains(&from) && !from.ends_with('*') {
            self.out.warn(format!(
                "Line {}: hpim never sends a packet back out of {from}.",
                first.line
            ));
        }
        match self.routes.iter_mut().find(|route| route.from == from && route.flows == flows) {
            Some(same) => same.to.extend(to),
            None => self.routes.push(Route { from, flows, to }),
        }
        ensure!(self.routes.len() < MOST_RULES / 2, "there are over {} routes", MOST_RULES / 2 - 1);
        Ok(())
    }

    fn add_joins(&mut self, from: &str, flows: StaticGroup) -> Result<()> {
        for group in addresses(flows.groups.network()) {
            let sources = flows.sources.into_iter().flat_map(|it| addresses(it.network()));
            let joins = sources.map(|source| format!("{source},{group}"));
            for join in joins.chain(flows.sources.is_none().then(|| group.to_string())) {
                self.joins_tried += 1;
                ensure!(self.joins_tried <= MOST_JOINS, "there are over {MOST_JOINS} joins");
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
            is_enabled(&route.from) && !route.to.is_empty()
        });
        self.write_rules(&mut out);
        ensure!(out.toml.contains("[[interface]]"), "it names no interface that is enabled");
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

    /// A route that names its source outranks one that does not, and a longer prefix a shorter.
    fn write_rules(&mut self, out: &mut Conversion) {
        let lengths = |flows: StaticGroup| {
            (flows.sources.map(|it| it.network().prefix()), flows.groups.network().prefix())
        };
        self.routes.sort_by_key(|route| Reverse(lengths(route.flows)));
        let mut passed = 0;
        // Routes of one rank add up, so none may deny before all have allowed.
        for equals in self.routes.chunk_by(|a, b| lengths(a.flows) == lengths(b.flows)) {
            passed += equals.len();
            for route in equals {
                route.begin_rule(out);
                out.list("to", &route.to);
                out.key("action", quoted("allow"));
            }
            let wider = || self.routes.iter().skip(passed);
            for route in equals.iter().filter(|route| wider().any(|wider| wider.overlaps(route))) {
                route.begin_rule(out);
                out.key("action", quoted("deny"));
            }
        }
        out.section("rule");
        out.key("action", quoted("deny"));
    }
}

fn is_link_local(group: &str) -> bool {
    let is_local = |group: IpAddr| match group {
        IpAddr::V4(group) => !group.is_routable_group(),
        IpAddr::V6(group) => !group.is_routable_group(),
    };
    group.parse::<IpNetwork>().is_ok_and(|it| it.ip().is_multicast() && is_local(it.broadcast()))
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

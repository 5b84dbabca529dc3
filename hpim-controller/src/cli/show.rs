//! The router's answers as text or JSON.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::net::IpAddr;

use anyhow::Result;
use hpim_linux::printable;
use serde::Serialize;

use super::numbers::{duration, milliseconds, scaled};
use super::table::table;
use crate::control::{
    Answer, DropRow, EventRow, Explanation, Finding, FlowRow, GroupRow, InterfaceRow, NeighborRow,
    StatusRow, StreamRow, TreeRow,
};

pub fn render(answer: Answer, json: bool) -> Result<String> {
    fn list<T: Serialize>(
        rows: Vec<T>,
        json: bool,
        as_table: fn(Vec<T>) -> String,
    ) -> Result<String> {
        if !json {
            return Ok(as_table(rows));
        }
        // A line for each object suits people and line-oriented tools alike.
        let lines = rows.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
        Ok(if lines.is_empty() { "[]\n".into() } else { format!("[\n{}\n]\n", lines.join(",\n")) })
    }

    Ok(match answer {
        Answer::Flows(rows) => list(rows, json, flows)?,
        Answer::Trees(rows) => list(rows, json, trees)?,
        Answer::Neighbors(rows) => list(rows, json, neighbors)?,
        Answer::Groups(rows) => list(rows, json, groups)?,
        Answer::Interfaces(rows) => list(rows, json, interfaces)?,
        Answer::Drops(rows) => list(rows, json, drops)?,
        Answer::Config { json: value, .. } if json => format!("{value:#}\n"),
        Answer::Config { toml, .. } => toml,
        Answer::Events(rows) => {
            list(rows, json, |rows| rows.iter().map(|row| event_line(row) + "\n").collect())?
        }
        Answer::Status(row) if json => serde_json::to_string_pretty(&row)? + "\n",
        Answer::Status(row) => status(row),
        Answer::Notice(text) | Answer::Error(text) => {
            text.lines().map(|line| printable(line) + "\n").collect()
        }
        // These have commands that print them in their own way.
        Answer::Why(_)
        | Answer::Path(_)
        | Answer::Devices(_)
        | Answer::Routes(_)
        | Answer::Packets { .. }
        | Answer::Done => String::new(),
    })
}

fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(",")
}

macro_rules! cells {
    ($($value:expr),* $(,)?) => { [$($value.to_string()),*] };
}

fn flows(rows: Vec<FlowRow>) -> String {
    let mut detours = BTreeMap::new();
    for row in &rows {
        if let Some(why) = row.path_reason.as_ref().and_then(|it| it.strip_prefix(FlowRow::DETOUR))
        {
            detours.entry(printable(why)).or_insert((row.group, 0)).1 += 1;
        }
    }
    let note = |(why, (group, count)): (String, (_, usize))| {
        let others =
            if count > 1 { format!(" and of {} more flows", count - 1) } else { String::new() };
        format!("XDP leaves the packets of {group}{others} to TC, since {why}.\n")
    };
    let inputs = table_of_inputs(&rows);
    table_of_flows(rows) + &inputs + &String::from_iter(detours.into_iter().map(note))
}

/// Nothing, unless some flow is protected.
fn table_of_inputs(rows: &[FlowRow]) -> String {
    let inputs =
        Vec::from_iter(rows.iter().flat_map(|flow| flow.inputs.iter().map(move |it| (flow, it))));
    let lines = inputs.iter().map(|(flow, input)| {
        cells![
            flow.source,
            flow.group,
            joined(&flow.protect),
            input.name,
            if input.working { "yes" } else { "no" },
            input.packets,
            input.accepted,
            joined(input.lost),
            joined(input.skew_seconds.map(milliseconds)),
        ]
    });
    let headings = [
        "SOURCE",
        "GROUP",
        "PROTECT",
        "INPUT",
        "WORKING",
        ">PACKETS",
        ">ACCEPTED",
        ">LOST",
        ">SKEW",
    ];
    if inputs.is_empty() { String::new() } else { format!("\n{}", table(headings, lines)) }
}

fn to_peers(peers: &[IpAddr]) -> String {
    const MOST_NAMED: usize = 4;
    match peers.split_at_checked(MOST_NAMED) {
        _ if peers.is_empty() => String::new(),
        Some((named, rest)) if !rest.is_empty() => {
            format!(" (to {} and {} more)", joined(named), rest.len())
        }
        _ => format!(" (to {})", joined(peers)),
    }
}

fn table_of_flows(rows: Vec<FlowRow>) -> String {
    table(
        [
            "SOURCE",
            "GROUP",
            "INPUT",
            "PATH",
            ">PACKETS",
            ">BYTES",
            ">RPF-FAILURES",
            ">PKT/S",
            ">BIT/S",
            ">AGE",
            ">IDLE",
            ">LOST",
            "OUTPUTS",
        ],
        rows.into_iter().map(|f| {
            cells![
                f.source,
                f.group,
                joined(f.input),
                f.path,
                f.packets,
                f.bytes,
                f.rpf_failures,
                scaled(f.packets_per_second),
                scaled(f.bits_per_second),
                duration(f.age_seconds),
                joined(f.idle_seconds.map(duration)),
                joined(f.stream.map(|it| {
                    it.checked_loss().map_or(StreamRow::UNCHECKED.into(), |lost| lost.to_string())
                })),
                joined(f.outputs) + &to_peers(&f.peers)
            ]
        }),
    )
}

fn trees(rows: Vec<TreeRow>) -> String {
    let line = |tree: TreeRow| {
        let parent = if tree.originator { "(originator)".into() } else { joined(tree.parent) };
        let rpc = joined(
            tree.preference
                .zip(tree.metric)
                .map(|(preference, metric)| format!("{preference}/{metric}")),
        );
        let forwarding = joined(
            tree.interfaces.iter().filter(|branch| branch.forwarding).map(|branch| &branch.name),
        );
        let lost = joined(
            tree.interfaces
                .iter()
                .filter(|b| b.assert.as_deref() == Some("loser"))
                .map(|branch| &branch.name),
        );
        cells![
            tree.source,
            tree.group,
            tree.state,
            joined(tree.root),
            parent,
            rpc,
            forwarding,
            lost
        ]
    };
    table(
        ["SOURCE", "GROUP", "STATE", "ROOT", "PARENT", "RPC", "FORWARDING", "ASSERT-LOST"],
        rows.into_iter().map(line),
    )
}

fn neighbors(rows: Vec<NeighborRow>) -> String {
    table(
        [
            "INTERFACE",
            "ADDRESS",
            "STATE",
            ">BOOT-TIME",
            ">SNAPSHOT-SN",
            ">CHECKPOINT-SN",
            ">EXPIRES",
            "EXTENSIONS",
        ],
        rows.into_iter().map(|n| {
            let is_pim = n.protocol == NeighborRow::PIM;
            let number = |value: u32| joined((!is_pim).then_some(value));
            let state = match (is_pim, n.is_dr) {
                (true, true) => format!("{} (PIM, DR)", n.state),
                (true, false) => format!("{} (PIM)", n.state),
                (false, _) => n.state,
            };
            cells![
                n.interface,
                n.address,
                state,
                number(n.boot_time),
                number(n.snapshot_sn),
                number(n.checkpoint_sn),
                format!("{}s", n.expires_seconds),
                joined(n.extensions)
            ]
        }),
    )
}

fn groups(rows: Vec<GroupRow>) -> String {
    table(
        [
            "INTERFACE",
            "GROUP",
            "ORIGIN",
            "REPORTER",
            ">AGE",
            ">EXPIRES",
            "VERSION",
            "MODE",
            "SOURCES",
        ],
        rows.into_iter().map(|g| {
            cells![
                g.interface,
                g.range.unwrap_or(g.group.to_string()),
                g.origin,
                joined(g.reporter),
                joined(g.age_seconds.map(|age| duration(age as f64))),
                joined(g.expires_seconds.map(|seconds| format!("{seconds}s"))),
                joined(g.version),
                g.mode,
                joined(g.sources)
            ]
        }),
    )
}

fn interfaces(rows: Vec<InterfaceRow>) -> String {
    let line = |row: InterfaceRow| {
        let reasons = row
            .state_reason
            .into_iter()
            .chain(row.datapath.is_some().then_some(row.datapath_reason))
            .chain(row.copy_cpus_reason.map(|why| format!("copy-cpus: {why}")))
            .chain(row.changed_features.iter().map(|change| format!("hpim has set {change}")));
        cells![
            row.name,
            row.state,
            joined(row.querier),
            joined(row.datapath),
            reasons.collect::<Vec<_>>().join("; ")
        ]
    };
    table(["NAME", "STATE", "QUERIER", "DATAPATH", "REASON"], rows.into_iter().map(line))
}

fn drops(rows: Vec<DropRow>) -> String {
    table(
        ["INTERFACE", "KIND", "REASON", ">PACKETS", "MEANING"],
        rows.into_iter()
            .map(|d| cells![joined(d.interface), d.kind, d.reason, d.packets, d.description]),
    )
}

fn status(row: StatusRow) -> String {
    let files = row.config_file.into_iter().chain(row.included_files);
    let reload = row.last_reload.map(|it| {
        format!("{}{}: {}", it.time, if it.successful { "" } else { ", FAILED" }, it.text)
    });
    let lines = [
        ("Version", Some(row.version)),
        ("Uptime", Some(duration(row.uptime_seconds as f64))),
        ("Configuration", files.reduce(|all, file| format!("{all}, {file}"))),
        ("Last reload", reload),
        ("Drained", Some(if row.drained { "yes" } else { "no" }.into())),
    ];
    lines
        .map(|(name, text)| format!("{name:<15}{}\n", printable(text.as_deref().unwrap_or("none"))))
        .concat()
}

pub fn event_line(row: &EventRow) -> String {
    let place = row.interface.as_ref().map(|name| format!("{name}: ")).unwrap_or_default();
    printable(&format!("{}  {:<8}  {place}{}", row.time, row.kind, row.text))
}

impl Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { source, group, state, cause, findings, .. } = self;
        let write = |f: &mut fmt::Formatter<'_>, lead: &str, finding: &Finding| {
            let place =
                finding.interface.as_ref().map(|name| format!("{name}: ")).unwrap_or_default();
            writeln!(f, "{lead}{}", printable(&(place + &finding.text)))?;
            finding.advice.iter().try_for_each(|advice| writeln!(f, "    -> {}", printable(advice)))
        };
        if let Some((source, summary)) = source.zip(self.summary.as_ref()) {
            writeln!(f, "({source}, {group}) is healthy: {}.", printable(summary))?;
            let is_news = |finding: &&Finding| match finding.reason.as_str() {
                "off_route" | "moving" | "not_checked" => true,
                reason => reason.starts_with("check_") && self.interface.is_some(),
            };
            return findings.iter().filter(is_news).try_for_each(|finding| write(f, "  ", finding));
        }
        cause.iter().try_for_each(|cause| write(f, "Most likely: ", cause))?;
        match source {
            Some(source) => writeln!(f, "({source}, {group}): the tree is {state}")?,
            None => writeln!(f, "{group} has no flow")?,
        }
        let mut others = findings.iter().filter(|&finding| Some(finding) != cause.as_ref());
        others.try_for_each(|finding| write(f, "  ", finding))
    }
}

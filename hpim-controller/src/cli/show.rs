//! The router's answers as text or JSON.

use std::fmt::{Display, Write};

use anyhow::Result;
use serde::Serialize;

use super::table::table;
use crate::control::{
    Answer, DropRow, Explanation, FlowRow, GroupRow, InterfaceRow, NeighborRow, TreeRow,
};
use crate::text::printable;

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
        Answer::Why(explanation) if json => serde_json::to_string_pretty(&explanation)? + "\n",
        Answer::Why(explanation) => why(explanation)?,
        Answer::Notice(text) | Answer::Error(text) => printable(&text) + "\n",
        Answer::Done => String::new(),
    })
}

fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(",")
}

macro_rules! cells {
    ($($value:expr),* $(,)?) => { [$($value.to_string()),*] };
}

fn flows(rows: Vec<FlowRow>) -> String {
    table(
        ["SOURCE", "GROUP", "INPUT", "PATH", ">PACKETS", ">BYTES", ">RPF-FAILURES", "OUTPUTS"],
        rows.into_iter().map(|f| {
            cells![
                f.source,
                f.group,
                joined(f.input),
                f.path,
                f.packets,
                f.bytes,
                f.rpf_failures,
                joined(f.outputs)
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
            cells![
                n.interface,
                n.address,
                n.state,
                n.boot_time,
                n.snapshot_sn,
                n.checkpoint_sn,
                format!("{}s", n.expires_seconds),
                joined(n.extensions)
            ]
        }),
    )
}

fn groups(rows: Vec<GroupRow>) -> String {
    table(
        ["INTERFACE", "GROUP", "ORIGIN", "VERSION", "MODE", "SOURCES"],
        rows.into_iter().map(|g| {
            cells![
                g.interface,
                g.range.unwrap_or(g.group.to_string()),
                g.origin,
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

fn why(Explanation { source, group, state, findings }: Explanation) -> Result<String> {
    let mut text = format!("({source}, {group}): the tree is {state}\n");
    for finding in findings {
        let place = finding.interface.map(|name| format!("{name}: ")).unwrap_or_default();
        writeln!(text, "  {}", printable(&(place + &finding.text)))?;
        if let Some(advice) = &finding.advice {
            writeln!(text, "    -> {advice}")?;
        }
    }
    Ok(text)
}

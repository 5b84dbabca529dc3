//! The requests and answers on the control socket.

use std::net::IpAddr;
use std::time::SystemTime;

use hpim_proto::Sg;
use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

use super::rows::{
    DeviceRow, DropRow, EventRow, Explanation, FlowRow, GroupRow, HopRow, InterfaceRow,
    NeighborRow, RouteRow, StatusRow, TreeRow,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum List {
    /// What the forwarding plane does, with counters
    Flows,
    /// The HPIM-DM state of each (S,G)
    Trees,
    /// The other HPIM-DM routers on each link
    Neighbors,
    /// What hosts, static-groups and local programs have joined
    Groups,
    /// The state and datapath of each interface
    Interfaces,
    /// Why packets were not forwarded, and messages ignored
    Drops,
    /// The configuration in force
    Config,
    /// The version, the uptime, the last reload, and whether the router is drained
    Status,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::Args)]
pub struct Filter {
    /// Only this source, or the sources in this prefix
    #[arg(long, value_name = "PREFIX")]
    pub source: Option<IpNetwork>,
    /// Only this group, or the groups in this prefix
    #[arg(long, value_name = "PREFIX")]
    pub group: Option<IpNetwork>,
    /// Only what comes in or goes out by this interface
    #[arg(long, value_name = "NAME")]
    pub interface: Option<String>,
    /// Leaves out the interfaces of a tree that its line in the table does not name.
    #[arg(skip)]
    #[serde(default)]
    pub brief: bool,
}

impl Filter {
    pub fn has_source(&self, source: IpAddr) -> bool {
        self.source.is_none_or(|prefix| prefix.contains(source))
    }

    pub fn has_group(&self, group: IpAddr) -> bool {
        self.group.is_none_or(|prefix| prefix.contains(group))
    }

    pub fn has_tree(&self, sg: Sg<IpAddr>) -> bool {
        self.has_source(sg.source) && self.has_group(sg.group)
    }

    pub fn has_any_interface<'a>(&self, mut names: impl Iterator<Item = &'a String>) -> bool {
        self.interface.as_ref().is_none_or(|wanted| names.any(|name| name == wanted))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Show(List, Filter),
    /// Without a source, it is about a group that has no flow.
    Why {
        source: Option<IpAddr>,
        group: IpAddr,
        interface: Option<String>,
    },
    Devices,
    /// To these sources.
    Routes(Vec<IpAddr>),
    Path {
        source: IpAddr,
        group: IpAddr,
    },
    Reload,
    /// A notice in answer says that it could not be stored.
    Drain {
        on: bool,
    },
    Trace {
        on: bool,
        source: Option<IpAddr>,
        group: Option<IpAddr>,
    },
    /// This, [`Self::Capture`] and events that are followed go on until the client leaves.
    FollowTrace {
        source: Option<IpAddr>,
        group: Option<IpAddr>,
    },
    Events {
        filter: Filter,
        follow: bool,
    },
    Capture(Filter),
    ClearCounters,
    ClearNeighbor {
        address: IpAddr,
        interface: Option<String>,
    },
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(line)
            .map_err(|error| format!("the request is not understood: {error}"))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Hex(#[serde(with = "hex")] pub Vec<u8>);

/// A long list comes as several answers.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Flows(Vec<FlowRow>),
    Trees(Vec<TreeRow>),
    Neighbors(Vec<NeighborRow>),
    Groups(Vec<GroupRow>),
    Interfaces(Vec<InterfaceRow>),
    Drops(Vec<DropRow>),
    Config {
        toml: String,
        json: serde_json::Value,
    },
    Status(StatusRow),
    Devices(Vec<DeviceRow>),
    Routes(Vec<RouteRow>),
    Why(Box<Explanation>),
    Path(Vec<HopRow>),
    Events(Vec<EventRow>),
    /// IP packets, and how many the capture has missed so far.
    Packets {
        packets: Vec<(SystemTime, Hex)>,
        missed: u64,
    },
    /// It may have several lines.
    Notice(String),
    Done,
    Error(String),
}

impl Answer {
    /// Whether it is a page of something followed, in which nothing has happened.
    pub fn is_lull(&self) -> bool {
        match self {
            Self::Events(rows) => rows.is_empty(),
            Self::Packets { packets, .. } => packets.is_empty(),
            _ => false,
        }
    }

    /// Appends the next page of a list.
    #[must_use]
    pub fn join(mut self, next: Self) -> Self {
        match (&mut self, next) {
            (Self::Flows(rows), Self::Flows(more)) => rows.extend(more),
            (Self::Trees(rows), Self::Trees(more)) => rows.extend(more),
            (Self::Groups(rows), Self::Groups(more)) => rows.extend(more),
            (Self::Interfaces(rows), Self::Interfaces(more)) => {
                rows.extend(more);
                rows.sort_by(|a, b| a.name.cmp(&b.name));
            }
            (Self::Events(rows), Self::Events(more)) => rows.extend(more),
            _ => {}
        }
        self
    }
}

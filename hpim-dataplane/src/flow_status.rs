//! What can be read of one flow.

use std::time::Duration;

use hpim_ebpf_common::{Detour, FlowEntry};
use hpim_linux::InterfaceIndex;
use hpim_linux::overlay::PeerId;

use crate::fanouts::{FanoutKey, Obstacle};
use crate::flow::{Monitor, Output};
use crate::flows::{Activity, Counters, History, OutputStarts};

/// A flow as the programs have it now.
pub struct FlowStatus<'a> {
    /// Where its packets are accepted.
    pub input: Option<InterfaceIndex>,
    /// Which program forwards them.
    pub path: FlowPath,
    /// Among how many CPUs XDP shares its copies. Zero if the one that receives it makes them all.
    pub shares: usize,
    /// How its stream is checked. [`FlowDetails`](crate::FlowDetails) has the results.
    pub monitor: Option<Monitor>,
    /// Where a packet last came in that should not have.
    pub wrong_input: Option<InterfaceIndex>,
    /// Since it was first set, perhaps in an earlier run.
    pub counters: Counters,
    /// Since this process has had it.
    pub age: Duration,
    /// Its rates, and the times of its last packets.
    pub activity: Activity,
    /// Where programs on the router receive it.
    pub listeners: &'a [InterfaceIndex],
    key: &'a FanoutKey,
    output_starts: OutputStarts<'a>,
}

impl<'a> FlowStatus<'a> {
    pub(crate) fn new(
        entry: FlowEntry,
        key: &'a FanoutKey,
        path: FlowPath,
        history: History<'a>,
    ) -> Self {
        let History { counters, age, activity, output_starts } = history;
        let wrong_input = InterfaceIndex(entry.wrong_input & FlowEntry::WRONG_INPUT);
        Self {
            input: key.input,
            path,
            shares: if path == FlowPath::Xdp { key.share_count() } else { 0 },
            monitor: key.monitor,
            wrong_input: Some(wrong_input).filter(|index| index.0 != 0),
            counters,
            age,
            activity,
            listeners: &key.listeners,
            key,
            output_starts,
        }
    }

    /// The interfaces by which it leaves, in ascending order. An overlay comes once for all its peers.
    pub fn outputs(&self) -> impl Iterator<Item = Output> + use<'a> {
        self.key.output_interfaces().into_iter().map(Output::Interface)
    }

    /// The peers that get it, each with its overlay.
    pub fn peers(&self) -> impl Iterator<Item = (InterfaceIndex, PeerId)> + use<'a> {
        self.key.outputs.iter().filter_map(|output| match *output {
            Output::Peer(overlay, peer) => Some((overlay, peer)),
            _ => None,
        })
    }

    /// The packets that were meant for an output since it last became one, or since this process began.
    pub fn offered_to(&self, output: Output) -> u64 {
        self.counters.packets.saturating_sub(self.output_starts.of(output.interface()))
    }
}

/// Which program forwards a flow's packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlowPath {
    /// XDP.
    Xdp,
    /// TC, whatever the packets are like.
    Tc(Obstacle),
    /// XDP could serve the flow, but left its last packet to TC. The text says why.
    Detour(&'static str),
}

impl FlowPath {
    pub(crate) fn of(entry: FlowEntry, obstacle: Option<Obstacle>) -> Self {
        let detour = Detour::ALL.iter().find(|(detour, _)| *detour as u8 == entry.detour);
        match (obstacle, detour) {
            (Some(obstacle), _) => Self::Tc(obstacle),
            (None, Some((_, why))) => Self::Detour(why),
            (None, None) => Self::Xdp,
        }
    }
}

//! What the maps hold for a fanout, worked out from its interfaces, and the way back.

use std::collections::BTreeMap;

use hpim_ebpf_common::{CopyHeader, DropReason, Fanout, LONGEST_XDP_PACKET, Output};
use hpim_proto::{BitRate, Forwarding, InterfaceId, Interfaces, Refusal, Treatment};

use super::copy_program::Filling;
use super::output_sets::OutputSet;
use crate::dataplane::flow::{Flow, monitor_number, monitor_of};
use crate::dataplane::links::{AttachedLinks, LinkSetup};

const REFUSALS: [(Refusal, DropReason); 3] = [
    (Refusal::NoRoute, DropReason::NoRoute),
    (Refusal::Boundary, DropReason::Boundary),
    (Refusal::SourceNotAllowed, DropReason::SourceNotAllowed),
];

/// A flow's input and outputs, and what the rules say of it. Flows with equal keys share a fanout.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FanoutKey {
    pub input: Option<InterfaceId>,
    pub outputs: Interfaces,
    pub listeners: Interfaces,
    pub refusal: Option<Refusal>,
    pub treatment: Treatment,
}

/// What keeps all packets of a fanout off XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Refused,
    Input(InterfaceId),
    Listener(InterfaceId),
    Output(InterfaceId),
    NoOutputSet,
}

impl FanoutKey {
    pub fn of(flow: &Flow) -> Self {
        let Forwarding { input, outputs, listeners, refusal, .. } = flow.forwarding.clone();
        Self { input, outputs, listeners, refusal, treatment: flow.treatment }
    }

    /// The key of a fanout that an earlier controller wrote.
    pub(super) fn stored(fanout: &Fanout, outputs: &[Output]) -> Self {
        let input = Some(InterfaceId(fanout.input)).filter(|_| fanout.input != 0);
        let on_input = input.filter(|_| fanout.flags & Fanout::TO_STACK != 0);
        let id = |output: &Output| InterfaceId(output.interface);
        let on_outputs = outputs.iter().filter(|output| output.listener != 0).map(id);
        let mut listeners = Interfaces::from_iter(on_outputs.chain(on_input));
        listeners.sort_unstable();
        let refusal = REFUSALS.iter().find(|(_, reason)| *reason as u8 == fanout.refusal);
        let refusal = refusal.map(|&(refusal, _)| refusal);
        let mut treatment = Treatment::default();
        treatment.is_denied = fanout.refusal == DropReason::Denied as u8;
        treatment.monitor = monitor_of(fanout.monitor);
        treatment.set_ttl = Some(fanout.rule_ttl).filter(|&ttl| ttl != 0);
        treatment.max_rate = Some(fanout.max_rate).filter(|&rate| rate != 0).map(BitRate);
        Self { input, outputs: outputs.iter().map(id).collect(), listeners, refusal, treatment }
    }

    pub(super) fn interfaces(&self) -> impl Iterator<Item = InterfaceId> {
        self.outputs.iter().copied().chain(self.input)
    }

    pub(super) fn obstacle(&self, links: &AttachedLinks) -> Option<Obstacle> {
        let Some(input) =
            self.input.filter(|_| self.refusal.is_none() && !self.treatment.is_denied)
        else {
            return Some(Obstacle::Refused);
        };
        if !links.receives_on_xdp(input) || links.setup_or_absent(input).shared {
            return Some(Obstacle::Input(input));
        }
        let lacks_xdp = |output: &&InterfaceId| !links.sends_on_xdp(**output);
        let output = self.outputs.iter().find(lacks_xdp).map(|&output| Obstacle::Output(output));
        output.or(self.listeners.first().map(|&listener| Obstacle::Listener(listener)))
    }

    fn output_links<'a>(&self, links: &'a AttachedLinks) -> impl Iterator<Item = &'a LinkSetup> {
        self.outputs.iter().map(|&output| links.setup_or_absent(output))
    }

    /// The outputs as TC needs them.
    pub(super) fn tc_outputs(&self, links: &AttachedLinks) -> impl Iterator<Item = Output> {
        self.outputs.iter().zip(self.output_links(links)).map(|(interface, link)| Output {
            interface: interface.0,
            mtu: link.mtu,
            mac: link.source_mac(),
            ttl_threshold: link.ttl_threshold,
            listener: self.listeners.contains(interface).into(),
        })
    }

    /// Each output's device. A trunk comes once for each of its VLANs.
    pub(super) fn devices(&self, links: &AttachedLinks) -> Interfaces {
        self.output_links(links).map(|link| link.device.id).collect()
    }

    fn has_tagged_outputs(&self, links: &AttachedLinks) -> bool {
        self.output_links(links).any(|link| link.vlan.is_some())
    }

    pub(super) fn shared_header(&self, links: &AttachedLinks) -> Option<CopyHeader> {
        LinkSetup::shared_header(self.output_links(links))
    }

    /// Each copy's device, ordinal and header. None are needed unless some output is a VLAN.
    pub(super) fn copies(&self, links: &AttachedLinks) -> Vec<(InterfaceId, u16, CopyHeader)> {
        if !self.has_tagged_outputs(links) {
            return Vec::new();
        }
        let mut counts = BTreeMap::<InterfaceId, u16>::new();
        let copy = |link: &LinkSetup| {
            let count = counts.entry(link.device.id).or_default();
            *count += 1;
            let header = CopyHeader { mac: link.source_mac(), vlan: link.vlan_number() };
            (link.device.id, *count - 1, header)
        };
        self.output_links(links).map(copy).collect()
    }

    /// The fanout as TC alone serves it. [`on_xdp`] adds the rest.
    pub(super) fn fanout(&self, links: &AttachedLinks) -> Fanout {
        let input = links.setup_or_absent(self.input.unwrap_or(InterfaceId(0)));
        let outputs = || self.output_links(links);
        let to_stack = input.shared || self.input.is_some_and(|id| self.listeners.contains(&id));
        let refusal = REFUSALS.iter().find(|(refusal, _)| Some(*refusal) == self.refusal);
        let Treatment { is_denied, set_ttl, max_rate, monitor, .. } = self.treatment;
        let refusal =
            refusal.map(|&(_, reason)| reason).or(is_denied.then_some(DropReason::Denied));
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let batches = input.makes_batches && outputs().all(|output| output.takes_batches);
        let mtus = outputs().map(|output| output.mtu);
        Fanout {
            shared_header: self.shared_header(links).unwrap_or_default(),
            input: self.input.map_or(0, |input| input.0),
            input_device: 0,
            output_set: Fanout::NO_SET,
            flags: flag(to_stack, Fanout::TO_STACK)
                | flag(max_rate.is_some(), Fanout::LIMITED)
                | flag(monitor.is_some(), Fanout::MONITORED)
                | flag(batches, Fanout::BATCHES)
                | flag(input.check_offload, Fanout::CHECK_OFFLOAD)
                | flag(input.device.is_bond, Fanout::BONDED_INPUT)
                | flag(self.has_tagged_outputs(links), Fanout::TAGGED_OUTPUTS),
            refusal: refusal.map_or(Fanout::ACCEPT, |reason| reason as u8),
            set_ttl: set_ttl.or(input.set_ttl).unwrap_or(0),
            highest_ttl_threshold: outputs().map(|output| output.ttl_threshold).fold(1, u8::max),
            output_count: self.outputs.len() as u16,
            longest_packet: mtus.fold(LONGEST_XDP_PACKET.into(), u32::min) as u16,
            input_vlan: input.vlan_number(),
            cpus: outputs().filter_map(|output| output.device.cpus).fold(u16::MAX, u16::min),
            max_rate: max_rate.map_or(0, |rate| rate.0),
            byte_time: max_rate.map_or(0, |rate| Fanout::byte_time_at(rate.0)),
            rule_ttl: set_ttl.unwrap_or(0),
            monitor: monitor.map_or(0, monitor_number),
            reserved: [0; 14],
        }
    }
}

/// A fanout without outputs needs no set.
pub(super) fn on_xdp(fanout: Fanout, set: Option<&OutputSet>, links: &AttachedLinks) -> Fanout {
    let input_device = links.setup_or_absent(InterfaceId(fanout.input)).device.id.0;
    let bare =
        if set.is_some_and(|set| set.filling() == Filling::Bare) { Fanout::BARE_SET } else { 0 };
    let output_set = set.map_or(Fanout::NO_SET, OutputSet::index);
    Fanout { input_device, output_set, flags: fanout.flags | bare, ..fanout }
}

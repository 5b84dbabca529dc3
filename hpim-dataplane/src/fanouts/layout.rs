//! What the maps hold for a fanout, worked out from its interfaces, and the way back.

use std::collections::BTreeMap;
use std::num::{NonZeroU8, NonZeroU64};

use bytemuck::Zeroable;
use hpim_ebpf_common::{CopyHeader, DropReason, Fanout, LONGEST_XDP_PACKET, OutputRecord};
use hpim_linux::InterfaceIndex;
use smallvec::SmallVec;

use super::copy_program::Filling;
use super::output_lists::ListedOutput;
use super::output_sets::OutputSet;
use super::shares::Shares;
use crate::flow::{self, FlowSpec, Monitor, Refusal};
use crate::interfaces::{AttachedInterfaces, InterfaceSetup};

const REFUSALS: [(Refusal, DropReason); 4] = [
    (Refusal::NoRoute, DropReason::NoRoute),
    (Refusal::Boundary, DropReason::Boundary),
    (Refusal::SourceNotAllowed, DropReason::SourceNotAllowed),
    (Refusal::Denied, DropReason::Denied),
];

type Interfaces = SmallVec<[InterfaceIndex; 4]>;

/// The part of a [`FlowSpec`] that flows can share. Those with equal keys have one fanout.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FanoutKey {
    pub input: Option<InterfaceIndex>,
    /// In ascending order, as are the listeners.
    pub outputs: Interfaces,
    pub listeners: Interfaces,
    refusal: Option<Refusal>,
    set_ttl: Option<NonZeroU8>,
    pub max_rate: Option<NonZeroU64>,
    pub monitor: Option<Monitor>,
    set_dscp: Option<u8>,
    pub(super) copying: Copying,
}

/// Who makes a fanout's copies on XDP.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Copying {
    /// The CPU that receives the packet.
    Alone,
    Shared(Box<Shares>),
    /// It is itself a share of other fanouts.
    Share,
}

/// What keeps all packets of a flow off XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Obstacle {
    /// The flow has a refusal, or no input.
    Refused,
    /// This input receives on TC.
    Input(InterfaceIndex),
    /// A program on the router receives the flow on this interface.
    Listener(InterfaceIndex),
    /// XDP cannot send to this output.
    Output(InterfaceIndex),
    /// No devmap is ready for its outputs yet.
    NoOutputSet,
}

fn ascending(interfaces: impl Iterator<Item = InterfaceIndex>) -> Interfaces {
    let mut interfaces = Interfaces::from_iter(interfaces);
    interfaces.sort_unstable();
    interfaces.dedup();
    interfaces
}

impl FanoutKey {
    pub fn of(spec: &FlowSpec) -> Self {
        Self {
            input: spec.input,
            outputs: ascending(spec.outputs.iter().map(|output| output.interface())),
            listeners: ascending(spec.listeners.iter().copied()),
            refusal: spec.refusal,
            set_ttl: spec.set_ttl,
            max_rate: spec.max_bits_per_second,
            monitor: spec.monitor,
            set_dscp: spec.set_dscp,
            copying: Copying::Alone,
        }
    }

    /// The rules have been applied by the time that a share gets a packet.
    pub(super) fn share(input: Option<InterfaceIndex>, outputs: &[InterfaceIndex]) -> Self {
        Self {
            input,
            outputs: outputs.into(),
            copying: Copying::Share,
            ..Self::of(&FlowSpec::default())
        }
    }

    /// Among how many CPUs its copies are shared.
    pub fn share_count(&self) -> usize {
        let Copying::Shared(shares) = &self.copying else { return 0 };
        shares.split(&self.outputs).len()
    }

    /// The same for another input. A program on the router gets an input's packets only from that input.
    pub fn with_input(mut self, input: InterfaceIndex) -> Self {
        self.listeners.retain(|id| *id == input || Some(*id) != self.input);
        Self { input: Some(input), ..self }
    }

    /// What no fanout holds is left at its default.
    pub fn spec(&self) -> FlowSpec {
        FlowSpec {
            input: self.input,
            outputs: self.outputs.iter().copied().map(flow::Output::Interface).collect(),
            listeners: self.listeners.to_vec(),
            refusal: self.refusal,
            set_ttl: self.set_ttl,
            max_bits_per_second: self.max_rate,
            monitor: self.monitor,
            set_dscp: self.set_dscp,
            ..FlowSpec::default()
        }
    }

    /// The key of a fanout that an earlier controller wrote.
    pub(super) fn stored(fanout: &Fanout, outputs: &[ListedOutput]) -> Self {
        let input = Some(InterfaceIndex(fanout.input)).filter(|_| fanout.input != 0);
        let on_input = input.filter(|_| fanout.flags & Fanout::TO_STACK != 0);
        let id = |output: &ListedOutput| output.interface;
        let on_outputs = outputs.iter().filter(|output| output.has_listener).map(id);
        let refusal = REFUSALS.iter().find(|(_, reason)| *reason as u8 == fanout.refusal);
        Self {
            input,
            outputs: outputs.iter().map(id).collect(),
            listeners: ascending(on_outputs.chain(on_input)),
            refusal: refusal.map(|&(refusal, _)| refusal),
            set_ttl: NonZeroU8::new(fanout.rule_ttl),
            max_rate: NonZeroU64::new(fanout.max_rate),
            monitor: Monitor::stored(fanout.monitor, fanout.numbering),
            set_dscp: fanout.set_dscp.checked_sub(Fanout::SETS_DSCP),
            copying: Copying::Alone,
        }
    }

    pub(super) fn interfaces(&self) -> impl Iterator<Item = InterfaceIndex> {
        self.outputs.iter().copied().chain(self.input)
    }

    pub(super) fn obstacle(&self, interfaces: &AttachedInterfaces) -> Option<Obstacle> {
        let Some(input) = self.input.filter(|_| self.refusal.is_none()) else {
            return Some(Obstacle::Refused);
        };
        if !interfaces.receives_on_xdp(input) || interfaces.setup_or_absent(input).shared {
            return Some(Obstacle::Input(input));
        }
        let lacks_xdp = |output: &&InterfaceIndex| !interfaces.sends_on_xdp(**output);
        let output = self.outputs.iter().find(lacks_xdp).map(|&output| Obstacle::Output(output));
        output.or(self.listeners.first().map(|&listener| Obstacle::Listener(listener)))
    }

    fn output_setups<'a>(
        &self,
        interfaces: &'a AttachedInterfaces,
    ) -> impl Iterator<Item = &'a InterfaceSetup> {
        self.outputs.iter().map(|&output| interfaces.setup_or_absent(output))
    }

    pub(super) fn listed_outputs(&self) -> impl ExactSizeIterator<Item = ListedOutput> {
        let has_listener = |interface| self.listeners.binary_search(&interface).is_ok();
        self.outputs
            .iter()
            .map(move |&it| ListedOutput { interface: it, has_listener: has_listener(it) })
    }

    /// Each output's device. A trunk comes once for each of its VLANs.
    pub(super) fn devices(&self, interfaces: &AttachedInterfaces) -> Interfaces {
        self.output_setups(interfaces).map(|setup| setup.device.id).collect()
    }

    fn has_tagged_outputs(&self, interfaces: &AttachedInterfaces) -> bool {
        self.output_setups(interfaces).any(|setup| setup.vlan.is_some())
    }

    pub(super) fn shared_header(&self, interfaces: &AttachedInterfaces) -> Option<CopyHeader> {
        InterfaceSetup::shared_header(self.output_setups(interfaces))
    }

    /// Each copy's device, ordinal and header. None are needed unless some output is a VLAN.
    pub(super) fn copies(
        &self,
        interfaces: &AttachedInterfaces,
    ) -> Vec<(InterfaceIndex, u16, CopyHeader)> {
        if !self.has_tagged_outputs(interfaces) {
            return Vec::new();
        }
        let mut counts = BTreeMap::<InterfaceIndex, u16>::new();
        let copy = |setup: &InterfaceSetup| {
            let count = counts.entry(setup.device.id).or_default();
            *count += 1;
            let header = CopyHeader { mac: setup.source_mac(), vlan: setup.vlan_number() };
            (setup.device.id, *count - 1, header)
        };
        self.output_setups(interfaces).map(copy).collect()
    }

    /// The fanout as TC alone serves it. [`on_xdp`] adds the rest.
    pub(super) fn fanout(&self, interfaces: &AttachedInterfaces) -> Fanout {
        let input = interfaces.setup_or_absent(self.input.unwrap_or(InterfaceIndex(0)));
        let setups = Vec::from_iter(self.output_setups(interfaces));
        let outputs = || setups.iter().copied();
        let to_stack = input.shared || self.input.is_some_and(|id| self.listeners.contains(&id));
        let refusal = REFUSALS.iter().find(|(refusal, _)| Some(*refusal) == self.refusal);
        let (set_ttl, max_rate) = (self.set_ttl.map(u8::from), self.max_rate.map(u64::from));
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let batches = input.makes_batches && outputs().all(|output| output.takes_batches);
        let mtus = outputs().map(|output| output.mtu);
        Fanout {
            shared_header: InterfaceSetup::shared_header(outputs()).unwrap_or_default(),
            input: self.input.map_or(0, |input| input.0),
            input_device: 0,
            output_set: Fanout::NO_SET,
            flags: flag(to_stack, Fanout::TO_STACK)
                | flag(max_rate.is_some(), Fanout::LIMITED)
                | flag(self.monitor.is_some(), Fanout::MONITORED)
                | flag(batches, Fanout::BATCHES)
                | flag(input.check_offload, Fanout::CHECK_OFFLOAD)
                | flag(input.device.is_bond, Fanout::BONDED_INPUT)
                | flag(outputs().any(|output| output.vlan.is_some()), Fanout::TAGGED_OUTPUTS),
            refusal: refusal.map_or(Fanout::ACCEPT, |&(_, reason)| reason as u8),
            set_ttl: set_ttl.or(input.set_ttl).unwrap_or(0),
            highest_ttl_threshold: outputs().map(|output| output.ttl_threshold).fold(1, u8::max),
            output_count: self.outputs.len() as u16,
            longest_packet: mtus.fold(LONGEST_XDP_PACKET.into(), u32::min) as u16,
            input_vlan: input.vlan_number(),
            cpus: outputs().filter_map(|output| output.device.cpus).fold(u16::MAX, u16::min),
            max_rate: max_rate.unwrap_or(0),
            byte_time: max_rate.map_or(0, Fanout::byte_time_at),
            rule_ttl: set_ttl.unwrap_or(0),
            monitor: self.monitor.map_or(0, Monitor::number),
            set_dscp: self.set_dscp.map_or(0, |dscp| Fanout::SETS_DSCP | dscp),
            reserved: [0; 5],
            numbering: self.monitor.map(Monitor::numbering).unwrap_or_default(),
        }
    }
}

pub(super) fn output_record(id: InterfaceIndex, interfaces: &AttachedInterfaces) -> OutputRecord {
    let setup = interfaces.setup_or_absent(id);
    OutputRecord {
        interface: id.0,
        mtu: setup.mtu,
        mac: setup.source_mac(),
        ttl_threshold: setup.ttl_threshold,
        action: OutputRecord::SEND,
        ..Zeroable::zeroed()
    }
}

/// A fanout without outputs needs no set.
pub(super) fn on_xdp(
    fanout: Fanout,
    set: Option<&OutputSet>,
    interfaces: &AttachedInterfaces,
) -> Fanout {
    let input_device = interfaces.setup_or_absent(InterfaceIndex(fanout.input)).device.id.0;
    let bare =
        if set.is_some_and(|set| set.filling() == Filling::Bare) { Fanout::BARE_SET } else { 0 };
    let output_set = set.map_or(Fanout::NO_SET, OutputSet::index);
    Fanout { input_device, output_set, flags: fanout.flags | bare, ..fanout }
}

//! What the maps hold for a fanout, worked out from its interfaces, and the way back.

use std::collections::BTreeMap;
use std::num::{NonZeroU8, NonZeroU64};

use bytemuck::Zeroable;
use hpim_ebpf_common::{
    CopyHeader, DropReason, Encapsulation, Fanout, LONGEST_XDP_PACKET, OutputRecord, PeerRecord,
};
use hpim_linux::InterfaceIndex;
use hpim_linux::overlay::PeerId;
use smallvec::SmallVec;

use super::copy_program::Filling;
use super::output_lists::{ListedOutput, OutputLists};
use super::output_sets::OutputSet;
use super::shares::Shares;
use crate::flow::{FlowSpec, Monitor, Output, Refusal};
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
    pub outputs: SmallVec<[Output; 4]>,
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
    /// This peer is behind another device than most, or the MAC of its next hop is unknown.
    Peer(InterfaceIndex, PeerId),
    /// The controller sends its packets by this interface.
    Controller(InterfaceIndex),
}

fn ascending<T: Ord>(items: impl Iterator<Item = T>) -> SmallVec<[T; 4]> {
    let mut items = SmallVec::from_iter(items);
    items.sort_unstable();
    items.dedup();
    items
}

impl FanoutKey {
    pub fn of(spec: &FlowSpec) -> Self {
        Self {
            input: spec.input,
            outputs: ascending(spec.outputs.iter().copied()),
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
    pub(super) fn share(input: Option<InterfaceIndex>, outputs: &[Output]) -> Self {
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
            outputs: self.outputs.to_vec(),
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
        let on_outputs =
            outputs.iter().filter(|it| it.has_listener).map(|it| it.output.interface());
        let refusal = REFUSALS.iter().find(|(_, reason)| *reason as u8 == fanout.refusal);
        Self {
            input,
            outputs: outputs.iter().map(|listed| listed.output).collect(),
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
        self.outputs.iter().map(|output| output.interface()).chain(self.input)
    }

    pub fn output_interfaces(&self) -> Interfaces {
        let sent = self.outputs.iter().filter(|output| !matches!(output, Output::Controller(_)));
        ascending(sent.map(|output| output.interface()))
    }

    pub(super) fn obstacle(&self, interfaces: &AttachedInterfaces) -> Option<Obstacle> {
        let Some(input) = self.input.filter(|_| self.refusal.is_none()) else {
            return Some(Obstacle::Refused);
        };
        if !interfaces.receives_on_xdp(input) || interfaces.setup_or_absent(input).shared {
            return Some(Obstacle::Input(input));
        }
        let of_output = |&output: &Output| match output {
            Output::Controller(interface) => Some(Obstacle::Controller(interface)),
            _ if !interfaces.sends_on_xdp(output.interface()) => {
                Some(Obstacle::Output(output.interface()))
            }
            Output::Peer(overlay, peer) if encapsulation(output, interfaces).is_none() => {
                Some(Obstacle::Peer(overlay, peer))
            }
            _ => None,
        };
        let output = self.outputs.iter().find_map(of_output);
        output.or(self.listeners.first().map(|&listener| Obstacle::Listener(listener)))
    }

    fn output_setups<'a>(
        &self,
        interfaces: &'a AttachedInterfaces,
    ) -> impl Iterator<Item = &'a InterfaceSetup> {
        self.outputs.iter().map(|output| interfaces.setup_or_absent(output.interface()))
    }

    /// The outputs for which XDP makes a copy. It sends to an overlay peer by peer.
    fn targets<'a>(
        &self,
        interfaces: &'a AttachedInterfaces,
    ) -> impl Iterator<Item = (Output, &'a InterfaceSetup)> {
        self.outputs.iter().copied().zip(self.output_setups(interfaces)).filter(
            |(output, setup)| match output {
                Output::Interface(_) => setup.overlay.is_none(),
                Output::Local(_) | Output::Controller(_) => false,
                Output::Peer(..) => true,
            },
        )
    }

    pub(super) fn listed_outputs(&self) -> impl ExactSizeIterator<Item = ListedOutput> {
        self.outputs.iter().map(|&output| {
            let (interface, is_peer) = (output.interface(), matches!(output, Output::Peer(..)));
            let has_listener =
                Some(interface) != self.input && self.listeners.binary_search(&interface).is_ok();
            let is_flooded =
                is_peer && self.outputs.binary_search(&Output::Interface(interface)).is_ok();
            let is_for_link = matches!(output, Output::Interface(_) | Output::Local(_));
            ListedOutput { output, has_listener: has_listener && is_for_link, is_flooded }
        })
    }

    /// Each copy's device. A trunk comes once for each of its VLANs, and an underlay for each peer.
    pub(super) fn devices(&self, interfaces: &AttachedInterfaces) -> Interfaces {
        self.targets(interfaces).map(|(_, setup)| setup.device.id).collect()
    }

    fn has_tagged_outputs(&self, interfaces: &AttachedInterfaces) -> bool {
        self.output_setups(interfaces).any(InterfaceSetup::has_own_header)
    }

    pub(super) fn shared_header(&self, interfaces: &AttachedInterfaces) -> Option<CopyHeader> {
        InterfaceSetup::shared_header(self.output_setups(interfaces))
    }

    /// Each copy's device, ordinal and header. None are needed unless some output is a VLAN or a peer.
    pub(super) fn copies(
        &self,
        lists: &OutputLists,
        interfaces: &AttachedInterfaces,
    ) -> Vec<(InterfaceIndex, u16, CopyHeader)> {
        if !self.has_tagged_outputs(interfaces) {
            return Vec::new();
        }
        let mut counts = BTreeMap::<InterfaceIndex, u16>::new();
        let copy = |(output, setup): (Output, &InterfaceSetup)| {
            let count = counts.entry(setup.device.id).or_default();
            *count += 1;
            let header = match output {
                Output::Peer(..) => lists.header_for_peer(output),
                _ => CopyHeader { mac: setup.source_mac(), vlan: setup.vlan_number() },
            };
            (setup.device.id, *count - 1, header)
        };
        self.targets(interfaces).map(copy).collect()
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
        let rooms = outputs().filter_map(|output| Some(output.overlay.as_ref()?.room));
        let mtus = outputs().map(|output| output.mtu).chain(rooms);
        let overlay = self.input.filter(|_| input.overlay.is_some());
        let is_sent_back =
            overlay.is_some_and(|id| self.outputs.iter().any(|it| it.interface() == id));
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
                | flag(outputs().any(InterfaceSetup::has_own_header), Fanout::TAGGED_OUTPUTS),
            refusal: refusal.map_or(Fanout::ACCEPT, |&(_, reason)| reason as u8),
            set_ttl: set_ttl.or(input.set_ttl).unwrap_or(0),
            highest_ttl_threshold: outputs().map(|output| output.ttl_threshold).fold(1, u8::max),
            output_count: self.outputs.len() as u16,
            longest_packet: mtus.fold(LONGEST_XDP_PACKET.into(), u32::min) as u16,
            input_vlan: overlay.map_or(input.vlan_number(), |id| PeerRecord::channel(id.0)),
            cpus: outputs().filter_map(|output| output.device.cpus).fold(u16::MAX, u16::min),
            max_rate: max_rate.unwrap_or(0),
            byte_time: max_rate.map_or(0, Fanout::byte_time_at),
            rule_ttl: set_ttl.unwrap_or(0),
            monitor: self.monitor.map_or(0, Monitor::number),
            set_dscp: self.set_dscp.map_or(0, |dscp| Fanout::SETS_DSCP | dscp),
            overlay: flag(overlay.is_some(), Fanout::FROM_OVERLAY)
                | flag(is_sent_back, Fanout::SENT_BACK),
            reserved: [0; 4],
            numbering: self.monitor.map(Monitor::numbering).unwrap_or_default(),
        }
    }
}

fn encapsulation(output: Output, interfaces: &AttachedInterfaces) -> Option<Encapsulation> {
    let Output::Peer(overlay, peer) = output else { return None };
    let setup = interfaces.setup(overlay)?;
    setup.overlay.as_ref()?.encapsulation(peer, setup.device.id)
}

pub(super) fn describe(
    output: Output,
    interfaces: &AttachedInterfaces,
) -> (OutputRecord, Option<Encapsulation>) {
    let setup = interfaces.setup_or_absent(output.interface());
    let (action, peer) = match output {
        Output::Interface(_) if setup.overlay.is_some() => (OutputRecord::FLOOD, [0; 6]),
        Output::Interface(_) => (OutputRecord::SEND, [0; 6]),
        Output::Local(_) => (OutputRecord::KEEP, [0; 6]),
        Output::Peer(_, peer) => (OutputRecord::SEND_TO_PEER, peer.mac()),
        Output::Controller(_) => (OutputRecord::HAND_UP, [0; 6]),
    };
    let (mtu, room) = match output {
        Output::Controller(_) => (u32::MAX, Some(1)),
        _ => (setup.mtu, setup.overlay.as_ref().and_then(|it| it.room_on_tc().try_into().ok())),
    };
    let record = OutputRecord {
        interface: output.interface().0,
        mtu,
        mac: setup.source_mac(),
        ttl_threshold: setup.ttl_threshold,
        action,
        peer: bytemuck::cast(peer),
        room: room.unwrap_or(0),
        ..Zeroable::zeroed()
    };
    (record, encapsulation(output, interfaces))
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

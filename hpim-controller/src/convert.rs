//! Between the protocol's types and the forwarding plane's. Neither crate knows the other.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::num::{NonZeroU8, NonZeroU64};

use hpim_dataplane::{
    self as plane, ControlWord, FlowSpec, Generation, InterfaceIndex, IpVersion, Output, PeerId,
    SourceGroup,
};
use hpim_proto::{
    Address, Arrival, Audience, BitRate, BootTime, Dscp, Family, Forwarding, InterfaceId, Monitor,
    PayloadField, Protect, Protection, Refusal, Rpc, Sequence, Sg, Traffic, Treatment,
};

/// For a type of the protocol that the forwarding plane and the kernel have a twin of.
pub trait ToPlane {
    type Plane;

    fn to_plane(self) -> Self::Plane;
}

/// The way back. It gives an option where a later forwarding plane may have more cases.
pub trait ToProto {
    type Proto;

    fn to_proto(self) -> Self::Proto;
}

impl ToPlane for InterfaceId {
    type Plane = InterfaceIndex;

    fn to_plane(self) -> InterfaceIndex {
        InterfaceIndex(self.0)
    }
}

impl ToProto for InterfaceIndex {
    type Proto = InterfaceId;

    fn to_proto(self) -> InterfaceId {
        InterfaceId(self.0)
    }
}

impl ToPlane for Sg<IpAddr> {
    type Plane = SourceGroup;

    fn to_plane(self) -> SourceGroup {
        SourceGroup { source: self.source, group: self.group }
    }
}

impl ToProto for SourceGroup {
    type Proto = Sg<IpAddr>;

    fn to_proto(self) -> Sg<IpAddr> {
        Sg { source: self.source, group: self.group }
    }
}

impl ToPlane for Family {
    type Plane = IpVersion;

    fn to_plane(self) -> IpVersion {
        if self == Self::V4 { IpVersion::V4 } else { IpVersion::V6 }
    }
}

impl ToPlane for BootTime {
    type Plane = Generation;

    fn to_plane(self) -> Generation {
        Generation(self.0)
    }
}

impl ToProto for Generation {
    type Proto = BootTime;

    fn to_proto(self) -> BootTime {
        BootTime(self.0)
    }
}

impl ToProto for plane::Arrival {
    type Proto = Arrival;

    fn to_proto(self) -> Arrival {
        match self {
            Self::Forwardable => Arrival::Forwardable,
            Self::Unforwardable => Arrival::Unforwardable,
        }
    }
}

impl ToProto for plane::Traffic {
    type Proto = Option<Traffic>;

    fn to_proto(self) -> Option<Traffic> {
        match self {
            Self::Running => Some(Traffic::Running),
            Self::Silent => Some(Traffic::Silent),
            Self::SilentElsewhere => Some(Traffic::SilentElsewhere),
            _ => None,
        }
    }
}

const MONITORS: [(Monitor, plane::Monitor); 3] = [
    (Monitor::Rtp, plane::Monitor::Rtp),
    (Monitor::MpegTs, plane::Monitor::MpegTs),
    (Monitor::Moldudp64, plane::Monitor::MoldUdp64),
];

const REFUSALS: [(Refusal, plane::Refusal); 3] = [
    (Refusal::NoRoute, plane::Refusal::NoRoute),
    (Refusal::Boundary, plane::Refusal::Boundary),
    (Refusal::SourceNotAllowed, plane::Refusal::SourceNotAllowed),
];

impl ToProto for plane::Monitor {
    type Proto = Option<Monitor>;

    fn to_proto(self) -> Option<Monitor> {
        match self {
            Self::Sequence(_) => Some(Monitor::Sequence),
            _ => MONITORS.into_iter().find(|pair| pair.1 == self).map(|pair| pair.0),
        }
    }
}

impl ToPlane for Sequence {
    type Plane = plane::Sequence;

    fn to_plane(self) -> plane::Sequence {
        let field = |PayloadField { offset, width }| plane::PayloadField { offset, width };
        let Self { number, count, is_little_endian } = self;
        plane::Sequence { number: field(number), count: count.map(field), is_little_endian }
    }
}

impl ToProto for plane::Sequence {
    type Proto = Sequence;

    fn to_proto(self) -> Sequence {
        let field = |plane::PayloadField { offset, width }| PayloadField { offset, width };
        let Self { number, count, is_little_endian } = self;
        Sequence { number: field(number), count: count.map(field), is_little_endian }
    }
}

/// The control word is the advertised RPC. Earlier releases have stored it in the same bits.
impl ToPlane for (Forwarding, Treatment) {
    type Plane = FlowSpec;

    fn to_plane(self) -> FlowSpec {
        let (forwarding, treatment) = self;
        let refusal = REFUSALS.into_iter().find(|pair| Some(pair.0) == forwarding.refusal);
        let monitor = MONITORS.into_iter().find(|pair| Some(pair.0) == treatment.monitor);
        let word =
            |rpc: Rpc| ControlWord(u64::from(rpc.preference.0) << 32 | u64::from(rpc.metric.0));
        let mut spec = FlowSpec::default();
        spec.input = forwarding.input.map(ToPlane::to_plane);
        spec.outputs =
            forwarding.outputs.iter().map(|id| Output::Interface(id.to_plane())).collect();
        spec.outputs.extend(treatment.registered_by.map(|id| Output::Controller(id.to_plane())));
        spec.listeners = forwarding.listeners.iter().map(|id| id.to_plane()).collect();
        spec.refusal =
            refusal.map(|pair| pair.1).or(treatment.is_denied.then_some(plane::Refusal::Denied));
        spec.set_ttl = treatment.set_ttl.and_then(NonZeroU8::new);
        spec.max_bits_per_second = treatment.max_rate.and_then(|rate| NonZeroU64::new(rate.0));
        let sequence = treatment.sequence.map(|it| plane::Monitor::Sequence(it.to_plane()));
        spec.monitor = monitor.map(|pair| pair.1).or(sequence);
        spec.set_dscp = treatment.set_dscp.map(|dscp| dscp.0);
        spec.protection = treatment.protection.map(|Protection { mode, max_skew }| {
            let mut protection = plane::Protection::new(max_skew);
            protection.merges = mode == Protect::Merge;
            protection.second_input = treatment.second_input.map(ToPlane::to_plane);
            protection
        });
        spec.report_next_packet = forwarding.awaits_data;
        spec.control_word = forwarding.advertised.map(word);
        spec
    }
}

impl ToProto for &FlowSpec {
    type Proto = (Forwarding, Treatment);

    fn to_proto(self) -> (Forwarding, Treatment) {
        let refusal = REFUSALS.into_iter().find(|pair| Some(pair.1) == self.refusal);
        let rpc = |ControlWord(word)| Rpc::new((word >> 32) as u32, word as u32);
        let (registers, outputs): (Vec<Output>, Vec<_>) =
            self.outputs.iter().partition(|output| matches!(output, Output::Controller(_)));
        let outputs = outputs.into_iter().map(Output::interface);
        let outputs = BTreeSet::from_iter(outputs.filter(|&index| Some(index) != self.input));
        let forwarding = Forwarding {
            input: self.input.map(ToProto::to_proto),
            outputs: outputs.into_iter().map(ToProto::to_proto).collect(),
            listeners: self.listeners.iter().map(|index| index.to_proto()).collect(),
            refusal: refusal.map(|pair| pair.0),
            awaits_data: self.report_next_packet,
            advertised: self.control_word.map(rpc),
        };
        let mut treatment = Treatment::default();
        treatment.is_denied = self.refusal == Some(plane::Refusal::Denied);
        treatment.registered_by = registers.first().map(|output| output.interface().to_proto());
        treatment.set_ttl = self.set_ttl.map(u8::from);
        treatment.max_rate = self.max_bits_per_second.map(|rate| BitRate(rate.get()));
        treatment.monitor = self.monitor.and_then(ToProto::to_proto);
        if let Some(plane::Monitor::Sequence(sequence)) = self.monitor {
            treatment.sequence = Some(sequence.to_proto());
        }
        treatment.set_dscp = self.set_dscp.map(Dscp);
        if let Some(plane::Protection { merges, max_skew, second_input, .. }) = self.protection {
            let mode = if merges { Protect::Merge } else { Protect::Standby };
            treatment.protection = Some(Protection { mode, max_skew });
            treatment.second_input = second_input.map(ToProto::to_proto);
        }
        (forwarding, treatment)
    }
}

/// Has a flow go to these peers, in the place of their whole overlays.
pub fn add_audiences<A: Address>(spec: &mut FlowSpec, audiences: &[Audience<A>]) {
    for audience in audiences {
        let overlay = audience.overlay.to_plane();
        spec.outputs.retain(|output| output.interface() != overlay);
        if audience.is_everyone {
            spec.outputs.push(Output::Interface(overlay));
        } else if spec.listeners.contains(&overlay) && spec.input != Some(overlay) {
            spec.outputs.push(Output::Local(overlay));
        }
        let peers = audience.peers.iter().map(|&peer| PeerId::of_neighbor(peer.into()));
        spec.outputs.extend(peers.map(|peer| Output::Peer(overlay, peer)));
    }
}

pub fn audiences_of<A: Address>(spec: &FlowSpec) -> Vec<Audience<A>> {
    let mut by_overlay = BTreeMap::<_, Vec<A>>::new();
    for output in &spec.outputs {
        if let Output::Peer(overlay, peer) = output {
            let address = peer.neighbor_addresses().into_iter().find_map(A::from_ip);
            by_overlay.entry(overlay.to_proto()).or_default().extend(address);
        }
    }
    by_overlay.into_iter().map(|(overlay, peers)| Audience::new(overlay, peers)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flow_comes_back_as_it_went_with_its_preference_in_the_high_half() {
        let refusals = REFUSALS.map(|pair| Some(pair.0));
        for refusal in refusals.into_iter().chain([None]) {
            let forwarding = Forwarding {
                input: Some(InterfaceId(1)),
                outputs: [2, 3].map(InterfaceId)[..].into(),
                listeners: [InterfaceId(3)][..].into(),
                refusal,
                awaits_data: true,
                advertised: Some(Rpc::new(7, u32::MAX)),
            };
            let mut treatment = Treatment::default();
            (treatment.is_denied, treatment.set_ttl) = (refusal.is_none(), Some(9));
            (treatment.max_rate, treatment.monitor) = (Some(BitRate(1000)), Some(Monitor::MpegTs));
            if refusal.is_none() {
                let [number, count] =
                    [(2, 8), (10, 1)].map(|(offset, width)| PayloadField { offset, width });
                treatment.sequence =
                    Some(Sequence { number, count: Some(count), is_little_endian: true });
                (treatment.monitor, treatment.set_dscp) = (Some(Monitor::Sequence), Some(Dscp(0)));
                let max_skew = std::time::Duration::from_millis(450);
                treatment.protection = Some(Protection { mode: Protect::Merge, max_skew });
                treatment.second_input = Some(InterfaceId(4));
            }
            let spec = (forwarding.clone(), treatment).to_plane();
            assert_eq!(spec.control_word, Some(ControlWord(0x7_ffff_ffff)));
            assert_eq!(spec.to_proto(), (forwarding, treatment));
        }
    }
}

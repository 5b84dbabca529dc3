//! A protected flow's inputs, as rows and in words.

use std::net::IpAddr;

use hpim_dataplane::{InputStatus, ProtectionStatus};

use super::view::View;
use crate::control::InputRow;
use crate::convert::ToProto;
use crate::kernel::KernelMirror;

pub fn input_row(kernel: &KernelMirror, input: &InputStatus) -> InputRow {
    InputRow {
        name: kernel.name(input.interface.to_proto()),
        packets: input.packets,
        accepted: input.accepted,
        lost: input.lost,
        skew_seconds: input.skew.map(|skew| skew.as_micros() as f64 / 1e6),
        working: input.is_working,
    }
}

/// The routers on both inputs' paths, if those are known.
pub fn shared_routers(
    view: &View<'_>,
    source: IpAddr,
    status: &ProtectionStatus,
) -> Option<Vec<String>> {
    let [first, second] = status.inputs.as_slice() else { return None };
    let inputs = [first, second].map(|input| input.interface.to_proto());
    view.shared_routers.between(source, inputs).map(Vec::from)
}

/// It goes on from the flow's name.
pub fn inputs_in_words(kernel: &KernelMirror, status: &ProtectionStatus) -> String {
    let name = |input: &InputStatus| kernel.name(input.interface.to_proto());
    match status.inputs.as_slice() {
        [first, second] if first.is_working != second.is_working => {
            let [good, bad] = if first.is_working { [first, second] } else { [second, first] };
            format!(
                "has only one working input, {}, since {} brings nothing",
                name(good),
                name(bad)
            )
        }
        [first, second] if second.is_active && !status.merges => {
            format!("is taken from {} until {} has been steady", name(second), name(first))
        }
        [first, second] => format!("comes by both {} and {}", name(first), name(second)),
        [only] => format!("has only one working input, {}, and no second way", name(only)),
        _ => "has no input".into(),
    }
}

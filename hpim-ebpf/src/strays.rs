//! Telling the controller where a flow's packets come in.

use hpim_ebpf_common::{FlowEntry as Layout, FlowKey, ReportHeader, ReportKind};

use crate::maps::UNKNOWN;
use crate::shared::FlowEntry;

/// Reports a packet that comes in by another interface than the first input, unless the last one came
/// there too. Seven reports for each writing of the flow's entry bound the controller's work, whatever is sent.
#[inline(never)]
pub fn note(entry: &FlowEntry, key: &FlowKey, input: u32, ttl: u8) {
    let word = entry.wrong_input.get();
    let (noted, reported) = (input & Layout::WRONG_INPUT, word & !Layout::WRONG_INPUT);
    if reported == !Layout::WRONG_INPUT || (reported != 0 && word == reported | noted) {
        return;
    }
    let report =
        ReportHeader { detail: ttl.into(), ..ReportHeader::new(ReportKind::Stray, *key, input) };
    if UNKNOWN.output(report, 0).is_ok() {
        entry.wrong_input.set((reported + Layout::ONE_STRAY) | noted);
    }
}

/// Reports the packet that the controller is waiting for. On TC it could overtake those before it.
#[inline(never)]
pub fn note_awaited(entry: &FlowEntry, key: &FlowKey, input: u32) {
    if UNKNOWN.output(ReportHeader::new(ReportKind::Seen, *key, input), 0).is_ok() {
        entry.watched.set(0);
    }
}

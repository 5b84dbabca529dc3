//! A model of the forwarding plane: its flows, and what it reports of their packets.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hpim_proto::{Address, Forwarding, Instant, InterfaceId, Protect, Sg, Traffic, Treatment};

/// After each installation, so many changes of the wrong input are reported.
const STRAYS: u8 = 7;
/// How often the daemon reads the counters.
const READING: Duration = Duration::from_millis(250);
const SILENCE: Duration = Duration::from_secs(1);

type Spec = (Forwarding, Treatment);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Plane<A> {
    flows: BTreeMap<Sg<A>, Entry>,
    /// When flows may fall silent, and whether elsewhere than on their input.
    silences: BTreeSet<(Instant, Sg<A>, bool)>,
    /// How many neighbors each interface has, for the next controller.
    pub neighbors: BTreeMap<InterfaceId, usize>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Entry {
    forwarding: Forwarding,
    treatment: Treatment,
    /// A flow on standby is being taken from its second input.
    has_changed_over: bool,
    is_watched: bool,
    wrong_input: Option<InterfaceId>,
    strays_left: u8,
    /// For the input, and for the other interfaces.
    readings: [Readings; 2],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Readings {
    /// When the counters last showed a packet, and how long after the one before.
    last: Option<Instant>,
    gap: Option<Duration>,
    traffic: Option<Traffic>,
}

impl Readings {
    fn silent_at(self) -> Option<Instant> {
        let last = self.last.filter(|_| self.traffic != Some(Traffic::Silent))?;
        Some(last + SILENCE.max(3 * self.gap?) + READING)
    }
}

impl Entry {
    fn active(&self) -> Option<InterfaceId> {
        if self.has_changed_over { self.treatment.second_input } else { self.forwarding.input }
    }
}

impl<A: Address> Plane<A> {
    pub fn new() -> Self {
        Self { flows: BTreeMap::new(), silences: BTreeSet::new(), neighbors: BTreeMap::new() }
    }

    pub fn flow(&self, sg: Sg<A>) -> Option<&Forwarding> {
        Some(&self.flows.get(&sg)?.forwarding)
    }

    /// The flows as a new controller finds them, each with its last wrong input.
    pub fn take_over(&mut self, now: Instant) -> Vec<(Sg<A>, Spec, Option<InterfaceId>)> {
        let stored = |(&sg, entry): (&Sg<A>, &mut Entry)| {
            for (is_elsewhere, reading) in [false, true].into_iter().zip(&mut entry.readings) {
                *reading =
                    Readings { last: reading.last.map(|_| now), gap: Some(READING), traffic: None };
                self.silences.extend(reading.silent_at().map(|at| (at, sg, is_elsewhere)));
            }
            (
                sg,
                (
                    Forwarding { awaits_data: entry.is_watched, ..entry.forwarding.clone() },
                    entry.treatment,
                ),
                entry.wrong_input,
            )
        };
        self.flows.iter_mut().map(stored).collect()
    }

    pub fn install(&mut self, sg: Sg<A>, forwarding: Option<Forwarding>, treatment: Treatment) {
        let old = self.flows.remove(&sg);
        let Some(forwarding) = forwarding else { return };
        let second = treatment.second_input;
        let entry = Entry {
            has_changed_over: second.is_some()
                && old.as_ref().is_some_and(|it| it.active() == second),
            is_watched: forwarding.awaits_data,
            wrong_input: None,
            strays_left: STRAYS,
            readings: old.map(|old| old.readings).unwrap_or_default(),
            forwarding,
            treatment,
        };
        self.flows.insert(sg, entry);
    }

    /// For an input of a flow that has two, the other one.
    pub fn other_input(&self, sg: Sg<A>, id: InterfaceId) -> Option<InterfaceId> {
        let entry = self.flows.get(&sg)?;
        let (first, second) = entry.forwarding.input.zip(entry.treatment.second_input)?;
        [(first, second), (second, first)].into_iter().find(|it| it.0 == id).map(|it| it.1)
    }

    /// Whether a packet passes here, unless its twin has done so.
    pub fn accepts(&self, sg: Sg<A>, id: InterfaceId) -> bool {
        self.flows.get(&sg).is_some_and(|entry| {
            let merges = entry.treatment.protection.is_some_and(|it| it.mode == Protect::Merge);
            entry.active() == Some(id) || (merges && self.other_input(sg, id).is_some())
        })
    }

    /// Takes the input that stands by. The real plane first waits for `max-skew`.
    pub fn change_over(&mut self, sg: Sg<A>) {
        self.flows.entry(sg).and_modify(|entry| entry.has_changed_over ^= true);
    }

    /// Whether a packet of a known flow is reported.
    pub fn reports(&mut self, sg: Sg<A>, id: InterfaceId) -> bool {
        let Some(entry) = self.flows.get_mut(&sg) else { return false };
        if entry.forwarding.input == Some(id) {
            return std::mem::take(&mut entry.is_watched);
        }
        if entry.active() == Some(id) && std::mem::take(&mut entry.is_watched) {
            return true;
        }
        let reports = entry.wrong_input != Some(id) && entry.strays_left > 0;
        if reports {
            (entry.wrong_input, entry.strays_left) = (Some(id), entry.strays_left - 1);
        }
        reports
    }

    /// Counts a packet. Returns whether that shows the flow to have begun running on its input.
    pub fn count(&mut self, now: Instant, sg: Sg<A>, id: InterfaceId) -> bool {
        let Some(entry) = self.flows.get_mut(&sg) else { return false };
        let is_elsewhere =
            ![entry.forwarding.input, entry.treatment.second_input].contains(&Some(id));
        let old = entry.readings[usize::from(is_elsewhere)];
        let gap = old.last.map(|last| now - last);
        if gap.is_some_and(|gap| gap < READING) {
            return false;
        }
        let traffic = gap.is_some_and(|gap| gap <= SILENCE).then_some(Traffic::Running);
        let new = Readings { last: Some(now), gap, traffic };
        entry.readings[usize::from(is_elsewhere)] = new;
        old.silent_at()
            .into_iter()
            .for_each(|at| _ = self.silences.remove(&(at, sg, is_elsewhere)));
        self.silences.extend(new.silent_at().map(|at| (at, sg, is_elsewhere)));
        !is_elsewhere && traffic.is_some() && old.traffic != traffic
    }

    pub fn next_silence(&self) -> Option<Instant> {
        self.silences.first().map(|&(at, ..)| at)
    }

    pub fn take_silent(&mut self, now: Instant) -> Vec<(Sg<A>, Traffic)> {
        let mut silent = Vec::new();
        while self.next_silence().is_some_and(|at| at <= now)
            && let Some((at, sg, is_elsewhere)) = self.silences.pop_first()
        {
            let reading =
                self.flows.get_mut(&sg).map(|it| &mut it.readings[usize::from(is_elsewhere)]);
            if let Some(reading) = reading.filter(|reading| reading.silent_at() == Some(at)) {
                reading.traffic = Some(Traffic::Silent);
                silent.push((
                    sg,
                    if is_elsewhere { Traffic::SilentElsewhere } else { Traffic::Silent },
                ));
            }
        }
        silent
    }
}

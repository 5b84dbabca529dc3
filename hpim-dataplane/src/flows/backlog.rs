//! Changes of flows that the maps have yet to take.

use std::collections::BTreeMap;
use std::io;
use std::ops::{Bound, Range};
use std::time::{Duration, Instant};

use crate::flow::FlowSpec;
use crate::flow::SourceGroup;

/// The pause between two passes. The kernel refills its pools within milliseconds, and a full
/// table may take much longer.
const PAUSE: Range<Duration> = Duration::from_millis(2)..Duration::from_millis(500);
const WRITES_PER_SLICE: usize = 256;

pub struct Backlog {
    wanted: BTreeMap<SourceGroup, Option<FlowSpec>>,
    due: Instant,
    pause: Duration,
    /// The flow at which the running pass goes on.
    resume: Bound<SourceGroup>,
    pass_wrote_any: bool,
}

impl Backlog {
    pub fn new() -> Self {
        Self {
            wanted: BTreeMap::new(),
            due: Instant::now(),
            pause: PAUSE.start,
            resume: Bound::Unbounded,
            pass_wrote_any: false,
        }
    }

    pub fn insert(&mut self, now: Instant, sg: SourceGroup, flow: Option<FlowSpec>) {
        if self.wanted.is_empty() {
            *self = Self { due: now + PAUSE.start, ..Self::new() };
        }
        self.wanted.insert(sg, flow);
    }

    pub fn remove(&mut self, sg: SourceGroup) {
        self.wanted.remove(&sg);
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.wanted.is_empty()).then_some(self.due)
    }

    /// Tries a slice of the changes again, if that is due. Fails once writes have long been failing.
    pub fn retry(
        &mut self,
        now: Instant,
        mut write: impl FnMut(SourceGroup, Option<&FlowSpec>) -> io::Result<()>,
    ) -> io::Result<()> {
        if self.deadline().is_none_or(|due| now < due) {
            return Ok(());
        }
        let (mut written, mut last_error) = (Vec::new(), None);
        let mut rest = self.wanted.range((self.resume, Bound::Unbounded));
        for (&sg, wanted) in rest.by_ref().take(WRITES_PER_SLICE) {
            match write(sg, wanted.as_ref()) {
                Ok(()) => written.push(sg),
                Err(error) => last_error = Some(error),
            }
        }
        self.resume = rest.next().map_or(Bound::Unbounded, |(&sg, _)| Bound::Included(sg));
        self.pass_wrote_any |= !written.is_empty();
        written.into_iter().for_each(|sg| self.remove(sg));
        if self.resume != Bound::Unbounded {
            return Ok(());
        }
        let progress = std::mem::take(&mut self.pass_wrote_any);
        self.pause = if progress { PAUSE.start } else { (2 * self.pause).min(PAUSE.end) };
        self.due = now + self.pause;
        last_error.filter(|_| self.pause == PAUSE.end).map_or(Ok(()), Err)
    }
}

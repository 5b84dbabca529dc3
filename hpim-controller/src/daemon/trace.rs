//! Sharing the forwarding plane's one trace between the log and a client that follows it.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hpim_dataplane::{DataPlane, TRACE_BUDGET};
use hpim_proto::Sg;

use crate::control::query::{Cursor, Page};
use crate::control::{Answer, Filter};
use crate::monitor::EventNumber;
use crate::report::{self, View};

/// A client that follows a trace asks far more often than this.
const DESERTED_AFTER: Duration = Duration::from_secs(1);

/// `None` stands for any source or group.
type TraceFilter = Sg<Option<IpAddr>>;

#[derive(Default)]
pub struct Trace {
    /// What `hpim trace on` has asked for.
    logged: Option<TraceFilter>,
    /// While a client follows a trace, its filter holds instead, until this time.
    followed: Option<(TraceFilter, Instant)>,
}

impl Trace {
    pub fn set_logged(
        &mut self,
        now: Instant,
        dataplane: &mut DataPlane,
        filter: Option<TraceFilter>,
    ) -> Answer {
        self.logged = filter;
        if self.followed.is_none() {
            self.apply(now, dataplane);
        }
        Answer::Notice(match filter {
            Some(_) => {
                format!("tracing up to {TRACE_BUDGET} packets a second into the router's log")
            }
            None => "tracing is off".into(),
        })
    }

    /// A client without a cursor is new, and takes the trace over from any other.
    pub fn follow(
        &mut self,
        now: Instant,
        dataplane: &mut DataPlane,
        filter: TraceFilter,
        cursor: Option<Cursor>,
    ) {
        let current = self.followed.map(|(current, _)| current);
        if cursor.is_some() && current.is_some_and(|current| current != filter) {
            return;
        }
        self.followed = Some((filter, now + DESERTED_AFTER));
        if current != Some(filter) {
            self.apply(now, dataplane);
        }
    }

    /// The next packets for a client that has just called [`Self::follow`].
    pub fn page(&self, view: &View<'_>, filter: TraceFilter, cursor: Option<Cursor>) -> Page {
        if self.followed.is_none_or(|(current, _)| current != filter) {
            return (Answer::Error("another trace has taken over".into()), None);
        }
        let (source, group) = (filter.source.map(Into::into), filter.group.map(Into::into));
        let filter = Filter { source, group, ..Filter::default() };
        let last = match cursor {
            Some(Cursor::Event(last)) => EventNumber(last),
            _ => view.journal.last(),
        };
        let (rows, last) = report::page_of_events(view, &filter, true, last);
        (Answer::Events(rows), Some(Cursor::Event(last.0)))
    }

    /// Goes back to the log's filter once the client has stopped asking.
    pub fn advance(&mut self, now: Instant, dataplane: &mut DataPlane) {
        if self.followed.take_if(|(_, until)| *until <= now).is_some() {
            self.apply(now, dataplane);
        }
    }

    fn apply(&self, now: Instant, dataplane: &mut DataPlane) {
        match self.followed.map(|(filter, _)| filter).or(self.logged) {
            Some(Sg { source, group }) => dataplane.start_trace(now, source, group),
            None => dataplane.stop_trace(now),
        }
    }
}

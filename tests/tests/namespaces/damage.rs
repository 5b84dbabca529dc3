//! Counting what a stream loses and doubles through an event. Each count is printed, for
//! `docs/failures.md` to quote.

use std::collections::BTreeMap;
use std::time::Instant;

use super::*;

/// Hellos come once an hour here, so no timer mends what an event has broken.
pub fn quiet_lab(topology: &str, path: Datapath, metrics: Metrics) -> Lab {
    let lab = Lab::with_metrics(topology, path, metrics);
    lab.routers().for_each(|router| router.set("timers", "hello = \"1h\""));
    lab
}

pub fn set_liveness(lab: &Lab, link: &str) {
    for port in lab.topology.ports_on(link).filter(|port| port.is_router) {
        lab[&port.node].set(&port.interface, &timer("liveness", 50));
    }
}

pub fn subnet<A: Address>(link: u8) -> String {
    format!("{}/{}", A::on_link(link, 0), A::PREFIX_LENGTH)
}

#[track_caller]
pub fn wait_for_outputs<A: Address>(lab: &Lab, router: &str, outputs: &[&str]) {
    eventually(|| lab[router].flow(A::group(0))["outputs"].clone(), json!(outputs));
}

#[derive(Debug, PartialEq)]
pub struct Damage {
    pub lost: usize,
    pub doubled: usize,
}

pub const NONE: Damage = Damage { lost: 0, doubled: 0 };

/// A stream has at most one datagram in a millisecond. This many more are allowed for controllers
/// that wait for a CPU, where an event is bound to cost something.
const SCHEDULING: usize = 400;

impl Damage {
    /// Holds it to budgets in milliseconds. A budget of zero is exact.
    #[track_caller]
    pub fn is_within(&self, lost: usize, doubled: usize) {
        let fits = |count, budget| count <= if budget == 0 { 0 } else { budget + SCHEDULING };
        assert!(fits(self.lost, lost) && fits(self.doubled, doubled), "{self:?}");
    }

    /// The input changes in one step, which may fall between the two copies of one datagram.
    #[track_caller]
    pub fn is_that_of_a_move(&self) {
        assert!(self.lost + self.doubled <= 1, "{self:?}");
    }
}

/// Counts from before `event` until the stream arrives once again after it.
#[track_caller]
pub fn damage((stream, receiver): &mut (Stream, Receiver), event: impl FnOnce(&Stream)) -> Damage {
    receiver.expect_flowing(stream);
    let (first, began) = (stream.sent() + 1, Instant::now());
    stream.let_pass(20);
    event(stream);
    let mut copies = BTreeMap::<u64, usize>::new();
    let end = until("the stream", || {
        let from = stream.sent();
        stream.let_pass(300);
        receiver.take().into_iter().for_each(|number| *copies.entry(number).or_default() += 1);
        let is_whole = (from..from + 250).all(|number| copies.get(&number) == Some(&1));
        if is_whole { Ok(from + 250) } else { Err("it has gaps or duplicates") }
    });
    let count = |wrong: fn(usize) -> usize| {
        (first..end).map(|number| wrong(copies.get(&number).copied().unwrap_or(0))).sum()
    };
    let damage =
        Damage { lost: count(|n| usize::from(n == 0)), doubled: count(|n| n.saturating_sub(1)) };
    let period = began.elapsed() / (stream.sent() - first) as u32;
    let name = std::thread::current().name().unwrap_or_default().to_string();
    println!("{name}: {damage:?}, at one datagram in {period:.2?}");
    damage
}

/// Waits until a router has read the stream's counters twice, and so knows that it runs.
pub fn wait_until_running<A: Address>(lab: &Lab, router: &str, stream: &Stream) {
    eventually(|| lab[router].flow(A::group(0))["packets"].as_u64() > Some(0), true);
    stream.let_pass(600);
}

pub fn running<A: Address>(lab: &Lab, router: &str) -> (Stream, Receiver) {
    lab.start();
    let flow = streaming::<A>(lab);
    wait_until_running::<A>(lab, router, &flow.0);
    flow
}

#[track_caller]
pub fn wait_for_input<A: Address>(lab: &Lab, router: &str, input: &str) {
    eventually(|| lab[router].flow(A::group(0))["input"].clone(), input);
}

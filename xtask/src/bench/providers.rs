//! How soon a provider or a PIM router hears of a join that is three routers away.

use std::io::Read;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use hpim_lab::{Datapath, Lab, Numbering, PimPeer, Wire};
use serde_json::{Value, json};

use super::{Summary, load};

/// What follows the provider's link.
const DOMAIN: &str = "l12: R1.out R2.in; l23: R2.out R3.in; lan: R3.out H";
const JOINS: u32 = 200;
/// Lets the routers fall asleep, as they are before a real join.
const PAUSE: Duration = Duration::from_millis(10);

pub fn run() -> Value {
    let lab = Lab::started(&format!("wan: P R1.up; {DOMAIN}"), Datapath::Auto);
    let to_report = time_joins(&lab, "the report upstream");
    drop(lab);
    let lab = Lab::new(&format!("wan: P R1.pim; {DOMAIN}"), Datapath::Auto);
    let peer = PimPeer::<Ipv4Addr>::new(&lab, "P");
    lab["R1"].set_rendezvous_point(peer.address);
    lab.start();
    peer.greet(&lab, &["R1"]);
    json!({ "join_to_report_ms": to_report, "join_to_pim_join_ms": time_joins(&lab, "the PIM Join") })
}

fn time_joins(lab: &Lab, message: &str) -> Summary {
    let (mut provider, host) = (lab.wire("P"), Wire::for_sending(lab.node("H"), "eth0"));
    provider.socket.set_nonblocking(false).expect("a blocking socket");
    provider.socket.set_read_timeout(Some(Duration::from_secs(5))).expect("a timeout");
    let mut buffer = [0; 2048];
    let times = Summary::of((0..JOINS).map(|number| {
        let report = load::report::<Ipv4Addr>(lab, "H", number..number + 1);
        let group = Ipv4Addr::group(number).octets();
        std::thread::sleep(PAUSE);
        let start = Instant::now();
        host.send(&report);
        loop {
            let size = provider.socket.read(&mut buffer).expect("a report");
            if buffer[..size].windows(group.len()).any(|bytes| bytes == group) {
                return start.elapsed().as_secs_f64() * 1e3;
            }
        }
    }));
    println!(
        "\nFrom a join three routers away to {message}: median {:.2} ms, 99th percentile {:.2} ms",
        times.median, times.p99
    );
    times
}

//! The real binary on the real kernel. These need root: `cargo xtask test` runs them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use hpim_lab::Datapath::{Auto, Xdp};
use hpim_lab::*;
use hpim_proto::Address;
use hpim_sim::for_both_families;
use nix::sys::signal::Signal;
use serde_json::json;

/// Runs each test for both families on both paths.
macro_rules! in_every_way {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::*;

            #[test]
            fn ipv4_tc() {
                $test::<Ipv4Addr>(Auto);
            }

            #[test]
            fn ipv4_xdp() {
                $test::<Ipv4Addr>(Xdp);
            }

            #[test]
            fn ipv6_tc() {
                $test::<Ipv6Addr>(Auto);
            }

            #[test]
            fn ipv6_xdp() {
                $test::<Ipv6Addr>(Xdp);
            }
        }
    )*};
}

mod batches;
mod capture;
mod causes;
mod coexistence;
mod compatibility;
mod congestion;
mod copy_cpus;
mod daily_work;
mod damage;
mod discards;
mod drain;
mod drops;
mod events;
mod failover;
mod forwarding;
mod group_ranges;
mod health;
mod interfaces;
mod journal;
mod loops;
mod membership;
mod observing;
mod offloads;
mod ospf;
mod overlay;
mod overload;
mod packets;
mod paper;
mod path;
mod pim;
mod pins;
mod protection;
mod providers;
mod rates;
mod recipes;
mod renumbering;
mod restart;
mod rivals;
mod routes;
mod rules;
mod shared_links;
mod state_folder;
mod static_routes;
mod turns;
mod unnumbered;
mod why;

const SINGLE: &str = "src: S R1.in; lan: R1.out H";
const FORK: &str = "src: S R1.in; lan: R1.out H; side: R1.side H2";
const CHAIN: &str = "src: S R1.in; l12: R1.out R2.in; l23: R2.out R3.in; lan: R3.out H";
const DIAMOND: &str = "src: S R1.in; l12: R1.left R2.in; l13: R1.right R3.in;
    l24: R2.out R4.left; l34: R3.out R4.right=20; lan: R4.out H";

const G: Ipv4Addr = Ipv4Addr::new(239, 1, 0, 0);

/// A timer's value, stretched under emulation.
fn timer(key: &str, milliseconds: u64) -> String {
    format!("{key} = \"{}ms\"", scaled(Duration::from_millis(milliseconds)).as_millis())
}

/// The commonest set-up: `H` receives a stream from `S`.
fn streaming<A: Address>(lab: &Lab) -> (Stream, Receiver) {
    let receiver = lab.receiver("H", A::group(0));
    let stream = lab.sender("S", A::group(0)).stream();
    stream.let_pass(20);
    (stream, receiver)
}

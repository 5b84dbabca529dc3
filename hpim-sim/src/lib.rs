//! Real protocol instances joined by links, in virtual time.
//!
//! A [`Topology`] describes a network, and [`Network`] runs it. The namespace tests build the same
//! topologies and play the same [`scenario`]s with real binaries.

#![forbid(unsafe_code)]

pub mod arbitrary;
pub mod demand;
mod network;
pub mod oracle;
pub mod pim;
pub mod random;
mod routing;
pub mod scenario;
mod seed;
mod topology;
pub mod transient;

pub use network::{Faults, Frame, Network, Sent, Tally, Trace};
pub use routing::{Metrics, Path};
pub use topology::{Numbering, Port, PortId, Topology};

/// Runs each generic test once for each address family.
#[macro_export]
macro_rules! for_both_families {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn ipv4() {
                super::$test::<std::net::Ipv4Addr>();
            }

            #[test]
            fn ipv6() {
                super::$test::<std::net::Ipv6Addr>();
            }
        }
    )*};
}

//! HPIM-DM messages and their bytes. `docs/protocol.md` has the format.

mod bundle;
mod codec;
mod demand;
mod extension;
mod handover;
mod message;
mod path;
mod statement;

pub use bundle::BundleAck;
pub(crate) use bundle::MOST_ENTRIES;
pub use codec::{decode, decode_packet, encode, encode_packet};
pub(crate) use codec::{entries_per_bundle, entries_per_sync, room_for_demand};
pub(crate) use demand::MOST_SOURCES;
pub use demand::{BorderId, DemandEntry, DemandHeader, Hops, Way};
pub(crate) use extension::MOST_SUBNETS;
pub use extension::{Extension, Extensions, Offer, Packet, ProbeNumber, echo};
pub use handover::{AnyEntry, AnyStatement, Standby};
pub use message::{Ack, Body, Message, Options, Statement, Sync, SyncEntry};
pub use path::{Hop, HopReport, Onward, PathId, PathMessage};
pub use statement::BundleEntry;

pub use crate::base::{Algorithm, Envelope, Key, KeyId};

/// The IP protocol number, which PIM uses too.
pub const IP_PROTOCOL: u8 = 103;
pub(crate) use codec::key_id;

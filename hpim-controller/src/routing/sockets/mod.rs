//! The sockets for control messages.

mod datagram;
mod hpim;
mod membership;
mod raw;
mod table;

pub use raw::Reach;
pub use table::SocketTable;

//! Families of generic netlink, which are found by name.
//!
//! The genetlink crate has no types for the netdev family, so its messages would still be written
//! out here. The crate would save only the lookup of an id, for a second netlink connection.

use std::io;

use super::raw::{Requests, attribute, attributes, encode, text_of, u32_of};

/// `struct genlmsghdr`.
pub const HEADER_LEN: usize = 4;
const VERSION: u8 = 1;

#[derive(Clone, Copy)]
pub struct Family {
    /// The type of its messages.
    pub id: u16,
    /// The multicast group in which it announces changes.
    pub group: Option<u32>,
}

impl Family {
    /// None if this kernel lacks the family.
    pub fn find(requests: &mut Requests, name: &str, group: &str) -> Option<Self> {
        let control = Self { id: libc::GENL_ID_CTRL as u16, group: None };
        let name = encode(libc::CTRL_ATTR_FAMILY_NAME as u16, format!("{name}\0").as_bytes());
        let reply = control.ask(requests, libc::CTRL_CMD_GETFAMILY as u8, &name).ok()?;
        let field = |kind: i32| attribute(&reply, 0, kind as u16);

        let id = u16::from_ne_bytes(*field(libc::CTRL_ATTR_FAMILY_ID)?.first_chunk()?);
        let mut groups = attributes(field(libc::CTRL_ATTR_MCAST_GROUPS).unwrap_or_default(), 0);
        let group = groups.find_map(|(_, listed)| {
            let field = |kind: i32| attribute(listed, 0, kind as u16);
            let is_wanted = text_of(field(libc::CTRL_ATTR_MCAST_GRP_NAME)?) == group;
            u32_of(field(libc::CTRL_ATTR_MCAST_GRP_ID).filter(|_| is_wanted)?)
        });
        Some(Self { id, group })
    }

    /// Sends a command with these attributes, and gives those of its one reply.
    pub fn ask(self, requests: &mut Requests, command: u8, fields: &[u8]) -> io::Result<Vec<u8>> {
        let replies =
            requests.ask(self.id, false, &[&[command, VERSION, 0, 0], fields].concat())?;
        let reply = replies.first().and_then(|reply| reply.get(HEADER_LEN..));
        Ok(reply.ok_or(io::ErrorKind::InvalidData)?.to_vec())
    }
}

//! What `ethtool` shows and sets: a device's driver, its channels and its stripping of VLAN tags.
//!
//! The ethtool crate can neither name a driver nor set a feature, and it needs a runtime.

use std::io;
use std::ops::BitOr;
use std::os::fd::AsRawFd;

use hpim_proto::InterfaceId;
use nix::errno::Errno;
use rtnetlink::sys::protocols::NETLINK_GENERIC;
use socket2::{Domain, Socket, Type};

use super::generic::Family;
use super::raw::{Requests, attribute, attributes, encode, nest, text_of, u32_of};

const FEATURES_GET: u8 = 11;
const FEATURES_SET: u8 = 12;
const CHANNELS_GET: u8 = 17;

/// Every message begins with this attribute, which names the device.
const HEADER: u16 = 1;
const HEADER_DEV_INDEX: u16 = 1;
const FEATURES_HW: u16 = 2;
const FEATURES_WANTED: u16 = 3;
const FEATURES_ACTIVE: u16 = 4;
const CHANNELS_RX_COUNT: u16 = 6;
const CHANNELS_COMBINED_COUNT: u16 = 9;
const BITSET_NOMASK: u16 = 1;
const BITSET_BITS: u16 = 3;
const BITS_BIT: u16 = 1;
const BIT_NAME: u16 = 2;
const BIT_VALUE: u16 = 3;

/// Features go by name, since their numbers differ between kernels.
const STRIPPING: [(TagStripping, &[u8]); 2] =
    [(TagStripping(0b01), b"rx-vlan-hw-parse\0"), (TagStripping(0b10), b"rx-vlan-stag-hw-parse\0")];

/// The kinds of tag that a device takes off before XDP sees a frame: 802.1Q, 802.1ad, both or none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TagStripping(u8);

impl TagStripping {
    /// The same in every release, so it may be stored.
    pub fn bits(self) -> u8 {
        self.0
    }

    /// Leaves out the bits that mean nothing.
    pub fn from_bits(bits: u8) -> Self {
        Self(bits & 0b11)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    fn in_bitset(bitset: &[u8]) -> Self {
        // Without a mask, only the bits that are set are listed.
        let lists_set_bits = attribute(bitset, 0, BITSET_NOMASK).is_some();
        attributes(attribute(bitset, 0, BITSET_BITS).unwrap_or_default(), 0)
            .filter(|(_, bit)| lists_set_bits || attribute(bit, 0, BIT_VALUE).is_some())
            .filter_map(|(_, bit)| attribute(bit, 0, BIT_NAME))
            .filter_map(|name| STRIPPING.iter().find(|(_, known)| *known == name))
            .fold(Self::default(), |all, &(kind, _)| all | kind)
    }
}

impl BitOr for TagStripping {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Switches off all stripping that can be, and gives what went off. Some may be left, which the
/// device's `strips_tags` then shows. Waits for the RTNL lock, and the driver may reset the link.
pub fn stop_tag_stripping(id: InterfaceId) -> io::Result<TagStripping> {
    let mut device = Ethtool::open()?;
    let before = device.stripping(id, FEATURES_ACTIVE)?;
    let asked = before.and(device.stripping(id, FEATURES_HW)?);
    device.set_stripping(id, asked, false)?;
    let after = device.active_stripping(id)?;
    // The kernel remembers a wish that the driver has refused, and might grant it after our stop.
    device.set_stripping(id, asked.and(after), true)?;
    Ok(before.without(after))
}

/// Switches on again what [`stop_tag_stripping`] gave.
pub fn restore_tag_stripping(id: InterfaceId, what: TagStripping) -> io::Result<()> {
    Ethtool::open()?.set_stripping(id, what, true)
}

pub struct Ethtool {
    family: Family,
    requests: Requests,
}

impl Ethtool {
    pub fn open() -> io::Result<Self> {
        let mut requests = Requests::open(NETLINK_GENERIC)?;
        let family = Family::find(&mut requests, "ethtool", "monitor").ok_or_else(|| {
            io::Error::new(io::ErrorKind::Unsupported, "this kernel lacks CONFIG_ETHTOOL_NETLINK")
        })?;
        Ok(Self { family, requests })
    }

    pub fn family(&self) -> Family {
        self.family
    }

    pub fn active_stripping(&mut self, id: InterfaceId) -> io::Result<TagStripping> {
        self.stripping(id, FEATURES_ACTIVE)
    }

    /// How many channels receive.
    pub fn channels(&mut self, id: InterfaceId) -> io::Result<u16> {
        let reply = self.ask(CHANNELS_GET, id, &[])?;
        let count = |kind| attribute(&reply, 0, kind).and_then(u32_of).unwrap_or(0);
        let channels = count(CHANNELS_COMBINED_COUNT).saturating_add(count(CHANNELS_RX_COUNT));
        Ok(channels.try_into().unwrap_or(u16::MAX))
    }

    fn stripping(&mut self, id: InterfaceId, bitset: u16) -> io::Result<TagStripping> {
        let reply = self.ask(FEATURES_GET, id, &[])?;
        Ok(TagStripping::in_bitset(attribute(&reply, 0, bitset).ok_or(io::ErrorKind::InvalidData)?))
    }

    fn set_stripping(&mut self, id: InterfaceId, what: TagStripping, on: bool) -> io::Result<()> {
        if what.is_empty() {
            return Ok(());
        }
        let value = if on { encode(BIT_VALUE, &[]) } else { Vec::new() };
        let bits: Vec<u8> = STRIPPING
            .iter()
            .filter(|(kind, _)| !what.and(*kind).is_empty())
            .flat_map(|(_, name)| nest(BITS_BIT, &[encode(BIT_NAME, name), value.clone()].concat()))
            .collect();
        self.ask(FEATURES_SET, id, &nest(FEATURES_WANTED, &nest(BITSET_BITS, &bits))).map(drop)
    }

    fn ask(&mut self, command: u8, id: InterfaceId, fields: &[u8]) -> io::Result<Vec<u8>> {
        let header = nest(HEADER, &encode(HEADER_DEV_INDEX, &id.0.to_ne_bytes()));
        self.family.ask(&mut self.requests, command, &[&header, fields].concat())
    }
}

/// The device that a notification is about.
pub fn subject(fields: &[u8]) -> Option<InterfaceId> {
    u32_of(attribute(attribute(fields, 0, HEADER)?, 0, HEADER_DEV_INDEX)?).map(InterfaceId)
}

/// The name of the device's driver, which netlink does not tell.
pub fn driver(id: InterfaceId) -> io::Result<String> {
    const ETHTOOL_GDRVINFO: u32 = 3;
    // `struct ethtool_drvinfo`: the command, 32 bytes of the name, and more.
    let mut info = [0_u32; 49];
    info[0] = ETHTOOL_GDRVINFO;
    let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_ifindex: id.0.cast_signed() };
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru };
    // SAFETY: the kernel touches only `request`, and writes the device's name there.
    Errno::result(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFNAME as _, &mut request)
    })?;
    request.ifr_ifru.ifru_data = info.as_mut_ptr().cast();
    // SAFETY: the kernel touches only `request` and `info`, which has this command's size.
    Errno::result(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
    })?;
    Ok(text_of(bytemuck::cast_slice(&info[1..9])))
}

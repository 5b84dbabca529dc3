//! What `ethtool` shows and sets: a device's driver, its channels and some of its features.
//!
//! The ethtool crate can neither name a driver nor set a feature, and it needs a runtime.

use std::io;
use std::ops::BitOr;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use rtnetlink::sys::protocols::NETLINK_GENERIC;
use socket2::{Domain, Socket, Type};

use super::generic::Family;
use super::raw::{Requests, attribute, attributes, encode, nest, text_of, u32_of};
use crate::InterfaceIndex;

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

/// Features go by name, since their numbers differ between kernels. Each has the bit of its position,
/// and comes with the name that `ethtool -K` takes.
const NAMES: [(&[u8], &str); 6] = [
    (b"rx-vlan-hw-parse\0", "rxvlan"),
    (b"rx-vlan-stag-hw-parse\0", "rx-vlan-stag-hw-parse"),
    (b"rx-gro\0", "gro"),
    (b"rx-udp-gro-forwarding\0", "rx-udp-gro-forwarding"),
    (b"rx-gro-list\0", "rx-gro-list"),
    (b"tx-udp-segmentation\0", "tx-udp-segmentation"),
];

/// A set of the features that matter to hpim.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(u8);

impl Features {
    pub const NONE: Self = Self(0);
    /// Taking 802.1Q and 802.1ad tags off before XDP sees a frame.
    pub const TAG_STRIPPING: Self = Self(0b11);
    /// Those that decide whether UDP datagrams to be forwarded are merged into batches.
    pub const MERGING: Self = Self(0b1_1100);
    pub const UDP_SEGMENTATION: Self = Self(0b10_0000);
    /// What hpim needs on, where it needs a feature changed. It needs any other off.
    const NEEDED_ON: Self = Self(0b1100);

    /// The same in every release, so it may be stored.
    pub fn bits(self) -> u8 {
        self.0
    }

    pub fn from_bits(bits: u8) -> Self {
        Self(bits)
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Those of `needed` that are not as hpim needs them, on a device where `self` are on.
    pub fn unmet(self, needed: Self) -> Self {
        Self(self.0 ^ Self::NEEDED_ON.0).and(needed)
    }

    /// What hpim does to each, in the words of `ethtool -K`.
    pub fn changes(self) -> impl Iterator<Item = String> {
        self.members().map(|(feature, _, name)| {
            format!("{name} {}", if feature.and(Self::NEEDED_ON).is_empty() { "off" } else { "on" })
        })
    }

    fn members(self) -> impl Iterator<Item = (Self, &'static [u8], &'static str)> {
        let all = (0..).zip(NAMES).map(|(bit, (kernel, user))| (Self(1 << bit), kernel, user));
        all.filter(move |&(feature, ..)| !self.and(feature).is_empty())
    }

    fn in_bitset(bitset: &[u8]) -> Self {
        // Without a mask, only the bits that are set are listed.
        let lists_set_bits = attribute(bitset, 0, BITSET_NOMASK).is_some();
        attributes(attribute(bitset, 0, BITSET_BITS).unwrap_or_default(), 0)
            .filter(|(_, bit)| lists_set_bits || attribute(bit, 0, BIT_VALUE).is_some())
            .filter_map(|(_, bit)| attribute(bit, 0, BIT_NAME))
            .filter_map(|name| NAMES.iter().position(|(known, _)| *known == name))
            .fold(Self::NONE, |all, bit| all | Self(1 << bit))
    }
}

impl BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Makes all of `needed` that can be changed as hpim needs them, and gives those that did change.
/// Waits for the RTNL lock, and the driver may reset the link.
pub fn change_features(id: InterfaceIndex, needed: Features) -> io::Result<Features> {
    let mut device = Ethtool::open()?;
    let asked = device.active_features(id)?.unmet(needed).and(device.changeable_features(id)?);
    device.set_features(id, asked, Features::NEEDED_ON)?;
    let refused = device.active_features(id)?.unmet(asked);
    // The kernel remembers a wish that the driver has refused, and might grant it after our stop.
    restore_features(id, refused)?;
    Ok(asked.without(refused))
}

/// Puts back what [`change_features`] gave.
pub fn restore_features(id: InterfaceIndex, changed: Features) -> io::Result<()> {
    Ethtool::open()?.set_features(id, changed, changed.without(Features::NEEDED_ON))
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

    pub fn active_features(&mut self, id: InterfaceIndex) -> io::Result<Features> {
        self.features(id, FEATURES_ACTIVE)
    }

    pub fn changeable_features(&mut self, id: InterfaceIndex) -> io::Result<Features> {
        self.features(id, FEATURES_HW)
    }

    /// How many channels receive.
    pub fn channels(&mut self, id: InterfaceIndex) -> io::Result<u16> {
        let reply = self.ask(CHANNELS_GET, id, &[])?;
        let count = |kind| attribute(&reply, 0, kind).and_then(u32_of).unwrap_or(0);
        let channels = count(CHANNELS_COMBINED_COUNT).saturating_add(count(CHANNELS_RX_COUNT));
        Ok(channels.try_into().unwrap_or(u16::MAX))
    }

    fn features(&mut self, id: InterfaceIndex, bitset: u16) -> io::Result<Features> {
        let reply = self.ask(FEATURES_GET, id, &[])?;
        Ok(Features::in_bitset(attribute(&reply, 0, bitset).ok_or(io::ErrorKind::InvalidData)?))
    }

    /// Switches those of `which` on that are in `on`, and the others off.
    fn set_features(
        &mut self,
        id: InterfaceIndex,
        which: Features,
        on: Features,
    ) -> io::Result<()> {
        if which.is_empty() {
            return Ok(());
        }
        let bit = |(feature, name, _): (Features, &[u8], &str)| {
            let value =
                if feature.and(on).is_empty() { Vec::new() } else { encode(BIT_VALUE, &[]) };
            nest(BITS_BIT, &[encode(BIT_NAME, name), value].concat())
        };
        let bits = Vec::from_iter(which.members().flat_map(bit));
        self.ask(FEATURES_SET, id, &nest(FEATURES_WANTED, &nest(BITSET_BITS, &bits))).map(drop)
    }

    fn ask(&mut self, command: u8, id: InterfaceIndex, fields: &[u8]) -> io::Result<Vec<u8>> {
        let header = nest(HEADER, &encode(HEADER_DEV_INDEX, &id.0.to_ne_bytes()));
        self.family.ask(&mut self.requests, command, &[&header, fields].concat())
    }
}

/// The device that a notification is about.
pub fn subject(fields: &[u8]) -> Option<InterfaceIndex> {
    u32_of(attribute(attribute(fields, 0, HEADER)?, 0, HEADER_DEV_INDEX)?).map(InterfaceIndex)
}

/// The name of the device's driver, which netlink does not tell.
pub fn driver(id: InterfaceIndex) -> io::Result<String> {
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

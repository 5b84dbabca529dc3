//! The peers of an overlay, as the configuration lists them.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;

use hpim_proto::Address;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use toml::Spanned;

use super::InterfaceSection;
use super::files::Mistake;
use super::values::{read_as_scalar, scalar, written_as_text};

const LONGEST_NAME: usize = 253;
const LONGEST_DEVICE_NAME: usize = 15;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ListedPeer {
    Address(IpAddr),
    /// It stands for all of its addresses.
    Name(String),
}

written_as_text!([] ListedPeer);

impl FromStr for ListedPeer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(address) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
            let unusable = format!(
                "{address} cannot be a peer; give a unicast address that is not link-local"
            );
            return can_be_peer(address).then_some(Self::Address(address)).ok_or(unusable);
        }
        let is_label = |label: &str| {
            !label.is_empty()
                && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        let name = text.strip_suffix('.').unwrap_or(text);
        // Without a letter it is a mistyped address.
        let is_name = name.len() <= LONGEST_NAME
            && name.split('.').all(is_label)
            && name.contains(char::is_alphabetic);
        is_name.then(|| Self::Name(text.to_ascii_lowercase())).ok_or(format!(
            "`{text}` is neither an address nor a host name; list each peer by itself, without a port or a prefix"
        ))
    }
}

impl Display for ListedPeer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

pub fn can_be_peer(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_routable_source(),
        IpAddr::V6(address) => address.is_routable_source(),
    }
}

pub(super) fn check(sections: &[Spanned<InterfaceSection>]) -> Result<(), Mistake> {
    let mut overlays = Vec::new();
    for spanned in sections {
        let (section, mistake) = (spanned.get_ref(), |why| Err((Some(spanned.span().start), why)));
        if let Some(why) = why_invalid(section) {
            return mistake(format!("{}: {why}", section.name));
        }
        let twin = overlays
            .iter()
            .find(|it: &&&InterfaceSection| it.port_and_vni() == section.port_and_vni());
        match (twin, &section.peers) {
            (Some(twin), Some(_)) => {
                return mistake(format!(
                    "{} and {} need another vni or port each",
                    twin.name, section.name
                ));
            }
            (None, Some(_)) => overlays.push(section),
            _ => {}
        }
    }
    Ok(())
}

fn why_invalid(section: &InterfaceSection) -> Option<&'static str> {
    let Some(peers) = &section.peers else {
        let is_set = section.port.is_some() || section.vni.is_some();
        return is_set.then_some("port and vni are for an overlay; add peers");
    };
    let has = |is_ipv4| {
        peers.iter().any(|it| matches!(it, ListedPeer::Address(it) if it.is_ipv4() == is_ipv4))
    };
    let mistakes = [
        (peers.is_empty(), "peers is empty; list the routers of the overlay"),
        (has(true) && has(false), "the peers of one overlay must be all IPv4 or all IPv6"),
        (
            section.name.is_pattern() || section.name.as_str().len() > LONGEST_DEVICE_NAME,
            "hpim makes an overlay's device, so its name takes 1 to 15 bytes and no pattern",
        ),
        (section.upstream.0, "an overlay cannot be upstream"),
        (section.address.is_some(), "an overlay takes its address from the peers; remove address"),
    ];
    mistakes.into_iter().find(|it| it.0).map(|it| it.1)
}

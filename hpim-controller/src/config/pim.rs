//! The keys of PIM-SM: `pim`, `dr-priority` and `[[rendezvous-point]]`.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;

use hpim_proto::pim::{DrPriority, PimOptions, RendezvousPoint};
use hpim_proto::{Address, Prefix};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::files::Mistake;
use super::peers::can_be_peer;
use super::values::{read_as_scalar, scalar, written_as_text};
use super::{Config, GroupPrefix, InterfaceSection};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct RendezvousSection {
    address: RendezvousAddress,
    /// None for all groups of the address's family.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    groups: Option<Vec<GroupPrefix>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct RendezvousAddress(IpAddr);

written_as_text!([] RendezvousAddress);

impl FromStr for RendezvousAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().ok().filter(|&address| can_be_peer(address)).map(Self).ok_or(format!(
            "`{text}` cannot be a rendezvous point; give a unicast address that is not link-local"
        ))
    }
}

impl Display for RendezvousAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl RendezvousSection {
    fn groups(&self) -> Vec<GroupPrefix> {
        let all = if self.address.0.is_ipv4() { "224.0.0.0/4" } else { "ff00::/8" };
        self.groups.clone().unwrap_or_else(|| Vec::from_iter(all.parse()))
    }

    fn of_family<A: Address>(&self) -> impl Iterator<Item = RendezvousPoint<A>> {
        let (address, prefixes) = (A::from_ip(self.address.0), self.groups());
        let prefixes: Vec<Prefix<A>> = GroupPrefix::of_family(&prefixes);
        prefixes
            .into_iter()
            .filter_map(move |groups| Some(RendezvousPoint { address: address?, groups }))
    }
}

impl Config {
    /// None for an interface without `pim`.
    pub fn pim_options<A: Address>(&self, section: &InterfaceSection) -> Option<PimOptions<A>> {
        let mut options = section.pim.0.then(PimOptions::default)?;
        options.dr_priority = section.dr_priority.map(|it| DrPriority(it.0)).unwrap_or_default();
        let sections = self.rendezvous_points.iter();
        options.rendezvous_points = sections.flat_map(|it| it.get_ref().of_family()).collect();
        Some(options)
    }

    pub(super) fn check_pim(&self) -> Result<(), Mistake> {
        for section in &self.interfaces {
            if let Some(why) = why_invalid(section.get_ref()) {
                return Err((
                    Some(section.span().start),
                    format!("{}: {why}", section.get_ref().name),
                ));
            }
        }
        let mut owners = HashMap::new();
        for spanned in &self.rendezvous_points {
            let (section, mistake) =
                (spanned.get_ref(), |why| Err((Some(spanned.span().start), why)));
            let address = section.address;
            if section.groups().is_empty() {
                return mistake(format!("{address} has no groups; leave the key out for all"));
            }
            for groups in section.groups() {
                let prefix = groups.network();
                if prefix.is_ipv4() != address.0.is_ipv4() {
                    return mistake(format!("{groups} and {address} are of different families"));
                }
                let earlier = owners.insert((prefix.network(), prefix.prefix()), address);
                if let Some(other) = earlier.filter(|&other| other != address) {
                    return mistake(format!("{groups} has the rendezvous point {other} already"));
                }
            }
        }
        Ok(())
    }
}

fn why_invalid(section: &InterfaceSection) -> Option<&'static str> {
    if !section.pim.0 {
        return section.dr_priority.map(|_| "dr-priority is for a PIM link; add pim = true");
    }
    let mistakes = [
        (section.upstream.0, "a link is either upstream or has pim; remove one of the two"),
        (section.peers.is_some(), "an overlay cannot have pim"),
        (!section.key_files.is_empty(), "PIM's messages are not signed; remove keys"),
        (section.liveness.is_some(), "PIM routers answer no probes; remove liveness"),
    ];
    mistakes.into_iter().find(|it| it.0).map(|it| it.1)
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    const LINK: &str = "[[interface]]\nname = 'eth1'\n";

    fn point(keys: &str) -> String {
        format!("[[rendezvous-point]]\n{keys}\n")
    }

    #[test]
    fn the_longest_prefix_of_the_groups_family_chooses_the_rendezvous_point() {
        let points = [
            point("address = '192.0.2.1'"),
            point("address = '192.0.2.2'\ngroups = ['239.1.0.0/16']"),
            point("address = '2001:db8::1'"),
        ];
        let config = Config::from_text(&format!("{LINK}pim = true\n{}", points.concat())).unwrap();
        fn chosen<A: Address + FromStr>(config: &Config, group: &str) -> Option<String> {
            let mut options = hpim_proto::InterfaceOptions::<A>::default();
            options.pim = config.pim_options(config.interface("eth1")?);
            Some(options.rendezvous_point(group.parse().ok()?)?.to_string())
        }
        assert_eq!(chosen::<Ipv4Addr>(&config, "239.1.2.3").unwrap(), "192.0.2.2");
        assert_eq!(chosen::<Ipv4Addr>(&config, "239.2.2.3").unwrap(), "192.0.2.1");
        assert_eq!(chosen::<Ipv4Addr>(&config, "232.1.2.3"), None);
        assert_eq!(chosen::<Ipv6Addr>(&config, "ff05::1").unwrap(), "2001:db8::1");
    }

    #[test]
    fn each_mistake_is_named() {
        let twice = point("address = '192.0.2.1'") + &point("address = '192.0.2.2'");
        for (text, expected) in [
            ("dr-priority = 5".into(), "add pim = true"),
            ("pim = true\nupstream = true".into(), "either upstream or has pim"),
            ("pim = true\npeers = ['10.0.0.1']".into(), "an overlay cannot have pim"),
            ("pim = true\nliveness = '50ms'".into(), "remove liveness"),
            ("pim = yes".into(), "write pim = true"),
            (point("address = '239.1.1.1'"), "cannot be a rendezvous point"),
            (point("address = 'fe80::1'"), "cannot be a rendezvous point"),
            (point("groups = ['239.0.0.0/8']"), "address"),
            (point("address = '192.0.2.1'\ngroups = []"), "has no groups"),
            (point("address = '192.0.2.1'\ngroups = ['ff05::/16']"), "different families"),
            (twice, "224.0.0.0/4 has the rendezvous point 192.0.2.1 already"),
            ("[rendezvous-point]\naddress = '192.0.2.1'".into(), "double brackets"),
        ] {
            let error = Config::from_text(&format!("{LINK}{text}")).unwrap_err().to_string();
            assert!(error.contains(expected), "{text}: {error}");
        }
    }
}

//! Converting an `igmpproxy.conf`.

use std::collections::BTreeSet;
use std::iter::Peekable;
use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use ipnetwork::Ipv4Network;

use super::conversion::{Conversion, check_interface_count, quoted};
use super::words::Word;
use crate::config::InterfaceName;
use crate::config::values::Number;

const ALL_GROUPS: &str = "224.0.0.0/4";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Upstream,
    Downstream,
    Disabled,
}

struct Phyint<'a> {
    name: Word<'a>,
    role: Option<Role>,
    threshold: Number<1, 255>,
    altnets: Vec<Ipv4Network>,
    whitelist: Vec<Ipv4Network>,
    blacklist: Vec<Ipv4Network>,
}

pub fn convert(words: Vec<Word<'_>>) -> Result<Conversion> {
    let (mut out, mut words) = (Conversion::default(), words.into_iter().peekable());
    let (mut phyints, mut quickleave, mut default_role) = (Vec::new(), false, Role::Disabled);
    while let Some(word) = words.next() {
        match word.keyword().as_str() {
            "phyint" => {
                let phyint = read_phyint(word.value(&mut words)?, &mut words, &mut out)?;
                phyints.push(Phyint { role: phyint.role.or(Some(default_role)), ..phyint });
                check_interface_count(phyints.len(), word)?;
            }
            "quickleave" => quickleave = true,
            "defaultdown" => {
                default_role = Role::Downstream;
                out.warn("defaultdown has no counterpart. Add a section, or a pattern, for each further downstream interface.");
            }
            // hpim always follows the interfaces, and tracks each host exactly.
            "rescanvif" => {}
            "hashtablesize" => _ = word.value(&mut words)?,
            "chroot" | "user" => {
                word.value(&mut words)?;
                out.warn(format!(
                    "{} has no counterpart. hpim's service confines it instead.",
                    word.text
                ));
            }
            _ => return Err(word.unexpected("phyint or quickleave")),
        }
    }
    out.ignore_routes();
    out.allow_plain_joins();
    let mut seen = std::collections::HashSet::new();
    let mut roles = Vec::new();
    for phyint in &phyints {
        let name = phyint.name.text;
        if !seen.insert(name) {
            out.warn(format!(
                "{name} has a second phyint in line {}, which igmpproxy ignores too.",
                phyint.name.line
            ));
        } else if phyint.role != Some(Role::Disabled) && name.contains(':') {
            out.warn(format!(
                "{name} is left out, since it is a label of an address. Name its device instead."
            ));
        } else if phyint.role != Some(Role::Disabled) {
            write_section(phyint, quickleave, &mut out)?;
            roles.extend(phyint.role);
        }
    }
    ensure!(roles.contains(&Role::Upstream), "no phyint is upstream");
    out.warn("hpim ignores the sysctl force_igmp_version. If that is set to 2, add igmp-version = 2 to the upstream interface.");
    out.warn("Like igmpproxy, this forwards only IPv4. For IPv6 too, add \"ff00::/8\" to each allowed-groups, and \"::/0\" to the upstream allowed-sources.");
    Ok(out)
}

fn read_phyint<'a>(
    name: Word<'a>,
    words: &mut Peekable<impl Iterator<Item = Word<'a>>>,
    out: &mut Conversion,
) -> Result<Phyint<'a>> {
    const OPTIONS: [&str; 8] = [
        "upstream",
        "downstream",
        "disabled",
        "ratelimit",
        "threshold",
        "altnet",
        "whitelist",
        "blacklist",
    ];
    let (altnets, whitelist, blacklist) = Default::default();
    let mut phyint =
        Phyint { name, role: None, threshold: Number(1), altnets, whitelist, blacklist };
    while let Some(word) = words.next_if(|word| word.is_any(&OPTIONS)) {
        let list = match word.keyword().as_str() {
            "altnet" => &mut phyint.altnets,
            "whitelist" => &mut phyint.whitelist,
            "blacklist" => &mut phyint.blacklist,
            "threshold" => {
                let value = word.value(words)?;
                phyint.threshold = value.with_text(leading_digits(value.text)).parse()?;
                continue;
            }
            "ratelimit" => {
                if !leading_digits(word.value(words)?.text).trim_start_matches('0').is_empty() {
                    out.warn(format!("{}: ratelimit is left out, since Linux ignores it. A rule's max-rate limits each flow.", name.text));
                }
                continue;
            }
            role => {
                phyint.role = Some(match role {
                    "upstream" => Role::Upstream,
                    "downstream" => Role::Downstream,
                    _ => Role::Disabled,
                });
                continue;
            }
        };
        list.push(network(word.value(words)?, out)?);
        while let Some(more) = words.next_if(|it| it.text.starts_with(|c: char| c.is_ascii_digit()))
        {
            list.push(network(more, out)?);
        }
    }
    Ok(phyint)
}

/// igmpproxy reads a number up to the first character that is no digit.
fn leading_digits(text: &str) -> &str {
    text.split(|character: char| !character.is_ascii_digit()).next().unwrap_or_default()
}

/// As C's `inet_addr` reads it: each part may be octal or hexadecimal, and the last fills the rest.
fn loose_address(text: &str) -> Option<Ipv4Addr> {
    let number = |part: &str| match part.to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => u32::from_str_radix(part, if part.starts_with('0') { 8 } else { 10 }).ok(),
    };
    let parts: Vec<u32> = text.split('.').map(number).collect::<Option<_>>()?;
    let (&last, bytes) = parts.split_last().filter(|(_, bytes)| bytes.len() < 4)?;
    let high =
        bytes.iter().zip([24, 16, 8]).map(|(&byte, shift)| (byte < 256).then(|| byte << shift));
    let high: u32 = high.sum::<Option<_>>()?;
    (last <= u32::MAX >> (8 * bytes.len())).then(|| Ipv4Addr::from_bits(high | last))
}

fn network(word: Word<'_>, out: &mut Conversion) -> Result<Ipv4Network> {
    let (address, length) = word.text.split_once('/').unwrap_or((word.text, "32"));
    let parts = loose_address(address).zip(leading_digits(length).parse().ok());
    let network = parts.and_then(|(address, length)| Ipv4Network::new(address, length).ok());
    let network =
        network.ok_or_else(|| word.mistake(format_args!("`{}` should be a.b.c.d/n", word.text)))?;
    if network.ip().to_string() != address {
        out.warn(format!(
            "Line {}: igmpproxy reads `{}` as {network}, and so does this.",
            word.line, word.text
        ));
    }
    Ok(network)
}

/// The part of a network that is multicast, if any is.
fn groups_in(network: &Ipv4Network) -> Option<String> {
    if network.prefix() <= 4 {
        return network.contains([224, 0, 0, 0].into()).then(|| ALL_GROUPS.into());
    }
    network.network().is_multicast().then(|| network.to_string())
}

/// Sorts the lists, since holding each entry against each would take long for large ones.
fn overlap(one: &[Ipv4Network], other: &[Ipv4Network]) -> bool {
    let begins_inside = |inner: &[Ipv4Network], outer: &[Ipv4Network]| {
        let starts = BTreeSet::from_iter(inner.iter().map(|it| it.network()));
        outer.iter().any(|it| starts.range(it.network()..=it.broadcast()).next().is_some())
    };
    begins_inside(one, other) || begins_inside(other, one)
}

fn write_section(phyint: &Phyint<'_>, quickleave: bool, out: &mut Conversion) -> Result<()> {
    let Phyint { name, threshold, altnets, whitelist, blacklist, .. } = phyint;
    out.section("interface");
    out.key("name", quoted(name.parse::<InterfaceName>()?.as_str()));
    if phyint.role == Some(Role::Upstream) {
        out.key("upstream", true);
        // People often list the groups here as well, where they do nothing.
        let sources = altnets.iter().filter(|network| !network.network().is_multicast());
        let sources = sources.map(ToString::to_string);
        out.list("allowed-sources", ["connected".into()].into_iter().chain(sources));
    } else {
        out.key("hpim", false);
        out.key("allowed-sources", "[]");
        if quickleave {
            out.key("fast-leave", true);
        }
        if !altnets.is_empty() {
            out.warn(format!(
                "{}: altnet is left out. hpim hears every host of a downstream link.",
                name.text
            ));
        }
    }
    match whitelist.is_empty() {
        true => out.list("allowed-groups", [ALL_GROUPS]),
        false => out.list("allowed-groups", whitelist.iter().filter_map(groups_in)),
    }
    if !blacklist.is_empty() {
        out.list("boundary", blacklist.iter().filter_map(groups_in));
    }
    if overlap(whitelist, blacklist) {
        out.warn(format!(
            "{}: the blacklist now outranks the whitelist, whatever their order.",
            name.text
        ));
    }
    if threshold.0 != 1 {
        out.key("ttl-threshold", threshold.0);
    }
    Ok(())
}

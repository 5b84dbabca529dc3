//! What is valid in a configuration, but can hardly be meant.

use super::{Config, InterfaceSection};

pub fn warnings(config: &Config) -> impl Iterator<Item = String> {
    let is_unused = !config.rendezvous_points.is_empty() && !config.interfaces().any(|it| it.pim.0);
    let unused =
        is_unused.then(|| "no interface has pim = true, so no rendezvous point is used".into());
    let sections = config.interfaces();
    sections
        .flat_map(|section| about_name(section).into_iter().chain(about_groups(section)))
        .chain(unused)
}

fn about_name(section: &InterfaceSection) -> Option<String> {
    let name = section.name.as_str();
    let why = match name {
        "lo" => "is the loopback, on which hpim cannot forward",
        _ if name.contains(',') => {
            "is taken as one name; give each interface a section, or an --interface, of its own"
        }
        _ if name.contains('[') => "is taken as it stands, since patterns know only * and ?",
        _ => return None,
    };
    Some(format!("`{name}` {why}"))
}

fn about_groups(section: &InterfaceSection) -> impl Iterator<Item = String> {
    section.static_groups().filter_map(|entry| {
        let groups = entry.groups.network();
        let is_barred = section.boundary.iter().map(|it| it.network()).any(|boundary| {
            boundary.contains(groups.network()) && boundary.prefix() <= groups.prefix()
        });
        let is_allowed = section.allowed_groups.as_ref().is_none_or(|allowed| {
            let mut allowed = allowed.iter().map(|it| it.network());
            allowed.any(|it| it.contains(groups.network()) || groups.contains(it.network()))
        });
        let key = if is_barred { "boundary" } else { "allowed-groups" };
        (is_barred || !is_allowed).then(|| {
            format!(
                "{}: the static group {entry} is never sent, because of this interface's {key}",
                section.name
            )
        })
    })
}

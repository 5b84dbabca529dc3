//! Devices, their addresses and their carriers.

use std::net::Ipv4Addr;

use anyhow::ensure;

use super::super::carrier::Carriers;
use super::super::raw::encode;
use super::*;
use crate::{InterfaceIndex, IpVersion};

pub const ID: InterfaceIndex = InterfaceIndex(10);
pub const PAIR: &str = "link add name a index 10 type veth peer name b index 11;
    link set dev a addrgenmode none; link set dev a up; link set dev b up;";

pub fn message(attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut payload = [0, ID.0, libc::IFF_UP as u32, 0].map(u32::to_ne_bytes).concat();
    attributes.iter().for_each(|(kind, value)| payload.extend(encode(*kind, value)));
    payload
}

pub fn parsed(attributes: &[(u16, &[u8])]) -> Device {
    link_message::link(&message(attributes)).unwrap().1
}

#[test]
fn odd_attributes_hide_no_link() {
    let names =
        [b"caf\xe9\0".as_slice(), b"uplink\0"].map(|name| encode(libc::IFLA_ALT_IFNAME, name));
    let link = parsed(&[
        (libc::IFLA_IFALIAS, b"\xe9\0"),
        (libc::IFLA_XDP, b"\xff"),
        (libc::IFLA_LINKINFO, b"\xff\xff\x01\0"),
        (0x3fff, b"new"),
        (libc::IFLA_PROP_LIST, &names.concat()),
        (libc::IFLA_IFNAME, b"eth0\0"),
        (libc::IFLA_MTU, &1500_u32.to_ne_bytes()),
    ]);
    assert_eq!((link.name.as_str(), link.mtu), ("eth0", 1500));
    assert_eq!(link.alternative_names, ["caf\u{fffd}", "uplink"]);
}

#[test]
fn the_control_address_is_the_same_however_it_was_learned() {
    enter_namespace();
    ip(PAIR);
    sysctl("ipv4/conf/a/promote_secondaries", "1");
    let running = Follower::started();
    for (command, v4, v6) in [
        ("add 10.9.0.1/24 scope host", "10.9.0.1", ""),
        ("add 169.254.9.9/24 scope global", "169.254.9.9", ""),
        ("add 10.8.0.1/24 scope link", "10.8.0.1", ""),
        ("add 10.5.0.1/24", "10.5.0.1", ""),
        ("add 169.254.7.7/16 scope link", "10.5.0.1", ""),
        ("add 10.5.0.2/24", "10.5.0.1", ""),
        ("add 10.1.0.1/24", "10.5.0.1", ""),
        ("add 10.7.0.1/24", "10.5.0.1", ""),
        // The secondary that is promoted goes behind the others.
        ("delete 10.5.0.1/24", "10.1.0.1", ""),
        ("add fd00::1/64", "10.1.0.1", ""),
        ("add fe80::5/64", "10.1.0.1", "fe80::5"),
        ("add fe80::9/64", "10.1.0.1", "fe80::5"),
        ("add fe80::1/64", "10.1.0.1", "fe80::5"),
        ("replace fe80::5/64", "10.1.0.1", "fe80::5"),
        ("delete fe80::5/64", "10.1.0.1", "fe80::9"),
    ] {
        ip(&format!("address {command} dev a"));
        let restarted = Follower::started();
        until(|| {
            let [one, other] = [&running, &restarted].map(|f| f.picture().links[&ID].clone());
            same(one.addresses.len(), other.addresses.len())?;
            [one, other].iter().try_for_each(|link| {
                let chosen =
                    (link.control_address(IpVersion::V4), link.control_address(IpVersion::V6));
                same((command, chosen), (command, (v4.parse().ok(), v6.parse().ok())))
            })
        });
    }
}

#[test]
fn no_link_or_address_is_skipped_while_others_come_and_go() {
    enter_namespace();
    let address = |verb, n| format!("address {verb} fd00::{n}/128 dev a nodad;");
    let v4 = |verb, n: u32| format!("address {verb} 10.{}.{}.1/32 dev a;", n / 256, n % 256);
    let link = |n| format!("link add s{n} type veth peer name t{n};");
    ip(PAIR);
    ip(&(0..50).map(link).collect::<String>());
    // Once a tunnel's module is loaded, every namespace has devices of it.
    let steady_links = ip("link show").matches("\"ifindex\"").count();
    ip(&(0..1000).map(|n| address("add", n) + &v4("add", n)).collect::<String>());
    let wave = |verb| (1000..1100).map(|n| address(verb, n) + &v4(verb, n)).collect::<String>();
    let churn = format!("{}{}{} link delete s99;", link(99), wave("add"), wave("delete"));
    let whole = move |links: &Devices| {
        let steady = |address: &&DeviceAddress| match address.own {
            std::net::IpAddr::V4(own) => own < Ipv4Addr::new(10, 3, 232, 0),
            std::net::IpAddr::V6(own) => own.segments()[7] < 0x1000,
        };
        let addresses = links[&ID].addresses.iter().filter(steady).count();
        ensure!(
            links.len() >= steady_links && addresses == 2000,
            "{} links, {addresses} addresses",
            links.len()
        );
        Ok(())
    };
    let churning = std::thread::spawn(move || ip(&churn.repeat(10)));
    let mut followers = Vec::new();
    while followers.len() < 5 {
        let follower = Follower::start(move |update, _| match update {
            Update::Devices(links) => whole(links),
            _ => Ok(()),
        });
        until(|| follower.is_ready().then_some(()).ok_or("no first picture"));
        followers.push(follower);
    }
    churning.join().unwrap();
    for follower in followers {
        until(|| {
            let links = &follower.picture().links;
            same((links.len(), links[&ID].addresses.len()), (steady_links, 2000))
        });
    }
}

/// A veth whose peer has its index is, to the link watch, like a NIC: its events are not urgent.
#[test]
fn a_flap_that_is_never_announced_as_down_is_seen() {
    enter_namespace();
    let here = std::fs::File::open("/proc/thread-self/ns/net").unwrap();
    let path =
        format!("/proc/{}/fd/{}", std::process::id(), std::os::fd::AsRawFd::as_raw_fd(&here));
    let (seen, states) = std::sync::mpsc::channel();
    let follower = Follower::start(move |update, before| {
        let running = |links: &Devices| links.get(&ID).is_some_and(|link| link.running);
        if let Update::Devices(links) = update
            && running(links) != running(&before.links)
        {
            seen.send(running(links))?;
        }
        Ok(())
    });
    let next = || states.recv_timeout(patience()).unwrap();
    let far = std::thread::spawn(move || {
        enter_namespace();
        ip(&format!("link add name b index 10 up type veth peer name a index 10 netns {path}"));
        std::fs::File::open("/proc/thread-self/ns/net").unwrap()
    });
    let far = far.join().unwrap();
    ip("link set dev a up");
    assert!(next());
    nix::sched::setns(&far, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
    // The first event starts the link watch's pause, in which the next flaps fall.
    for _ in 0..3 {
        ip("link set dev b down; link set dev b up");
        assert_eq!([next(), next()], [false, true]);
    }
    until(|| same(follower.picture().links[&ID].running, true));
}

#[test]
fn carriers_are_asked_for_in_turn_and_not_for_long() {
    let (start, mut carriers, down) = (Instant::now(), Carriers::default(), parsed(&[]));
    for index in 0..1000 {
        assert!(!carriers.note(start, InterfaceIndex(index), &down, 7));
    }
    assert!(carriers.note(start, ID, &Device { running: true, ..down.clone() }, 8));
    assert!(!carriers.note(start, ID, &Device { running: true, ..down }, 7), "an old notification");
    let mut asked = std::collections::BTreeSet::new();
    while let Some(now) = carriers.deadline() {
        let due = carriers.due(now);
        assert!(due.len() <= 32 && now - start < Duration::from_secs(6));
        asked.extend(due);
    }
    assert_eq!((asked.len(), asked.contains(&ID)), (999, false));
}

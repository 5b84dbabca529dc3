//! hpim behind FRR's pimd, and in the place of igmpproxy and smcroute. They all need a kernel with
//! multicast routing.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::process::Stdio;

use hpim_lab::*;
use serde_json::json;

/// R9 is the provider's router.
const HOME: &str = "src: S R9.in; wan: R9.out R1.up; lan: R1.lan H; guest: R1.guest H2";

#[test]
fn pimd_sends_what_is_joined_behind_the_border_router() {
    let lab = Lab::new(
        "src: S R9.in; wan: R9.out R1.up; l12: R1.out R2.in; lan: R2.out H",
        Datapath::Auto,
    );
    frr::prepare(&lab);
    let config =
        "ip pim rp 10.1.1.9 239.0.0.0/8\ninterface in\n ip pim\ninterface out\n ip pim\n ip igmp\n";
    let _frr = frr::start(&lab, "R9", "pimd", config);
    ["R1", "R2"].iter().for_each(|router| lab[router].start());
    let source = lab.address::<Ipv4Addr>("S").into();
    let groups = [Ipv4Addr::group(0), Ipv4Addr::source_specific_group(0), Ipv4Addr::group(1)];
    let streams = groups.map(|group| lab.sender("S", group).stream());
    let receivers = [
        Receiver::join(lab.node("H"), "eth0", groups[0].into()),
        Receiver::include(lab.node("H"), "eth0", groups[1].into(), source),
    ];
    for ((mut receiver, stream), group) in receivers.into_iter().zip(&streams).zip(groups) {
        receiver.expect_flowing(stream);
        drop(receiver);
        until("the provider's link to fall quiet", || {
            let before = lab["R1"].flow(group)["packets"].clone();
            stream.let_pass(50);
            (lab["R1"].flow(group)["packets"] == before && !lab["R1"].has_group("up", group))
                .then_some(())
                .ok_or(before)
        });
    }
    assert_eq!(lab["R1"].flow(groups[2]), json!(null));
}

/// Runs a program on a file, and then hpim on what `hpim import` makes of it. Both hosts join every
/// group. Under each router just the `expected` streams must arrive, whole.
fn compare(program: &str, words: &str, file: &str, groups: &[&str], expected: &[(&str, &str)]) {
    for is_hpim in [false, true] {
        let lab = Lab::new(HOME, Datapath::Auto);
        let (router, path) = (&lab["R1"], lab.folder.join("peer.conf"));
        fs::write(&path, file).unwrap();
        lab["R9"].set("timers", "query-interval = 10");
        lab["R9"].start();
        let _peer = (!is_hpim).then(|| {
            let mut command = lab.node("R1").command(tools().join("usr/sbin").join(program));
            command.env("LD_LIBRARY_PATH", unpacked_libraries()).current_dir(&lab.folder);
            let words = words.replace('@', lab.folder.to_str().unwrap());
            Process::spawn(command.args(words.split(' ')).arg(&path).stdout(Stdio::null()))
        });
        if is_hpim {
            router.write_config(&router.ask(&format!("import {}", path.display())));
            router.start();
        }
        let mut flows = Vec::new();
        for &name in groups {
            let group: IpAddr = name.parse().unwrap();
            let stream = match group {
                IpAddr::V4(group) => lab.sender("S", group).stream(),
                IpAddr::V6(group) => lab.sender("S", group).stream(),
            };
            flows.push((
                name,
                stream,
                ["H", "H2"].map(|host| (host, Receiver::join(lab.node(host), "eth0", group))),
            ));
        }
        for (name, stream, receivers) in &mut flows {
            let wanted = receivers.iter_mut().filter(|(host, _)| expected.contains(&(name, host)));
            wanted.for_each(|(_, receiver)| receiver.expect_flowing(stream));
        }
        let mut delivered = BTreeSet::new();
        for (name, stream, receivers) in flows {
            let first = stream.sent();
            stream.let_pass(100);
            for (host, mut receiver) in receivers {
                let arrived = receiver.take();
                if !arrived.is_empty() {
                    let numbers = first..first + 50;
                    assert!(
                        arrived.into_iter().filter(|it| numbers.contains(it)).eq(numbers.clone())
                    );
                    delivered.insert((name, host));
                }
            }
        }
        assert_eq!(delivered, expected.iter().copied().collect(), "hpim: {is_hpim}");
    }
}

#[test]
fn an_imported_igmpproxy_file_delivers_the_same() {
    let file = "quickleave
phyint up upstream ratelimit 0 threshold 1
    altnet 10.1.1.0/24
    whitelist 239.1.0.0/30
phyint lan downstream
phyint guest downstream
    whitelist 239.1.0.1/32
phyint lo disabled
";
    let expected = [("239.1.0.0", "H"), ("239.1.0.1", "H"), ("239.1.0.1", "H2")];
    compare("igmpproxy", "-n", file, &["239.1.0.0", "239.1.0.1", "239.1.0.5"], &expected);
}

#[test]
fn an_imported_smcroute_file_delivers_the_same() {
    let file = "mgroup from up group 239.1.0.0/31
mgroup from up source 10.1.1.100 group 232.1.0.0
mgroup from up group 239.2.0.0
mgroup from up group ff05::1:0
mroute from up group 239.1.0.0/24 to lan
mroute from up source 10.1.1.100 group 239.1.0.1 to guest
mroute from up source 10.1.1.100 group 232.1.0.0 to lan guest
mroute from guest group 239.2.0.0 to lan
mroute from up group ff05::1:0 to guest
";
    let groups = ["239.1.0.0", "239.1.0.1", "239.1.0.2", "232.1.0.0", "239.2.0.0", "ff05::1:0"];
    let expected = [
        ("239.1.0.0", "H"),
        ("239.1.0.1", "H2"),
        ("232.1.0.0", "H"),
        ("232.1.0.0", "H2"),
        ("ff05::1:0", "H2"),
    ];
    compare("smcrouted", "-n -l err -P @/pid -u @/smcroute.sock -f", file, &groups, &expected);
}

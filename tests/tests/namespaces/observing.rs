//! What an operator sees.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use super::*;

for_both_families!(the_trace_is_switched_on_at_run_time);

fn the_trace_is_switched_on_at_run_time<A: Address>() {
    let lab = Lab::started(SINGLE, Xdp);
    let ((stream, _receiver), router, other) = (streaming::<A>(&lab), &lab["R1"], A::group(1));
    let line = format!(
        "trace ({}, {}) on in: forwarded by XDP, outputs: 1 (out)",
        lab.address::<A>("S"),
        A::group(0)
    );
    router.ask(&format!("trace on --group {other}"));
    stream.let_pass(20);
    lab.sender("S", other).send(0..1);
    eventually(|| router.log().contains("not forwarded: no_outputs"), true);
    assert!(!router.log().contains(&line));
    router.ask("trace on");
    eventually(|| router.log().contains(&line), true);
    router.ask("trace off");
    stream.let_pass(20);
    let length = router.log().len();
    stream.let_pass(1100);
    assert_eq!(router.log().len(), length);

    // The XDP program stays through a restart, and the next controller must still hear it.
    let program = lab.node("R1").ip("link show dev in");
    router.end(Signal::SIGKILL);
    router.start();
    assert_eq!(lab.node("R1").ip("link show dev in"), program);
    router.ask("trace on");
    eventually(|| router.log()[length..].contains(&line), true);
}

#[test]
fn lists_are_aligned_filtered_paged_and_quiet_on_a_closed_pipe() {
    let lab = Lab::started(FORK, Auto);
    let (router, wire, _receiver) = (&lab["R1"], lab.wire("S"), lab.receiver("H", G));
    for number in 0..1500 {
        wire.send(&frames::udp(lab.address::<Ipv4Addr>("S"), Ipv4Addr::group(number), 8, &[0; 22]));
        wire.send(&frames::udp(lab.address::<Ipv6Addr>("S"), Ipv6Addr::group(number), 8, &[0; 22]));
    }
    eventually(|| router.show("flows").len(), 3000);
    let table = "\
SOURCE      GROUP      INPUT  PATH  PACKETS  BYTES  RPF-FAILURES  PKT/S  BIT/S  AGE  IDLE  LOST  OUTPUTS
10.1.1.100  239.1.0.0  in     tc          1     50             0      0      0   0s    0s     -  out
10.1.1.100  239.1.0.1  in     tc          1     50             0      0      0   0s    0s     -  -
";
    // The age and the idle time go on.
    let without_times =
        |text: &str| Vec::from_iter(text.lines().map(|line| [&line[..80], &line[90..]].concat()));
    eventually(
        || without_times(&router.ask("show flows --group 239.1.0.0/31")),
        without_times(table),
    );
    let counts = [
        "trees",
        "trees --source fd00::/8",
        "flows --interface out",
        "flows --interface side",
        "groups --group 239.0.0.0/8",
    ];
    assert_eq!(counts.map(|words| router.show(words).len()), [3000, 1500, 1, 0, 1]);
    for list in ["trees", "neighbors", "groups", "interfaces", "drops"] {
        assert!(router.ask(&format!("show {list}")).starts_with(char::is_uppercase));
    }
    let mut child =
        router.command("show flows").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());

    router.write_config(&router.ask("show config"));
    assert_eq!(router.ask("reload"), format!("reloaded {}\n", router.config_file().display()));
}

#[test]
fn metrics_are_off_until_configured_capped_and_accepted_by_promtool() {
    let lab = Lab::started("src: S R1.in; lan: R1.out H; l12: R1.peer R2.in", Auto);
    assert!(lab["R1"].scrape("127.0.0.1").is_err());
    let odd_name = "x\"\\\u{1b}[1m{";
    lab.node("R1").run("ip", &["link", "add", "name", odd_name, "type", "veth"], "");
    lab["R1"].edit_config(|text| text + "[[interface]]\nname = \"x*\"\n[metrics]\nlisten = \"127.0.0.1:9713\"\nmax-flows = 2\n");
    lab["R1"].set_rules(&["monitor = 'rtp'"]);
    let mut receiver = lab.receiver("H", G);
    (0..5).rev().for_each(|group| {
        lab.sender("S", Ipv4Addr::group(group)).with_ttl(if group == 4 { 1 } else { 8 }).send(0..3)
    });
    receiver.expect(0..3);
    // The other flows have no receiver to show that their packets have been through.
    eventually(|| lab["R1"].show("flows").len(), 5);
    eventually(|| lab["R1"].drops("ttl_expired"), 3);
    lab["R1"].ask("clear counters");
    let text = lab["R1"].scrape("127.0.0.1").unwrap();
    for line in [
        "hpim_flow_packets_total{group=\"239.1.0.0\",source=\"10.1.1.100\"} 3",
        "hpim_flows{path=\"tc\"} 5",
        "hpim_flows_omitted 3",
        "hpim_flow_output_packets_total{group=\"239.1.0.0\",interface=\"out\",source=\"10.1.1.100\"} 3",
        "hpim_stream_lost{group=\"239.1.0.0\",source=\"10.1.1.100\"} 0",
        "hpim_trees{state=\"active\"} 4",
        "hpim_neighbors_lost_total{interface=\"peer\"} 0",
        "hpim_drops_total{interface=\"in\",kind=\"data\",reason=\"ttl_expired\"} 3",
        "hpim_neighbors{interface=\"peer\",state=\"synced\"} 2",
        "hpim_groups{interface=\"out\"} 1",
        "hpim_interface_up{interface=\"x\\\"\\\\\u{1b}[1m{\"} 0",
    ] {
        assert!(text.lines().any(|found| found == line), "{line} is not in\n{text}");
    }
    assert_eq!(text.matches("\nhpim_flow_bytes_total{").count(), 2);
    lab.node("R1").run(
        tools().join("usr/bin/promtool").to_str().unwrap(),
        &["check", "metrics"],
        &text,
    );

    let alerts = workspace().join("deploy/prometheus");
    let rules = fs::read_to_string(alerts.join("alerts.yml")).unwrap();
    // Only a protected flow has these, so its tests look for them.
    let elsewhere = ["hpim_flow_working_inputs", "hpim_flow_shared_routers"];
    let words = rules.split(|c: char| c != '_' && !c.is_alphanumeric());
    for name in words.filter(|it| it.starts_with("hpim_") && !elsewhere.contains(it)) {
        assert!(text.contains(&format!("# TYPE {name} ")), "there is no metric {name}");
    }
    let cases = alerts.join("alerts-test.yml");
    lab.node("R1").run(
        tools().join("usr/bin/promtool").to_str().unwrap(),
        &["test", "rules", cases.to_str().unwrap()],
        "",
    );

    assert!(lab["R1"].show("interfaces").iter().any(|row| row["name"] == odd_name));
    let shown = [
        lab["R1"].log(),
        lab["R1"].ask("show interfaces"),
        lab["R1"].ask("why 10.1.1.100 239.1.0.9"),
    ];
    assert!(shown.iter().all(|text| text.contains("\\u{1b}[1m") && !text.contains('\u{1b}')));
}

#[test]
fn json_escapes_what_a_terminal_would_act_on() {
    let lab = Lab::new(SINGLE, Auto);
    let (router, name) = (&lab["R1"], "x\u{7f}\u{9b}\u{202e}");
    lab.node("R1").run("ip", &["link", "add", "name", name, "type", "veth"], "");
    router.edit_config(|text| text + "[[interface]]\nname = 'x*'\n");
    lab.start();
    for words in ["show interfaces --json", "why 10.1.1.100 239.1.0.0 --json", "support"] {
        let text = router.ask(words);
        assert!(text.is_ascii() && text.contains("x\\u007f\\u009b\\u202e"), "{text}");
    }
    assert!(router.show("interfaces").iter().any(|row| row["name"] == name));
}

#[test]
fn cleared_counters_do_not_outlive_their_interface() {
    let lab = Lab::started(SINGLE, Auto);
    let router = &lab["R1"];
    lab.sender("S", G).with_ttl(1).send(0..100);
    eventually(|| router.drops("ttl_expired"), 100);
    router.ask("clear counters");
    let index = router.interface("in")["index"].clone();
    lab.node("R1").ip("link del dev in");
    lab.rewire("src");
    eventually(
        || router.interface("in")["index"] != index && router.interface("in")["state"] == "up",
        true,
    );
    lab.sender("S", G).with_ttl(1).send(0..130);
    eventually(|| router.drops("ttl_expired"), 130);
}

#[test]
fn only_root_and_the_chosen_group_reach_the_socket_and_only_root_runs() {
    let lab = Lab::started(SINGLE, Auto);
    let (router, copy) = (&lab["R1"], lab.folder.join("hpim"));
    lab.node("R1").run("cp", &[binary().to_str().unwrap(), copy.to_str().unwrap()], "");
    let group = nix::unistd::Group::from_name("daemon").unwrap().unwrap().gid.as_raw();
    let as_user = |gid, words: &str| {
        let output = router
            .with_arguments(Command::new(&copy), words)
            .uid(65_534)
            .gid(gid)
            .output()
            .unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    assert!(as_user(group, "show flows").1.contains("no permission"));
    router.reconfigure("", "control-group = \"daemon\"");
    assert_eq!(
        fs::metadata(router.socket())
            .map(|socket| (socket.gid(), socket.permissions().mode() & 0o777))
            .unwrap(),
        (group, 0o660)
    );
    assert_eq!((as_user(group, "show flows").0, as_user(65_534, "show flows").0), (true, false));

    assert!(as_user(group, "capture --write -").1.contains("only root"));

    assert!(as_user(65_534, &format!("check {}", router.config_file().display())).0);
    let (ran, error) = as_user(65_534, "run --interface in");
    assert!(
        !ran && error.starts_with("hpim: missing privileges (CAP_NET_ADMIN")
            && error.lines().count() == 1,
        "{error}"
    );
}

#[test]
fn root_in_a_user_namespace_is_told_why_it_cannot_run() {
    let lab = Lab::new(SINGLE, Auto);
    let mut contained = lab.node("R1").command("unshare");
    contained.args(["--user", "--map-root-user", "--net"]).arg(binary());
    let output = lab["R1"].with_arguments(contained, "run --interface in").output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success());
    assert!(
        error.starts_with("hpim: this is a user namespace") && error.lines().count() == 1,
        "{error}"
    );
}

fn bundles_and_demands() -> [Vec<u8>; 5] {
    use hpim_proto::wire::*;
    use hpim_proto::{BootTime, Rpc, Sg, Sn, SourceFilter};
    let (sg, boot_time) =
        (Sg { source: Ipv4Addr::new(10, 0, 0, 5), group: G }, BootTime(0x6b00_0000));
    let entries =
        vec![(sg, Sn(1), Statement::IamUpstream(Rpc::new(4, 5))), (sg, Sn(2), Statement::Interest)];
    let ack = BundleAck {
        neighbor_boot_time: boot_time,
        neighbor_snapshot_sn: Sn(1),
        my_snapshot_sn: Sn(1),
        sns: vec![Sn(1)..=Sn(2)],
    };
    let ip = Envelope { source: sg.source, destination: Ipv4Addr::ALL_HPIM_ROUTERS };
    let header = DemandHeader {
        neighbor_boot_time: boot_time,
        neighbor_snapshot_sn: Sn(1),
        my_snapshot_sn: Sn(1),
        sn: Sn(1),
    };
    let demand = vec![
        DemandEntry::Border(BorderId(1), Way::Follows),
        DemandEntry::Wish(BorderId(1), G, SourceFilter::include([sg.source])),
    ];
    let standby = Standby { rpc: Some(Rpc::new(7, 0)), is_interested: true, is_forwarding: true };
    let handover = vec![
        (sg, Sn(3), AnyStatement::Overlap(Rpc::new(6, 0))),
        (sg, Sn(4), AnyStatement::Standby(standby)),
    ];
    [
        Packet::HandoverBundle(boot_time, handover),
        Packet::Bundle(boot_time, entries),
        Packet::BundleAck(boot_time, ack),
        Packet::Demand(boot_time, header, demand),
        Packet::DemandAck(boot_time, header),
    ]
    .map(|packet| frames::control(ip, 103, &encode_packet(&packet, ip, None)))
}

#[test]
fn the_dissector_reads_our_own_traffic() {
    let lab = Lab::new("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Auto);
    fs::write(lab.folder.join("key"), "secret").unwrap();
    [("R1", "out"), ("R2", "in")].iter().for_each(|&(r, port)| {
        lab[r].set(port, "keys = [{ id = 7, algorithm = \"sha1\", secret-file = \"../key\" }]")
    });
    let (mut wire, groups) = (lab.wire("R2.in"), [IpAddr::from(G), Ipv6Addr::group(0).into()]);
    lab["R1"].start();
    let _streams = [lab.sender("S", G).stream(), lab.sender("S", Ipv6Addr::group(0)).stream()];
    eventually(|| lab["R1"].show("trees").len(), 2);
    lab["R2"].start();
    let sends = |outputs: &[&str]| {
        groups.iter().for_each(|&group| {
            eventually(|| lab["R1"].flow(group)["outputs"].clone(), json!(outputs))
        })
    };
    groups
        .iter()
        .for_each(|&group| eventually(|| lab["R2"].tree(group)["state"].clone(), "active"));
    sends(&[]);
    let _receivers = groups.map(|group| Receiver::join(lab.node("H"), "eth0", group));
    sends(&["out"]);
    for (setting, outputs) in [
        ("allowed-sources = []", &[][..]),
        ("allowed-sources = [\"0.0.0.0/0\", \"::/0\"]", &["out"]),
    ] {
        lab["R1"].reconfigure("in", setting);
        sends(outputs);
    }
    lab["R2"].ask("path 239.1.0.0");
    let capture = lab.folder.join("capture.pcap");
    let pim_hello = frames::control(
        hpim_proto::wire::Envelope { source: G, destination: G },
        103,
        &[0x20, 0, 0xdf, 0x93, 0, 1, 0, 2, 0, 0x69],
    );
    let bundled = bundles_and_demands();
    fs::write(&capture, frames::pcap(&[wire.frames(), &[pim_hello], &bundled].concat())).unwrap();

    let script = format!("lua_script:{}", workspace().join("deploy/wireshark/hpim.lua").display());
    let mut arguments = vec![
        "-X",
        &script,
        "-r",
        capture.to_str().unwrap(),
        "-Y",
        "hpim || pim || _ws.malformed || _ws.lua.error",
        "-T",
        "fields",
    ];
    arguments.extend(
        [
            "_ws.col.Protocol",
            "hpim.type",
            "hpim.key_id",
            "hpim.source",
            "hpim.source6",
            "hpim.preference",
            "hpim.hold_time",
            "_ws.expert.message",
        ]
        .iter()
        .flat_map(|field| ["-e", field]),
    );
    let output = lab.node("R2").run("tshark", &arguments, "");
    let lines: std::collections::BTreeSet<_> =
        output.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let mut expected: std::collections::BTreeSet<_> = [
        "HPIM-DM 0 7 40",
        "HPIM-DM 1 7 40",
        "HPIM-DM 7 7",
        "HPIM-DM 8 7",
        "HPIM-DM 9 0 10.0.0.5,10.0.0.5 4",
        "HPIM-DM 9 0 10.0.0.5,10.0.0.5 6,7",
        "HPIM-DM 10 0",
        "HPIM-DM 11 0 10.0.0.5",
        "HPIM-DM 12 0",
        "HPIM-DM 13 7 10.1.1.100",
        "HPIM-DM 14 7",
        "PIMv2",
    ]
    .map(String::from)
    .into();
    for source in ["10.1.1.100", "fd00:1::64"] {
        expected.extend(
            (1..=6).map(|kind| {
                format!("HPIM-DM {kind} 7 {source}{}", if kind <= 2 { " 2" } else { "" })
            }),
        );
    }
    assert_eq!(lines, expected);
    let offers = ["-Y", "hpim.extension.liveness == 1", "-T", "fields", "-e", "hpim.subnet"];
    let subnets = lab.node("R2").run("tshark", &[&arguments[..4], &offers].concat(), "");
    assert_eq!(
        std::collections::BTreeSet::from_iter(subnets.lines()),
        ["10.2.2.0/24", "fd00:2::/64"].into()
    );
}

//! Every reason for a drop, provoked on a real router.

use std::collections::BTreeSet;
use std::fs;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::Path;

use hpim_ebpf_common::{FlowEntry, FlowKey};
use hpim_proto::membership::{self, Record, RecordKind, Version};
use hpim_proto::wire::{self, Algorithm, Body, Envelope, Key, KeyId, Message, Options};
use hpim_proto::{BootTime, Family};

use super::*;

/// Makes a test of each function, which has the name of the reason that it provokes.
macro_rules! provoked {
    ($($reason:ident $(only in $family:ident)?),* $(,)?) => {
        const PROVOKED: &[&str] = &[$(stringify!($reason)),*];

        mod counts {
            use super::*;
            $(
                #[test]
                fn $reason() {
                    let only: &[Family] = &[$(Family::$family)?];
                    expect_counted::<Ipv4Addr>(stringify!($reason), only, super::$reason);
                    expect_counted::<Ipv6Addr>(stringify!($reason), only, super::$reason);
                }
            )*
        }
    };
}

provoked! {
    malformed, source_scope, ttl_expired, rpf_failure, no_route, boundary, source_not_allowed,
    no_outputs, hold_full, ring_full, no_flow, no_controller, ttl_threshold, too_big, output_failed,
    denied, rate_limited, redundant, release_failed, fragment_failed only in V4, device_queue, xdp_send_failed, xdp_redirect_failed,
    malformed_message, off_link, pim_router, key_missing, key_unknown, key_mismatch, source_required,
    flow_limit, neighbor_limit, group_limit, source_limit, send_failed, map_write_failed,
    held_too_long only in V4,
}

#[test]
fn every_reason_is_provoked_here_and_explained_in_the_manual() {
    // These take networks of their own.
    let elsewhere =
        ["copy_queue_full", "unlisted_peer", "pim_no_hello", "pim_unsupported", "register_limit"];
    assert_eq!(BTreeSet::from_iter(PROVOKED.iter().copied().chain(elsewhere)), drop_reasons());
    let manual = fs::read_to_string(workspace().join("docs/troubleshooting.md")).unwrap();
    for reason in drop_reasons() {
        assert!(manual.contains(&format!("`{reason}`")), "{reason} is not in the manual");
    }
}

/// The controller writes each reason of its own behind its kind, as in `"data", "release_failed"`.
#[test]
fn the_lab_knows_every_reason_that_the_controller_counts_by_itself() {
    fn collect(path: &Path, found: &mut BTreeSet<String>) {
        if let Ok(entries) = fs::read_dir(path) {
            return entries.for_each(|entry| collect(&entry.unwrap().path(), found));
        }
        let source: String = fs::read_to_string(path).unwrap().split_whitespace().collect();
        for kind in ["data", "control", "device"] {
            for rest in source.split(&format!("\"{kind}\",\"")).skip(1) {
                found.insert(rest.split('"').next().unwrap().into());
            }
        }
    }
    let mut found = BTreeSet::new();
    for source in ["hpim-controller/src", "hpim-dataplane/src"] {
        collect(&workspace().join(source), &mut found);
    }
    assert_eq!(Vec::from_iter(found), CONTROLLER_DROP_REASONS);
}

#[test]
#[should_panic(expected = "`no_output` is no reason")]
fn the_lab_refuses_a_misspelt_reason() {
    Lab::started(SINGLE, Auto)["R1"].drops("no_output");
}

fn expect_counted<A: Address>(reason: &str, only: &[Family], provoke: fn(&Scene<A>)) {
    if only.iter().any(|&family| family != A::FAMILY) {
        return;
    }
    let lab = Lab::new(SINGLE, if reason.starts_with("xdp_") { Xdp } else { Auto });
    lab["R1"].set("limits", "flows = 16");
    lab.start();
    let (wire, source) = (Wire::for_sending(lab.node("S"), "eth0"), lab.address("S"));
    let scene = Scene { lab, wire, source };
    assert_eq!(scene.router().drops(reason), 0);
    provoke(&scene);
    until(&format!("{reason} in {:?}", A::FAMILY), || {
        (scene.router().drops(reason) > 0).then_some(()).ok_or("none was counted")
    });
}

/// One router, and a packet socket on the source's host.
struct Scene<A> {
    lab: Lab,
    wire: Wire,
    source: A,
}

impl<A: Address> Scene<A> {
    fn router(&self) -> &Router {
        &self.lab["R1"]
    }

    fn send_from(&self, source: A, group: u32, size: usize) {
        self.wire.send(&frames::udp(source, A::group(group), 8, &vec![0; size]));
    }

    fn send(&self, group: u32, size: usize) {
        self.send_from(self.source, group, size);
    }

    /// Sends a packet of a flow that is installed and has an output.
    fn forward(&self, size: usize) {
        self.router().reconfigure("out", &format!("static-groups = [\"{}\"]", A::group(0)));
        self.send(0, 10);
        eventually(|| self.router().flow(A::group(0))["outputs"].clone(), json!(["out"]));
        self.send(0, size);
    }

    fn block_the_output(&self) {
        let words = ["qdisc", "add", "dev", "out", "root", "pfifo", "limit", "0"];
        self.lab.node("R1").run("tc", &words, "");
    }

    fn narrow_the_output(&self) {
        self.router().stop();
        self.lab.node("R1").ip("link set dev out mtu 1300");
        self.lab.start();
    }

    /// The address from which a station on the source's link sends control messages.
    fn station(&self, number: u8) -> A {
        let own: A = self.lab.topology.port("S").control_address();
        A::from_u128(own.to_u128() + u128::from(number))
    }

    fn send_hello(&self, from: A, key: Option<Key>) {
        let options = Options { hold_time: Some(Duration::from_secs(100)), checkpoint_sn: None };
        let hello = Message { boot_time: BootTime(1), body: Body::Hello(options) };
        self.wire.send(&frames::hpim(from, &hello, key.as_ref()));
    }

    fn require_a_key(&self) {
        fs::write(self.router().folder.join("key"), "right").unwrap();
        let keys = "keys = [{ id = 1, algorithm = \"sha256\", secret-file = \"key\" }]";
        self.router().reconfigure("in", keys);
    }

    fn report(&self, kind: RecordKind, group: A, sources: &[A]) {
        let record = Record { kind, group, sources: sources.into() };
        let report = membership::Message::Report(Version::SourceFilters, vec![record]);
        self.wire.send(&frames::membership(self.station(0), &report));
    }
}

fn either<A: Address>(ipv4: &str, ipv6: &str) -> A {
    A::from_ip(if A::FAMILY == Family::V4 { ipv4 } else { ipv6 }.parse().unwrap()).unwrap()
}

fn malformed<A: Address>(scene: &Scene<A>) {
    scene.wire.send(&frames::udp(scene.source, A::group(0), 8, &[0; 100])[..80]);
}

fn source_scope<A: Address>(scene: &Scene<A>) {
    scene.send_from(either("169.254.1.1", "fe80::99"), 0, 10);
}

fn ttl_expired<A: Address>(scene: &Scene<A>) {
    scene.wire.send(&frames::udp(scene.source, A::group(0), 1, &[0; 10]));
}

fn rpf_failure<A: Address>(scene: &Scene<A>) {
    scene.send_from(scene.lab.address("H"), 0, 10);
}

fn no_route<A: Address>(scene: &Scene<A>) {
    scene.send_from(either("192.0.2.1", "2001:db8::1"), 0, 10);
}

fn boundary<A: Address>(scene: &Scene<A>) {
    scene.router().reconfigure("in", &format!("boundary = [\"{}\"]", A::group(0)));
    scene.send(0, 10);
}

fn source_not_allowed<A: Address>(scene: &Scene<A>) {
    scene.router().reconfigure("in", &format!("allowed-sources = [\"{}\"]", A::on_link(1, 7)));
    scene.send(0, 10);
}

fn denied<A: Address>(scene: &Scene<A>) {
    scene.router().set_rules(&["action = 'deny'"]);
    scene.send(0, 10);
}

fn rate_limited<A: Address>(scene: &Scene<A>) {
    scene.router().set_rules(&["max-rate = '1 kbit/s'"]);
    scene.forward(1000);
    scene.send(0, 1000);
}

fn redundant<A: Address>(scene: &Scene<A>) {
    let lab = &scene.lab;
    let (source, far) = (A::on_link(9, 9), lab.node("S").path());
    lab.node("R1").ip(&format!(
        "link add name twin type veth peer name twin netns {far}; {}",
        addresses("twin", 8, 1)
    ));
    lab.node("S").ip("link set dev twin up");
    scene.router().edit_config(|text| text + "[[interface]]\nname = 'twin'\nupstream = true\n");
    scene.router().set("in", "upstream = true");
    scene.router().set("out", &format!("static-groups = ['{}']", A::group(0)));
    scene.router().set_rules(&["protect = 'standby'"]);
    let twin = Wire::for_sending(lab.node("S"), "twin");
    until("a second input", || {
        scene.send_from(source, 0, 10);
        twin.send(&frames::udp(source, A::group(0), 8, &[0; 10]));
        (scene.router().drops("redundant") > 0).then_some(()).ok_or("none was counted")
    });
}

fn no_outputs<A: Address>(scene: &Scene<A>) {
    scene.send(0, 10);
}

/// The limit must be reached within a second. Batches get there even on an emulated CPU.
fn hold_full<A: Address>(scene: &Scene<A>) {
    let sender = scene.lab.sender("S", A::group(0));
    sender.set_option(libc::SOL_UDP, libc::UDP_SEGMENT, &1000_i32.to_ne_bytes());
    scene.router().while_stopped(|| (0..200).for_each(|_| sender.send_bytes(&[0; 10_000])));
}

fn ring_full<A: Address>(scene: &Scene<A>) {
    scene.router().while_stopped(|| (0..12_000).for_each(|n| scene.send(n % 8, 1400)));
}

fn no_flow<A: Address>(scene: &Scene<A>) {
    flow_limit(scene);
}

fn no_controller<A: Address>(scene: &Scene<A>) {
    scene.router().reconfigure("timers", "restart-grace = 0");
    scene.router().end(Signal::SIGUSR2);
    // The programs read a clock that lags by a tick of the kernel's timer.
    for _ in 0..10 {
        scene.send(0, 10);
        std::thread::sleep(scaled(Duration::from_millis(10)));
    }
    scene.router().start();
}

fn ttl_threshold<A: Address>(scene: &Scene<A>) {
    scene.router().set("out", "ttl-threshold = 8");
    scene.forward(10);
}

fn too_big<A: Address>(scene: &Scene<A>) {
    scene.narrow_the_output();
    scene.forward(1400);
}

fn output_failed<A: Address>(scene: &Scene<A>) {
    scene.block_the_output();
    scene.forward(10);
}

fn release_failed<A: Address>(scene: &Scene<A>) {
    // A held packet is handed back by sending it out of its input.
    scene.lab.node("R1").nft(
        "table netdev closed { chain out { type filter hook egress device \"in\" priority 0; meta l4proto udp drop; }; }",
    );
    scene.send(0, 10);
}

fn fragment_failed<A: Address>(scene: &Scene<A>) {
    scene.narrow_the_output();
    scene.block_the_output();
    scene.forward(10);
    send_what_needs_fragmenting(scene);
}

/// The tests of restarts have the packets of a new flow, in both families.
fn held_too_long<A: Address>(scene: &Scene<A>) {
    scene.narrow_the_output();
    scene.forward(10);
    scene.router().while_stopped(|| {
        send_what_needs_fragmenting(scene);
        scene.lab.sender("S", A::group(0)).stream().let_pass(1100);
    });
}

fn send_what_needs_fragmenting<A: Address>(scene: &Scene<A>) {
    let sender = scene.lab.sender("S", A::group(0));
    let may_fragment = libc::IP_PMTUDISC_DONT.to_ne_bytes();
    sender.set_option(libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &may_fragment);
    sender.send_bytes(&[0; 1400]);
}

fn device_queue<A: Address>(scene: &Scene<A>) {
    output_failed(scene);
}

fn xdp_send_failed<A: Address>(scene: &Scene<A>) {
    discards::narrow_the_far_end(&scene.lab);
    scene.forward(10);
    // A flow's opening packets take TC.
    until("a copy to be discarded", || {
        scene.send(0, 1400);
        (scene.router().drops("xdp_send_failed") > 0).then_some(()).ok_or("none was counted")
    });
}

fn xdp_redirect_failed<A: Address>(scene: &Scene<A>) {
    discards::DeadEnd::new(scene.lab.node("R1")).send(1);
}

fn malformed_message<A: Address>(scene: &Scene<A>) {
    let ip = Envelope { source: scene.station(0), destination: A::ALL_HPIM_ROUTERS };
    scene.wire.send(&frames::control(ip, wire::IP_PROTOCOL, &[0x6b; 5]));
}

fn off_link<A: Address>(scene: &Scene<A>) {
    scene.send_hello(scene.lab.address("H"), None);
}

fn pim_router<A: Address>(scene: &Scene<A>) {
    let ip = Envelope { source: scene.station(0), destination: A::ALL_HPIM_ROUTERS };
    // Only the right checksum makes it a PIM Hello.
    let hello = |sum: u16| [&[0x20, 0], &sum.to_be_bytes()[..], &[0, 1, 0, 2, 0, 105]].concat();
    let is_pim =
        |bytes: &Vec<u8>| wire::decode(bytes, ip, &[]) == Err(hpim_proto::Rejection::PimRouter);
    let hello = (0..=u16::MAX).map(hello).find(is_pim).unwrap();
    scene.wire.send(&frames::control(ip, wire::IP_PROTOCOL, &hello));
}

fn key_missing<A: Address>(scene: &Scene<A>) {
    scene.require_a_key();
    scene.send_hello(scene.station(0), None);
}

fn key_unknown<A: Address>(scene: &Scene<A>) {
    scene.require_a_key();
    scene.send_hello(scene.station(0), Some(Key::new(KeyId(2), Algorithm::Sha256, "right")));
}

fn key_mismatch<A: Address>(scene: &Scene<A>) {
    scene.require_a_key();
    scene.send_hello(scene.station(0), Some(Key::new(KeyId(1), Algorithm::Sha256, "wrong")));
}

fn source_required<A: Address>(scene: &Scene<A>) {
    scene.report(RecordKind::ToExclude, either("232.1.1.1", "ff35::1"), &[]);
}

fn flow_limit<A: Address>(scene: &Scene<A>) {
    (0..20).for_each(|group| scene.send(group, 10));
}

fn neighbor_limit<A: Address>(scene: &Scene<A>) {
    scene.router().reconfigure("limits", "neighbors-per-link = 1");
    (0..2).for_each(|number| scene.send_hello(scene.station(number), None));
}

fn group_limit<A: Address>(scene: &Scene<A>) {
    scene.router().reconfigure("limits", "groups-per-interface = 1");
    (0..2).for_each(|group| scene.report(RecordKind::ToExclude, A::group(group), &[]));
}

fn source_limit<A: Address>(scene: &Scene<A>) {
    scene.router().reconfigure("limits", "sources-per-interface = 1");
    scene.report(RecordKind::Allow, A::group(0), &[A::on_link(2, 7), A::on_link(2, 8)]);
}

fn send_failed<A: Address>(scene: &Scene<A>) {
    let family = if A::FAMILY == Family::V4 { "ip" } else { "ip6" };
    scene.lab.node("R1").nft(&format!(
        "table {family} t {{ chain c {{ type filter hook output priority 0; meta l4proto 103 drop; }}; }}"
    ));
    // The router answers a new neighbor at once.
    scene.send_hello(scene.station(0), None);
}

fn map_write_failed<A: Address>(scene: &Scene<A>) {
    const OBJ_GET: i32 = 7;
    const MAP_FREEZE: i32 = 22;
    let layout = format!("layout-{}", hpim_ebpf_common::LAYOUT_VERSION);
    let pin = format!("{}/{layout}/OVERFLOW\0", scene.router().pin_dir.display());
    // SAFETY: each command reads only its attributes, and the path ends in a zero. The first gives
    // a descriptor that nothing else owns.
    unsafe {
        let fd = libc::syscall(libc::SYS_bpf, OBJ_GET, &[pin.as_ptr() as u64, 0], 16);
        assert!(fd >= 0, "opening {pin}");
        let map = OwnedFd::from_raw_fd(fd as i32);
        assert_eq!(libc::syscall(libc::SYS_bpf, MAP_FREEZE, &map.as_raw_fd(), 4), 0);
    }
    // A flow goes into that map once all the positions near its home are taken.
    let words = |address: A| {
        let octets = match address.into() {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        };
        std::array::from_fn(|word| u32::from_ne_bytes(octets.as_chunks().0[word]))
    };
    let key = |group| FlowKey { source: words(scene.source), group: words(A::group(group)) };
    let rivals = (0..).filter(|&group| key(group).home(1024) == 0);
    rivals.take(FlowEntry::PROBES as usize + 1).for_each(|group| scene.send(group, 10));
}

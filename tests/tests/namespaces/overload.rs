//! Floods and bad input, next to a stream that must lose nothing.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use hpim_proto::membership::{self, Record, RecordKind, Version};
use hpim_proto::wire::{self, Algorithm, Body, Envelope, Key, KeyId, Message, Options, Sync};
use hpim_proto::{BootTime, Rpc, Sg, Sn, SyncSn};

use super::*;

/// The kernel refuses the controller more than this, which would end it.
const MEMORY_CAP: u64 = 1 << 30;
/// What may stay allocated once a flood is over.
const RESIDUE: u64 = 12 << 20;

/// R1 forwards a stream to its neighbor R2, and `N` makes trouble on a link of its own.
struct Siege {
    lab: Lab,
    stream: Stream,
    receiver: Receiver,
    wire: Wire,
    memory_before: u64,
}

impl Siege {
    fn new(configure: impl FnOnce(&Router)) -> Self {
        let lab =
            Lab::new("src: S R1.in; l12: R1.out R2.in; lan: R2.out H; noise: N R1.noise", Xdp);
        lab.node("R1").ip("address add 172.16.0.1/12 dev noise");
        lab.routers().for_each(|router| router.set("timers", &timer("hello", 1000)));
        configure(&lab["R1"]);
        let mut capped = lab.node("R1").command("prlimit");
        capped.arg(format!("--data={MEMORY_CAP}")).arg(binary());
        lab["R1"].spawn(lab["R1"].with_arguments(capped, &lab["R1"].run_words()));
        lab["R1"].wait_until_ready();
        lab["R2"].start();
        lab.wait_for_neighbors();
        let (stream, receiver) = streaming::<Ipv4Addr>(&lab);
        Self {
            wire: Wire::for_sending(lab.node("N"), "eth0"),
            memory_before: lab["R1"].memory("RssAnon"),
            lab,
            stream,
            receiver,
        }
    }

    fn router(&self) -> &Router {
        &self.lab["R1"]
    }

    /// A flow that starts now still gets through.
    fn expect_room_for_others(&self) {
        let group = Ipv4Addr::group(1);
        self.lab.receiver("H", group).expect_flowing(&self.lab.sender("S", group).stream());
    }

    fn finish(mut self) {
        until("memory to return", || {
            let grown = self.router().memory("RssAnon").saturating_sub(self.memory_before);
            if grown < RESIDUE { Ok(()) } else { Err(grown) }
        });
        self.receiver.expect(self.stream.stop());
        let logs = self.lab["R1"].log() + &self.lab["R2"].log();
        assert!(
            !logs.contains("out: neighbor 10.2.2.2 is lost")
                && !logs.contains("in: neighbor 10.2.2.1 is lost"),
            "{logs}"
        );
        assert!(logs.lines().count() < 60, "{logs}");
    }
}

fn stranger(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xac10_0002 + number)
}

/// Emulation gets a smaller flood.
fn flood(count: u32) -> std::ops::Range<u32> {
    0..count / slowness()
}

fn hello() -> Message<Ipv4Addr> {
    Message {
        boot_time: BootTime(1),
        body: Body::Hello(Options {
            hold_time: Some(Duration::from_secs(9999)),
            checkpoint_sn: None,
        }),
    }
}

#[test]
fn a_million_new_flows() {
    let siege = Siege::new(|router| {
        router.set("timers", &timer("source-active", 8000));
        router.set("limits", "flows = 40000");
    });
    // Or else R2 would keep all that a slow flood brings, and have no room for others.
    siege.lab["R2"].reconfigure("timers", &timer("source-active", 8000));
    let send = |number: u32| {
        siege.wire.send(&frames::udp(
            stranger(number % 1000),
            Ipv4Addr::group(10 + number / 1000),
            8,
            &[0; 22],
        ))
    };
    flood(1_000_000).for_each(send);
    let mut more = 1_000_000..;
    until("the limit", || {
        more.by_ref().take(10_000).for_each(send);
        if siege.router().drops("flow_limit") > 0 { Ok(()) } else { Err("not reached") }
    });
    siege.expect_room_for_others();
    assert!(siege.router().log().contains("limits.flows is reached"));
    eventually(|| siege.router().show("flows --interface noise").len(), 0);
    siege.finish();
}

#[test]
fn a_neighbor_whose_hellos_wait_behind_other_messages_is_kept() {
    let lab = Lab::new("src: S R1.in; l12: R1.out R2.in N; lan: R2.out H", Xdp);
    // Only R1's patience is at stake: R2 gives it the default Hold Time.
    lab["R2"].set("timers", &timer("hello", 250));
    lab.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let ip = Envelope { source: lab.address("N"), destination: Ipv4Addr::ALL_HPIM_ROUTERS };
    let (garbage, mut wire) = (frames::control(ip, wire::IP_PROTOCOL, &[0xff; 20]), lab.wire("N"));
    lab["R1"].while_stopped(|| {
        for _ in 0..20 {
            (0..50).for_each(|_| wire.send(&garbage));
            stream.let_pass(2);
        }
        let sender = lab.address::<Ipv4Addr>("R2.in").octets();
        let mut hellos = || {
            let packets = wire.packets(wire::IP_PROTOCOL, ip.destination);
            packets.iter().filter(|frame| frame[26..30] == sender).count()
        };
        let before = hellos();
        eventually(|| hellos() > before + 6, true);
    });
    eventually(|| lab["R1"].drops("malformed_message") > 900, true);
    receiver.expect(stream.stop());
    assert!(!lab["R1"].log().contains("is lost"));
}

#[test]
fn an_idle_router_gives_back_the_memory_that_its_start_took() {
    let lab = Lab::new(SINGLE, Xdp);
    lab["R1"].set("timers", &timer("source-active", 1000));
    lab.start();
    until("memory to return", || {
        let memory = lab["R1"].memory("RssAnon");
        if memory < 6 << 20 { Ok(()) } else { Err(memory) }
    });
}

#[test]
fn known_flows_never_wake_the_controller() {
    let siege = Siege::new(|_| {});
    let burst = || {
        (0..2000).for_each(|group| {
            siege.wire.send(&frames::udp(stranger(0), Ipv4Addr::group(10 + group), 8, &[0; 22]))
        })
    };
    let unwanted = || {
        siege
            .router()
            .show("flows --interface noise")
            .iter()
            .filter(|flow| flow["outputs"] == json!([]))
            .count()
    };
    until("all to be known", || {
        burst();
        if unwanted() == 2000 { Ok(()) } else { Err(unwanted()) }
    });
    siege.expect_room_for_others();
    let sum = |key: &str| {
        let flows = siege.router().show("flows --interface noise");
        flows.iter().map(|flow| flow[key].as_u64().unwrap()).sum::<u64>()
    };
    let total = || sum("packets");
    // The first packet after a flow's held ones takes TC, which ends the flow's opening.
    until("a whole burst on XDP", || {
        let before = total() - sum("tc_packets");
        burst();
        let on_xdp = total() - sum("tc_packets") - before;
        if on_xdp == 2000 { Ok(()) } else { Err(on_xdp) }
    });
    let before = total();
    let mut own = siege.lab.wire("R1.noise");
    siege.router().while_stopped(burst);
    // A packet that had gone to the controller would arrive a second time, past XDP.
    eventually(|| total() + siege.router().drops("device_queue") > before, true);
    assert_eq!(own.frames().iter().filter(|frame| frame[23] == 17).count(), 0);
    siege.finish();
}

#[test]
fn what_is_held_for_a_new_flow_is_bounded_and_the_rest_counted() {
    let lab = Lab::started(SINGLE, Auto);
    let mut receiver = lab.receiver("H", G);
    lab["R1"].while_stopped(|| lab.sender("S", G).send(0..8192 + 72));
    receiver.expect_in_order(0..8192);
    assert_eq!(lab["R1"].drops("hold_full"), 72);
}

#[test]
fn forwarding_goes_on_however_long_it_takes_to_restore_the_flows() {
    const FLOWS: u32 = 20_000;
    let lab = Lab::started(SINGLE, Auto);
    let (router, wire) = (&lab["R1"], Wire::for_sending(lab.node("S"), "eth0"));
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let source = lab.address("S");
    for last in (2000..=FLOWS).step_by(2000) {
        let frame = |number| frames::udp(source, Ipv4Addr::group(number), 8, &[0; 22]);
        (last - 1999..=last).for_each(|number| wire.send(&frame(number)));
        eventually(|| router.flow(Ipv4Addr::group(last)).is_null(), false);
    }
    router.end(Signal::SIGKILL);
    // Each flow is held against each rule, and the first heartbeat brings the shortest lease.
    let groups = Vec::from_iter((0..16).map(|number| format!("238.0.0.{number}")));
    router.set_rules(&vec![format!("groups = {groups:?};action = \"deny\""); 10_000]);
    router.set("timers", "restart-grace = 0");
    router.start();
    assert_eq!(router.drops("no_controller"), 0);
    receiver.expect(stream.stop());
}

#[test]
fn a_flood_of_reports() {
    let siege = Siege::new(|router| {
        router.set("timers", &timer("query-interval", 4000));
        router.set("timers", &timer("source-active", 8000));
        router.set("limits", "groups-per-interface = 20000");
        router.set("limits", "sources-per-interface = 30000");
    });
    let mut reports = 0_u32..;
    until("the limits", || {
        for report in reports.by_ref().take(flood(20_000).len()) {
            let record = |n: u32| Record {
                kind: RecordKind::Allow,
                group: Ipv4Addr::group(10 + report * 50 + n),
                sources: (0..2).map(stranger).collect(),
            };
            siege.wire.send(&frames::membership(
                stranger(0),
                &membership::Message::Report(Version::SourceFilters, (0..50).map(record).collect()),
            ));
        }
        if siege.router().drops("source_limit") > 0 { Ok(()) } else { Err("not reached") }
    });
    siege.expect_room_for_others();
    eventually(|| siege.router().show("groups --interface noise").len(), 0);
    siege.finish();
}

#[test]
fn hellos_from_thousands_of_addresses() {
    let siege = Siege::new(|_| {});
    (0..5000).for_each(|number| siege.wire.send(&frames::hpim(stranger(number), &hello(), None)));
    eventually(|| siege.router().drops("neighbor_limit") > 0, true);
    assert_eq!(siege.router().show("neighbors --interface noise").len(), 128);
    siege.expect_room_for_others();
    eventually(|| siege.router().show("neighbors --interface noise").len(), 0);
    siege.finish();
}

#[test]
fn a_sync_that_never_ends() {
    let siege = Siege::new(|router| {
        router.set("timers", &timer("source-active", 8000));
        router.set("limits", "flows = 20000");
    });
    // Its address is higher than the router's, so it stays master.
    let from = Ipv4Addr::on_link(4, 100);
    siege.wire.send(&frames::hpim(from, &hello(), None));
    let neighbor = until("the neighbor", || {
        siege.router().show("neighbors --interface noise").pop().ok_or("none")
    });
    let number = |key: &str| neighbor[key].as_u64().unwrap() as u32;
    for round in 0..1000 {
        let sync = Sync {
            my_snapshot_sn: Sn(1),
            neighbor_snapshot_sn: Sn(number("my_snapshot_sn")),
            neighbor_boot_time: BootTime(number("my_boot_time")),
            master: true,
            sync_sn: SyncSn(round),
            entries: (0..90)
                .map(|n| {
                    (Sg { source: stranger(n), group: Ipv4Addr::group(round) }, Rpc::CONNECTED)
                })
                .collect(),
            options: Options::default(),
        };
        siege.wire.send(&frames::hpim(
            from,
            &Message { boot_time: BootTime(1), body: Body::Sync(sync) },
            None,
        ));
        if round % 100 == 0 {
            siege.stream.let_pass(20);
        }
    }
    eventually(|| siege.router().drops("flow_limit") > 0, true);
    assert_eq!(siege.router().show("trees").len(), 1);
    siege.expect_room_for_others();
    eventually(|| siege.router().show("neighbors --interface noise").len(), 0);
    siege.finish();
}

#[test]
fn wrong_macs_garbage_and_pim() {
    let siege = Siege::new(|router| {
        fs::write(router.folder.join("key"), "right").unwrap();
        router.set("noise", "keys = [{ id = 1, algorithm = \"sha256\", secret-file = \"key\" }]");
    });
    let [right, wrong] =
        ["right", "wrong"].map(|secret| Key::new(KeyId(1), Algorithm::Sha256, secret));
    let ip = Envelope { source: stranger(0), destination: Ipv4Addr::ALL_HPIM_ROUTERS };
    let pim_hello =
        frames::control(ip, wire::IP_PROTOCOL, &[0x20, 0, 0xdf, 0x93, 0, 1, 0, 2, 0, 0x69]);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in flood(20_000) {
        let garbage: Vec<u8> = (0..rng.usize(..200)).map(|_| rng.u8(0x30..)).collect();
        let frames = [
            frames::hpim(ip.source, &hello(), Some(&wrong)),
            frames::control(ip, wire::IP_PROTOCOL, &garbage),
            frames::control(ip, 2, &garbage),
        ];
        frames.iter().chain([&pim_hello]).for_each(|frame| siege.wire.send(frame));
    }
    // This one is authentic, but claims to be R2 on another link.
    until("the last to be read", || {
        siege.wire.send(&frames::hpim(siege.lab.address("R2.in"), &hello(), Some(&right)));
        if siege.router().drops("off_link") > 0 { Ok(()) } else { Err("not yet") }
    });
    assert!(
        ["key_mismatch", "malformed_message", "pim_router"]
            .iter()
            .all(|reason| siege.router().drops(reason) > 100)
    );
    assert_eq!(
        (
            siege.router().show("neighbors --interface noise").len(),
            siege.router().log().matches("it speaks PIM").count()
        ),
        (0, 1)
    );
    siege.finish();
}

#[test]
fn control_clients_that_never_read_or_never_stop_talking() {
    let siege = Siege::new(|_| {});
    until("many flows", || {
        (0..5000).for_each(|group| {
            siege.wire.send(&frames::udp(stranger(0), Ipv4Addr::group(10 + group), 8, &[0; 22]))
        });
        if siege.router().show("flows").len() > 5000 { Ok(()) } else { Err("too few") }
    });
    let connect = |request: &[u8]| {
        let mut client = UnixStream::connect(siege.router().socket()).unwrap();
        _ = client.write_all(request);
        client
    };
    for (request, error) in
        [(&[b'x'; 5000][..], "limit of 4096 bytes"), (b"{]\n", "not understood")]
    {
        let mut answer = Vec::new();
        _ = connect(request).read_to_end(&mut answer);
        assert!(String::from_utf8_lossy(&answer).contains(error));
    }
    let mut idle: Vec<_> = (0..10).map(|_| connect(b"{\"show\":[\"flows\",{}]}\n")).collect();
    siege.expect_room_for_others();
    idle.extend((0..60).map(|_| connect(b"{\"show\":[\"flows\",{}]}\n")));
    assert!(
        siege.router().try_ask("show flows").unwrap_err().contains("limit of 64 control clients")
    );
    until("the router to hang up on them", || siege.router().try_ask("show neighbors"));
    drop(idle);
    siege.router().reconfigure("timers", &timer("source-active", 8000));
    siege.finish();
}

#[test]
fn an_interface_past_the_limit_is_named_and_harms_no_other() {
    let lab = Lab::new(SINGLE, Auto);
    lab["R1"].edit_config(|text| text + "[[interface]]\nname = \"d*\"\n");
    lab["R1"].start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    // With `in` and `out`, that makes 1,025.
    let pair = |n| {
        format!("link add name d{n} type veth peer name {}{n};", if n == 0 { "x" } else { "dp" })
    };
    lab.node("R1").ip(&(0..512).map(pair).collect::<String>());
    let refused = || {
        let rows = lab["R1"].show("interfaces").into_iter().filter(|row| row["state"] == "error");
        rows.map(|row| row["state_reason"].clone()).collect::<Vec<_>>()
    };
    eventually(refused, ["the limit of 1024 interfaces is reached"]);
    receiver.expect(stream.stop());
    lab.node("R1").ip("link delete dev d0");
    eventually(|| refused().len(), 0);
}

#[test]
fn no_flood_makes_a_probed_neighbor_flap() {
    let lab = Lab::new("src: S R1.in; shared: R1.out R2.in N; lan: R2.out H", Xdp);
    lab["R1"].set("out", &timer("liveness", 50));
    lab["R2"].set("in", &timer("liveness", 50));
    lab.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let noise: Ipv4Addr = lab.address("N");
    let ip = Envelope { source: noise, destination: Ipv4Addr::ALL_HPIM_ROUTERS };
    // The link that the probes share gets new flows, and messages for the socket that takes the echoes.
    let frames: [&(dyn Fn(u32) -> Vec<u8> + std::marker::Sync); 2] =
        [&|number| frames::udp(noise, Ipv4Addr::group(10 + number % 50_000), 8, &[0; 22]), &|_| {
            frames::control(ip, wire::IP_PROTOCOL, &[0xff; 1000])
        }];
    let mut probes = lab.wire("R1.out");
    std::thread::scope(|scope| {
        for frame in frames {
            let wire = Wire::for_sending(lab.node("N"), "eth0");
            scope.spawn(move || flood(200_000).for_each(|number| wire.send(&frame(number))));
        }
    });
    assert!(lab.routers().all(|router| router.drops("key_unknown") > 1000));
    let to_r2 = probes.packets(wire::IP_PROTOCOL, lab.address::<Ipv4Addr>("R2.in"));
    assert!(to_r2.iter().filter(|frame| frame[38] == 7).count() > 3, "R1 has been probing");
    receiver.expect_flowing(&stream);
    lab.routers().for_each(|router| assert!(!router.log().contains("is lost"), "{}", router.log()));
}

//! `monitor`: counting what a stream has lost on its way here.

use std::net::SocketAddr;

use hpim_lab::media::{mold, mpeg_ts, rtp};

use super::*;

in_every_way!(
    rtp_is_judged_by_its_sequence_numbers,
    mpeg_ts_is_judged_by_its_continuity_counters,
    a_datagram_in_fragments_is_no_loss,
    market_data_is_judged_by_its_messages,
);
for_both_families!(
    every_datagram_of_a_batch_is_checked,
    what_a_router_has_not_asked_for_is_not_lost,
    the_counts_outlast_a_lost_route_and_the_silence_shows_meanwhile,
    what_cannot_be_read_is_shown_as_unchecked,
    a_pause_and_a_burst_are_measured,
);

/// One router that monitors all, with a flow that has opened.
struct Monitored<A> {
    lab: Lab,
    sender: Sender,
    group: A,
    _receiver: Receiver,
}

impl<A: Address> Monitored<A> {
    fn new(path: Datapath, kind: &str) -> Self {
        let (lab, group) = (Lab::new(SINGLE, path), A::group(0));
        lab["R1"].set_rules(&[format!("groups = ['{group}']; monitor = '{kind}'")]);
        lab["R1"].edit_config(|text| {
            text.replace("[timers]", "[metrics]\nlisten = '127.0.0.1:9713'\n[timers]")
        });
        lab.start();
        let (sender, _receiver) = (lab.sender("S", group), lab.receiver("H", group));
        until("the flow to take its path", || {
            let before = lab["R1"].flow(group);
            sender.send_bytes(&[0; 10]);
            let after = lab["R1"].flow(group);
            let is_on_path = path == Auto || after["tc_packets"] == before["tc_packets"];
            (is_on_path && !before.is_null() && after["packets"] != before["packets"])
                .then_some(())
                .ok_or(after)
        });
        Self { lab, sender, group, _receiver }
    }

    fn counts(&self) -> [u64; 4] {
        let stream = self.lab["R1"].flow(self.group)["stream"].clone();
        ["checked", "lost", "reordered", "duplicated"].map(|key| stream[key].as_u64().unwrap())
    }

    fn send(&self, port: u16, payloads: impl IntoIterator<Item = Vec<u8>>) {
        let to = SocketAddr::new(self.group.into(), port).into();
        payloads.into_iter().for_each(|bytes| _ = self.sender.socket.send_to(&bytes, &to).unwrap());
    }

    /// Sends the payloads, and checks what they add: checked, lost, reordered and duplicated.
    #[track_caller]
    fn expect(&self, port: u16, payloads: impl IntoIterator<Item = Vec<u8>>, added: [u64; 4]) {
        let before = self.counts();
        self.send(port, payloads);
        let expected = std::array::from_fn::<_, 4, _>(|index| before[index] + added[index]);
        eventually(|| self.counts(), expected);
    }
}

fn rtp_is_judged_by_its_sequence_numbers<A: Address>(path: Datapath) {
    let flow = Monitored::<A>::new(path, "rtp");
    let of =
        |ssrc, numbers: &[u32]| Vec::from_iter(numbers.iter().map(|&number| rtp(ssrc, number)));
    flow.expect(PORT, of(1, &[65_533, 65_534, 65_535, 65_536, 65_537]), [5, 0, 0, 0]);
    flow.expect(PORT, of(1, &[65_540, 65_541]), [2, 2, 0, 0]);
    flow.expect(PORT, of(1, &[65_543, 65_542, 65_544]), [3, 0, 1, 0]);
    flow.expect(PORT, of(1, &[65_544, 65_542, 65_545]), [3, 0, 0, 2]);
    // A long outage, another SSRC, and a restart with the same one.
    flow.expect(PORT, of(1, &[85_546]), [1, 20_000, 0, 0]);
    flow.expect(PORT, of(2, &[900, 901]), [2, 0, 0, 0]);
    flow.expect(PORT, of(2, &[0, 1, 2]), [3, 0, 0, 0]);
    flow.expect(PORT, of(2, &[0x100_0064, 0x100_0065]), [2, 0, 0, 0]);
    // Two old packets come again.
    flow.expect(PORT + 4, of(3, &[1000, 900, 901, 1001, 1002]), [5, 0, 0, 0]);
    // Another port has a stream of its own, and RTCP is none.
    flow.expect(PORT + 2, of(2, &[7, 8]), [2, 0, 0, 0]);
    let rtcp = [&[0x80, 200][..], &[0; 26]].concat();
    flow.expect(PORT, [rtcp, rtp(2, 0x100_0066)], [1, 0, 0, 0]);
    assert_eq!(flow.lab["R1"].flow(flow.group)["path"], path.name());

    flow.lab.sender("S", A::group(1)).send(0..1);
    eventually(|| flow.lab["R1"].flow(A::group(1))["packets"].clone(), 1);
    assert_eq!(flow.lab["R1"].flow(A::group(1))["stream"], json!(null));
}

fn mpeg_ts_is_judged_by_its_continuity_counters<A: Address>(path: Datapath) {
    let mut flow = Monitored::<A>::new(path, "mpeg-ts");
    flow.expect(PORT, (0..20).map(mpeg_ts), [120, 0, 0, 0]);
    // Every fourth datagram begins at counter 0. After a slow step, that would pass for a restart.
    flow.expect(PORT, [21, 22, 25].map(mpeg_ts), [18, 18, 0, 0]);
    flow.expect(PORT, [25, 26].map(mpeg_ts), [12, 0, 0, 6]);
    // The sender announces a jump in the first packet of each PID.
    let mut jump = mpeg_ts(31);
    for start in [0, 4 * media::TS_PACKET_LEN] {
        jump[start + 3] |= 0x20;
        jump[start + 4..start + 6].copy_from_slice(&[1, 0x80]);
    }
    flow.expect(PORT, [jump, mpeg_ts(32)], [12, 0, 0, 0]);
    let in_rtp = |number| [&rtp(1, number)[..12], &mpeg_ts(number)].concat();
    flow.expect(PORT + 2, [4, 5, 7].map(in_rtp), [18, 6, 0, 0]);
    // Only one in 47 of these ends with a whole packet.
    let cut = Vec::from_iter((0..100).flat_map(mpeg_ts));
    flow.expect(PORT + 4, cut.chunks(1400).map(Into::into), [600, 0, 0, 0]);
    flow.sender = flow.lab.sender("S", flow.group);
    flow.expect(PORT, (3..6).map(mpeg_ts), [18, 0, 0, 0]);
    // The null packet leads, only the second PID has a gap, and each datagram comes twice.
    let mixed = |video, audio| {
        let split = 4 * media::TS_PACKET_LEN;
        let mut bytes = [&mpeg_ts(video)[..split], &mpeg_ts(audio)[split..]].concat();
        bytes.rotate_right(media::TS_PACKET_LEN);
        [bytes.clone(), bytes]
    };
    flow.expect(PORT, [mixed(6, 6), mixed(7, 8), mixed(8, 9)].concat(), [36, 2, 0, 18]);
    assert_eq!(flow.lab["R1"].flow(flow.group)["path"], path.name());
}

fn a_datagram_in_fragments_is_no_loss<A: Address>(path: Datapath) {
    let large = [rtp(1, 2), vec![0; 2000]].concat();
    Monitored::<A>::new(path, "rtp").expect(PORT, [rtp(1, 1), large, rtp(1, 3)], [3, 0, 0, 0]);
    let payloads = [mpeg_ts(1), [mpeg_ts(2), mpeg_ts(3)].concat(), mpeg_ts(4), mpeg_ts(6)];
    Monitored::<A>::new(path, "mpeg-ts").expect(PORT, payloads, [18, 6, 0, 0]);
}

fn every_datagram_of_a_batch_is_checked<A: Address>() {
    let kinds: [(&str, media::Payload, u64); 2] =
        [("rtp", |n| rtp(1, n), 1), ("mpeg-ts", mpeg_ts, 6)];
    for (kind, payload, units) in kinds {
        let flow = Monitored::<A>::new(Auto, kind);
        let size = payload(0).len() as i32;
        flow.sender.set_option(libc::SOL_UDP, libc::UDP_SEGMENT, &size.to_ne_bytes());
        let batch = Vec::from_iter([1, 2, 3, 5, 6, 6, 7, 9].into_iter().flat_map(payload));
        flow.expect(PORT, [batch], [8 * units, 2 * units, 0, units]);
    }
}

fn what_a_router_has_not_asked_for_is_not_lost<A: Address>() {
    let lab = Lab::new("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Auto);
    lab["R2"].set_rules(&["monitor = 'rtp'"]);
    lab.start();
    let (sender, group) = (lab.sender("S", A::group(0)), A::group(0));
    let outputs = || lab["R1"].flow(group)["outputs"].clone();
    let counts = || ["checked", "lost"].map(|key| lab["R2"].flow(group)["stream"][key].clone());
    lab["R2"].reconfigure("out", &format!("static-groups = ['{group}']"));
    (0..10).for_each(|number| sender.send_bytes(&rtp(1, number)));
    eventually(counts, [10, 0]);
    lab["R2"].reconfigure("out", "static-groups = []");
    eventually(outputs, json!([]));
    lab["R2"].reconfigure("out", &format!("static-groups = ['{group}']"));
    eventually(outputs, json!(["out"]));
    [50, 51, 53].into_iter().for_each(|number| sender.send_bytes(&rtp(1, number)));
    eventually(counts, [13, 1]);
}

fn market_data_is_judged_by_its_messages<A: Address>(path: Datapath) {
    let flow = Monitored::<A>::new(path, "moldudp64");
    let of = |session, packets: &[(u64, u16)]| {
        Vec::from_iter(packets.iter().map(|&(number, count)| mold(session, number, count, 30)))
    };
    flow.expect(PORT, of(b"MONDAY    ", &[(1, 3), (4, 2), (6, 0), (6, 1)]), [6, 0, 0, 0]);
    // A heartbeat shows a gap as well as a message does.
    flow.expect(PORT, of(b"MONDAY    ", &[(10, 2), (15, 0)]), [2, 6, 0, 0]);
    flow.expect(PORT, of(b"TUESDAY   ", &[(1, 1), (2, 1), (2, 1)]), [3, 0, 0, 1]);

    let place =
        "sequence = { offset = 2, width = 2, order = 'little', count = { offset = 0, width = 1 } }";
    flow.lab["R1"].set_rules(&[format!("monitor = 'sequence'; {place}")]);
    eventually(|| flow.lab["R1"].flow(flow.group)["stream"]["kind"].clone(), "sequence");
    let packet =
        |(number, count): (u16, u8)| [&[count, 0][..], &number.to_le_bytes(), &[0; 30]].concat();
    flow.expect(PORT, [(65_530, 4), (65_534, 3), (1, 1), (9, 1)].map(packet), [9, 7, 0, 0]);
}

fn the_counts_outlast_a_lost_route_and_the_silence_shows_meanwhile<A: Address>() {
    let flow = Monitored::<A>::new(Auto, "rtp");
    let (lab, router) = (&flow.lab, &flow.lab["R1"]);
    flow.expect(PORT, [1, 2, 43].map(|number| rtp(1, number)), [3, 40, 0, 0]);
    let silence =
        |group: A| router.metric(&format!("hpim_group_silent_seconds{{group=\"{group}\""));
    let blackhole = format!("blackhole {}", lab.address::<A>("S"));
    lab.node("R1").ip(&format!("route add {blackhole}"));
    eventually(|| router.flow(flow.group)["input"].clone(), json!(null));
    let _never_begins = lab.receiver("H", A::group(1));
    let stream = lab.sender("S", flow.group).stream();
    [flow.group, A::group(1)]
        .into_iter()
        .for_each(|group| eventually(|| silence(group) > Some(2.0), true));
    assert_eq!(flow.counts(), [3, 40, 0, 0]);
    lab.node("R1").ip(&format!("route del {blackhole}"));
    eventually(|| silence(flow.group) < Some(1.0), true);
    stream.stop();
    assert_eq!(flow.counts(), [3, 40, 0, 0]);
}

fn what_cannot_be_read_is_shown_as_unchecked<A: Address>() {
    let flow = Monitored::<A>::new(Auto, "rtp");
    let router = &flow.lab["R1"];
    let unchecked = || router.flow(flow.group)["stream"]["unchecked"].as_u64().unwrap();
    let before = unchecked();
    flow.send(PORT, (0..50).map(mpeg_ts));
    eventually(unchecked, before + 50);
    assert_eq!(flow.counts(), [0; 4]);
    assert!(router.ask("show flows").contains(" unchecked "));
}

fn a_pause_and_a_burst_are_measured<A: Address>() {
    let flow = Monitored::<A>::new(Auto, "rtp");
    let stream = || flow.lab["R1"].flow(flow.group)["stream"].clone();
    let began = std::time::Instant::now();
    flow.expect(PORT + 2, (0..1000).map(|number| rtp(1, number)), [1000, 0, 0, 0]);
    eventually(|| flow.lab["R1"].flow(flow.group)["idle_seconds"].as_f64() > Some(1.0), true);
    // A batch arrives at one instant, however busy the machine is.
    flow.sender.set_option(libc::SOL_UDP, libc::UDP_SEGMENT, &1000_i32.to_ne_bytes());
    let batch = (1000..1050).flat_map(|number| [rtp(1, number), vec![0; 900]].concat());
    flow.expect(PORT + 2, [batch.collect()], [50, 0, 0, 0]);
    let gap = stream()["longest_gap_seconds"].as_f64().unwrap();
    assert!(gap > 1.0 && gap < began.elapsed().as_secs_f64(), "{gap}");
    let bytes = stream()["peak_bits_per_second"].as_u64().unwrap() / 8000;
    assert!((50_000..=150_000).contains(&bytes), "{bytes}");
}

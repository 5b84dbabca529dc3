//! `monitor` on ffmpeg's streams with known drops, against what tshark makes of the same packets.

use std::fs;
use std::net::Ipv4Addr;

use hpim_lab::*;

/// Sends two short runs of a test picture across a lossy switch. Gives hpim's count of lost packets, and
/// the lines that tshark prints with these arguments.
fn lost(kind: &str, format: &str, scheme: &str, tshark: &[&str]) -> (u64, Vec<String>) {
    let (lab, group) =
        (Lab::new("src: S R1.in X; lan: R1.out H", Datapath::Auto), Ipv4Addr::group(0));
    lab["R1"].set_rules(&[format!("monitor = '{kind}'")]);
    lab.start();
    lab.switch().lose_every_tenth(&lab.switch_port("R1.in"));
    let (_receiver, mut wire) = (lab.receiver("H", group), lab.wire("H"));
    let size = if scheme == "rtp" { 1328 } else { 1316 };
    // The second run is a restarted sender.
    for _ in 0..2 {
        let input = "-v error -nostdin -re -f lavfi -i testsrc=duration=2:size=320x240 -c:v mpeg2video -b:v 500k";
        let words = format!("{input} -f {format} {scheme}://{group}:5004?ttl=8&pkt_size={size}");
        lab.node("S").run("ffmpeg", &Vec::from_iter(words.split(' ')), "");
    }
    eventually(|| lab["R1"].flow(group)["packets"] == wire.data(group).len(), true);
    let capture = lab.folder.join("stream.pcap");
    fs::write(&capture, frames::pcap(&wire.data(group))).unwrap();
    let output =
        lab.node("H").run("tshark", &[&["-r", capture.to_str().unwrap()], tshark].concat(), "");
    let stream = lab["R1"].flow(group)["stream"].clone();
    assert_eq!((&stream["reordered"], &stream["duplicated"]), (&0.into(), &0.into()));
    (stream["lost"].as_u64().unwrap(), output.lines().map(Into::into).collect())
}

#[test]
fn rtp_loss_is_what_tshark_counts() {
    let (lost, lines) =
        lost("rtp", "rtp_mpegts", "rtp", &["-d", "udp.port==5004,rtp", "-q", "-z", "rtp,streams"]);
    // Each stream's line has its loss as a number, and then as a percentage in brackets.
    let of_line = |line: &String| {
        line.split_once("%)")?.0.rsplit_once(" (")?.0.rsplit(' ').next()?.parse::<u64>().ok()
    };
    let of_streams = Vec::from_iter(lines.iter().filter_map(of_line));
    assert!(of_streams.len() == 2 && lost > 10, "{lines:#?}");
    assert_eq!(lost, of_streams.iter().sum::<u64>());
}

#[test]
fn mpeg_ts_loss_is_what_tshark_counts() {
    let fields = ["-d", "udp.port==5004,mp2t", "-T", "fields", "-e", "mp2t.analysis.skips"];
    let (lost, lines) = lost("mpeg-ts", "mpegts", "udp", &fields);
    let skips =
        lines.iter().flat_map(|line| line.split(',')).filter_map(|it| it.parse::<u64>().ok());
    assert!(lost > 10);
    assert_eq!(lost, skips.sum::<u64>());
}

/// SMPTE 2022-1 allows 4 to 20 columns and rows, and at most 100 packets in a matrix.
#[test]
fn parity_of_any_matrix_is_no_loss() {
    let matrices = (4..=20).flat_map(|columns| (4..=20).map(move |rows| (columns, rows)));
    let matrices = Vec::from_iter(matrices.filter(|(columns, rows)| columns * rows <= 100));
    let lab = Lab::new("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Datapath::Auto);
    lab["R1"].set_rules(&["monitor = 'rtp'"]);
    lab["R2"].set_rules(&["monitor = 'mpeg-ts'"]);
    lab["R2"].set("out", "static-groups = ['239.1.0.0/16']");
    lab.start();
    let clip = lab.folder.join("clip.ts");
    let ffmpeg = |words: String| {
        lab.node("S").run(
            "ffmpeg",
            &Vec::from_iter(format!("-v error -nostdin {words}").split(' ')),
            "",
        );
    };
    ffmpeg(format!(
        "-f lavfi -i testsrc=duration=4:size=640x480 -f lavfi -i sine=duration=4 -c:v mpeg2video -q:v 2 {}",
        clip.display()
    ));
    for (group, (columns, rows)) in (0..).map(Ipv4Addr::group).zip(matrices) {
        let (mut wire, fec) = (lab.wire("H"), format!("prompeg=l={columns}:d={rows}"));
        ffmpeg(format!(
            "-readrate 20 -i {} -c copy -f rtp_mpegts -fec {fec} rtp://{group}:5004?ttl=8",
            clip.display()
        ));
        eventually(|| lab["R1"].flow(group)["packets"] == wire.data(group).len(), true);
        let frames = wire.data(group);
        let to_port =
            |port: u16| frames.iter().filter(|frame| frame[36..38] == port.to_be_bytes()).count();
        assert!(to_port(5004) > 200 && to_port(5006) > 0 && to_port(5008) > 0, "{fec}");
        for router in lab.routers() {
            let stream = router.flow(group)["stream"].clone();
            let harm = ["lost", "reordered", "duplicated"].map(|key| stream[key].clone());
            assert!(
                harm == [0; 3] && stream["checked"].as_u64() >= Some(to_port(5004) as u64),
                "{fec}: {stream}"
            );
        }
    }
}

/// The checksum of each frame that a transport stream decodes to.
fn decoded(lab: &Lab, name: &str, stream: &[u8]) -> Vec<String> {
    let file = lab.folder.join(name);
    fs::write(&file, stream).unwrap();
    let words = ["-v", "error", "-nostdin", "-i", file.to_str().unwrap(), "-f", "framemd5", "-"];
    let lines = lab.node("H").run("ffmpeg", &words, "");
    lines.lines().filter(|line| !line.starts_with('#')).map(Into::into).collect()
}

/// The transport stream in these RTP frames, in the order of their numbers, as a receiver's buffer has it.
fn unpacked(mut frames: Vec<Vec<u8>>) -> Vec<u8> {
    frames.retain(|frame| frame[36..38] == 5004_u16.to_be_bytes());
    frames.sort_by_key(|frame| [frame[44], frame[45]]);
    frames.iter().flat_map(|frame| &frame[54..]).copied().collect()
}

#[test]
fn a_merged_stream_decodes_to_the_same_frames_through_cuts_and_loss_on_both_paths() {
    let topology = "src: S R1.in; l12: R1.left R2.in; l13: R1.right R3.in;
        l24: R2.out R4.left X; l34: R3.out R4.right=20 Y; lan: R4.out H";
    let (lab, group) = (Lab::new(topology, Datapath::Auto), Ipv4Addr::group(0));
    lab["R4"].set_rules(&["protect = 'merge'; monitor = 'rtp'; max-skew = '450ms'"]);
    lab.start();
    let (_receiver, mut sent, mut got) = (lab.receiver("H", group), lab.wire("S"), lab.wire("H"));
    let input =
        "-v error -nostdin -re -f lavfi -i testsrc=duration=10:size=640x480 -c:v mpeg2video -q:v 2";
    let words =
        format!("{input} -f rtp_mpegts -rtp_muxer_options seq=100 rtp://{group}:5004?ttl=8");
    let of_input = |input: usize, key: &str| lab["R4"].flow(group)["inputs"][input][key].as_u64();
    let let_pass = |input: usize| {
        let goal = of_input(input, "packets").unwrap_or(0) + 40;
        eventually(|| of_input(input, "packets") > Some(goal), true);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| lab.node("S").run("ffmpeg", &Vec::from_iter(words.split(' ')), ""));
        for (other, port) in [(1, "R4.left"), (0, "R4.right")] {
            let_pass(other);
            lab.cut(port);
            let_pass(other);
            lab.mend(port);
            lab.switch().lose_every_tenth(&lab.switch_port(port));
            let_pass(other);
            lab.switch().nft("flush ruleset");
        }
    });
    eventually(|| got.data(group).len(), sent.data(group).len());
    eventually(|| [0, 1].map(|input| of_input(input, "lost") > Some(30)), [true, true]);
    let original = decoded(&lab, "sent.ts", &unpacked(sent.data(group)));
    assert!(original.len() > 240, "{} frames", original.len());
    assert_eq!(decoded(&lab, "got.ts", &unpacked(got.data(group))), original);
}

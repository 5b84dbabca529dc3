//! `hpim capture`, read by tshark through a pipe.

use std::fs;
use std::process::Stdio;

use super::*;

in_every_way!(it_sees_packets_as_they_came_in_and_disturbs_no_stream);

fn it_sees_packets_as_they_came_in_and_disturbs_no_stream<A: Address>(path: Datapath) {
    let lab = Lab::started(SINGLE, path);
    let (router, group) = (&lab["R1"], A::group(0));
    let (stream, mut receiver) = streaming::<A>(&lab);
    let _other = lab.sender("S", A::group(2)).stream();
    stream.let_pass(100);
    let words =
        format!("capture --group {group}/{} --interface out --count 50 --write", 8 * A::LEN - 1);
    let mut capture = router.command(&format!("{words} -")).stdout(Stdio::piped()).spawn().unwrap();
    let mut tshark = lab.node("R1").command("tshark");
    let fields =
        ["ip.dst", "ipv6.dst", "ip.ttl", "ipv6.hlim", "udp.checksum.status", "udp.payload"];
    tshark.args(["-r", "-", "-o", "udp.check_checksum:TRUE", "-T", "fields"]);
    tshark
        .args(fields.iter().flat_map(|field| ["-e", field]))
        .stdin(capture.stdout.take().unwrap());
    let output = String::from_utf8(tshark.output().unwrap().stdout).unwrap();
    assert!(capture.wait().unwrap().success());
    let mut sorted = Vec::from_iter(output.lines().map(|line| {
        let fields = Vec::from_iter(line.split_whitespace());
        assert_eq!(fields[..3], [&group.to_string(), "8", "1"]);
        u64::from_str_radix(&fields[3][..16], 16).unwrap()
    }));
    sorted.sort_unstable();
    assert_eq!(sorted, Vec::from_iter(sorted[0]..sorted[0] + 50));
    assert_eq!(router.flow(group)["path"], path.name());

    let file = lab.folder.join("capture.pcap");
    let into_file = format!("{words} {}", file.display());
    router.ask(&into_file);
    assert!(router.try_ask(&into_file).unwrap_err().contains("exists"));
    assert_eq!(fs::read(file).unwrap().len(), 24 + 50 * (16 + A::HEADER_LEN + 8 + 100));
    receiver.expect(stream.stop());
}

#[test]
fn two_run_at_once_and_each_gets_only_its_own() {
    let lab = Lab::started(SINGLE, Auto);
    let groups = [IpAddr::from(G), Ipv6Addr::group(0).into()];
    let _streams = [lab.sender("S", G).stream(), lab.sender("S", Ipv6Addr::group(0)).stream()];
    let files = ["first.pcap", "second.pcap"].map(|name| lab.folder.join(name));
    let start = |place: usize, count| {
        let words = format!(
            "capture --group {} --count {count} --write {}",
            groups[place],
            files[place].display()
        );
        Process::spawn(&mut lab["R1"].command(&words))
    };
    let mut first = start(0, 3000);
    eventually(|| fs::metadata(&files[0]).is_ok_and(|file| file.len() > 1000), true);
    assert!(start(1, 100).wait().success() && first.wait().success());
    for (file, count, header) in [(&files[0], 3000, 20), (&files[1], 100, 40)] {
        let bytes = fs::read(file).unwrap();
        let number =
            |record: &[u8]| u64::from_be_bytes(*record[16 + header + 8..].first_chunk().unwrap());
        let mut numbers = Vec::from_iter(bytes[24..].chunks(16 + header + 108).map(number));
        numbers.sort_unstable();
        assert_eq!(numbers, Vec::from_iter(numbers[0]..numbers[0] + count));
    }
}

//! Another control plane than hpim's: the example of `hpim-dataplane`.

use std::fs::{self, File};

use super::*;

in_every_way!(the_example_forwards_its_routes_and_prints_their_counters);

fn the_example_forwards_its_routes_and_prints_their_counters<A: Address>(path: Datapath) {
    let lab = Lab::new(FORK, path);
    let (source, routed, other) = (lab.address::<A>("S"), A::group(0), A::group(1));
    let (printed, pin_dir) = (lab.folder.join("printed"), &lab["R1"].pin_dir);
    let (input, keeps_it_running) = std::io::pipe().unwrap();
    let mut command = lab.node("R1").command(target_dir().join("debug/examples/static_routes"));
    command.arg(pin_dir).arg(if path == Xdp { "xdp" } else { "auto" });
    // The outputs are out of order, and one comes twice.
    command.arg(format!("{source},{routed},in,side,out,side"));
    let mut example = Process::spawn(command.stdin(input).stdout(File::create(&printed).unwrap()));
    let expect_count = |packets: usize| {
        let (bytes, path) =
            (packets * (A::HEADER_LEN + 108), if path == Xdp { "Xdp" } else { "Tc" });
        let line = format!("({source}, {routed}): {packets} packets, {bytes} bytes, {path}");
        until(&line, || {
            let text = fs::read_to_string(&printed).unwrap();
            text.contains(&line).then_some(()).ok_or(text)
        });
    };
    expect_count(0);

    let (mut receivers, mut unrouted) =
        (["H", "H2"].map(|host| lab.receiver(host, routed)), lab.receiver("H", other));
    lab.sender("S", other).send(0..10);
    lab.sender("S", routed).send(0..100);
    receivers.iter_mut().for_each(|receiver| receiver.expect(0..100));
    expect_count(100);
    assert_eq!(unrouted.arrived(), [0; 0]);

    drop(keeps_it_running);
    assert!(example.wait().success());
    assert!(!pin_dir.exists());
}

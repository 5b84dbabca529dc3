//! What the kernel attaches to a packet besides its bytes: its sender's socket, and other datagrams.

use std::mem::MaybeUninit;

use super::*;

in_every_way!(
    a_sender_gets_one_timestamp_for_each_datagram,
    every_datagram_of_a_chained_batch_gets_its_ttl
);
for_both_families!(on_an_older_kernel_the_controller_cuts_a_chained_batch_up);

fn a_sender_gets_one_timestamp_for_each_datagram<A: Address>(path: Datapath) {
    let (lab, group) = (Lab::new(FORK, path), A::group(0));
    // This takes the datagrams through TC even where the input receives on XDP.
    lab.node("S").set_checksum_offload("eth0", true);
    lab.start();
    let sender = lab.sender("S", group);
    let wanted = libc::SOF_TIMESTAMPING_TX_SOFTWARE | libc::SOF_TIMESTAMPING_SOFTWARE;
    sender.set_option(libc::SOL_SOCKET, libc::SO_TIMESTAMPING, &wanted.to_ne_bytes());
    let stamp = || {
        let flags = libc::MSG_ERRQUEUE | libc::MSG_DONTWAIT;
        sender.socket.recv_with_flags(&mut [MaybeUninit::uninit(); 256], flags).ok()
    };
    let mut receivers = Vec::new();
    for host in ["H", "H2"] {
        receivers.push(lab.receiver(host, group));
        for numbers in [0..10, 10..20] {
            sender.send(numbers.clone());
            receivers.iter_mut().for_each(|receiver| receiver.expect(numbers.clone()));
            assert_eq!(std::iter::from_fn(stamp).count(), 10);
        }
    }
    until("the table to say why the flow takes TC", || {
        sender.send(0..1);
        let table = lab["R1"].ask("show flows");
        let has_note = table.contains("to TC, since the sender leaves their checksums to offload");
        (table.contains(" tc ") && has_note == (path == Xdp)).then_some(()).ok_or(table)
    });
}

fn every_datagram_of_a_chained_batch_gets_its_ttl<A: Address>(path: Datapath) {
    let lab = Lab::new(FORK, path);
    lab["R1"].start();
    expect_batches_with_the_right_ttl::<A>(&lab);
}

fn on_an_older_kernel_the_controller_cuts_a_chained_batch_up<A: Address>() {
    let lab = Lab::new(FORK, Auto);
    let mut setarch = lab.node("R1").command("setarch");
    setarch.arg("--uname-2.6").arg(binary());
    lab["R1"].spawn(lab["R1"].with_arguments(setarch, &lab["R1"].run_words()));
    lab["R1"].wait_until_ready();
    expect_batches_with_the_right_ttl::<A>(&lab);
}

fn expect_batches_with_the_right_ttl<A: Address>(lab: &Lab) {
    const BATCH: u64 = 20;
    let ethtool = |node: &str, words: &str| {
        lab.node(node).run("ethtool", &Vec::from_iter(words.split(' ')), "");
    };
    // The sender's kernel sends a burst in one go, so the router's input always chains it.
    ethtool("S", "-K eth0 tx on tx-udp-segmentation off");
    ethtool("R1", "-K in gro on rx-gro-list on");
    // One output sends single datagrams as a NIC does, and the other passes a batch on whole.
    ethtool("R1", "-K out tx-gso-list off tx-udp-segmentation off");
    lab.wait_for_neighbors();
    let group = A::group(0);
    let sender = lab.sender("S", group);
    sender.set_option(libc::SOL_UDP, libc::UDP_SEGMENT, &1000_i32.to_ne_bytes());
    let mut receivers = vec![lab.receiver("H", group), lab.receiver("H2", group)];
    let expect_batch = |receivers: &mut [Receiver], ttl: u8| {
        let (mut input, mut output) = (lab.wire("R1.in"), lab.wire("H"));
        sender.send_bytes(&Vec::from_iter((0..BATCH).flat_map(|n| Sender::payload(n, 1000))));
        receivers.iter_mut().for_each(|receiver| receiver.expect(0..BATCH));
        assert!(input.data(group).iter().any(|frame| frame.len() > 2000), "nothing was chained");
        let ttls = output.data(group).into_iter().map(|f| f[if A::LEN == 4 { 22 } else { 21 }]);
        assert_eq!(Vec::from_iter(ttls), [ttl; BATCH as usize]);
    };
    // The first batch is held, and so passes through the controller.
    expect_batch(&mut receivers, 7);
    expect_batch(&mut receivers, 7);
    lab["R1"].reconfigure("in", "set-ttl = 32");
    expect_batch(&mut receivers, 31);
    receivers.push(lab.receiver("R1.in", group));
    expect_batch(&mut receivers, 31);
    assert_eq!(lab["R1"].flow(group)["packets"], 4 * BATCH);
}

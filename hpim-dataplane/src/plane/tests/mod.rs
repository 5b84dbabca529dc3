//! A forwarding plane on veths, and frames to give it.

mod checksums;
mod devices;
mod monitors;
mod probes;
mod protection;
mod requests;
mod rules;
mod streams;

use std::net::{Ipv6Addr, SocketAddr};
use std::path::Path;

use aya::programs::{TestRun, TestRunOptions};
use etherparse::{Ipv4HeaderSlice, PacketBuilder};
use hpim_linux::netlink::Features;

use super::*;
use crate::interfaces::{DeviceSetup, Nic};
use crate::testing::{leave_the_machines_network, shell};
use crate::{FlowPath, Obstacle, Output, Refusal, Started, Starting};

const XDP_DROP: u32 = 1;
const XDP_PASS: u32 = 2;
const XDP_REDIRECT: u32 = 4;
const TC_GO_ON: u32 = u32::MAX;
const TC_SHOT: u32 = 2;

const MTU: usize = 300;
const OUTPUT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 9];
const INPUT: InterfaceIndex = InterfaceIndex(10);
const OUTPUT: InterfaceIndex = InterfaceIndex(11);
/// The groups' last bytes say how their flows are set up.
const FORWARDED: u8 = 0;
const PRUNED: u8 = 1;
const REFUSED: u8 = 2;
const ELSEWHERE: u8 = 3;
const UNKNOWN: u8 = 4;

fn sg(ipv6: bool, kind: u8) -> SourceGroup {
    let text =
        if ipv6 { format!("fd00::1 ff05::{kind}") } else { format!("10.0.0.1 239.0.0.{kind}") };
    let (source, group) = text.split_once(' ').unwrap();
    SourceGroup { source: source.parse().unwrap(), group: group.parse().unwrap() }
}

fn forwarding(
    input: InterfaceIndex,
    outputs: &[InterfaceIndex],
    refusal: Option<Refusal>,
) -> FlowSpec {
    FlowSpec { refusal, ..FlowSpec::new(input, outputs.iter().copied().map(Output::Interface)) }
}

/// A plain interface on XDP.
fn setup(id: InterfaceIndex) -> InterfaceSetup {
    let nic = Nic { id, features: Features::NONE, is_understood: true, is_active: true };
    InterfaceSetup {
        copy_cpus: Vec::new(),
        relays: Vec::new(),
        mac: Some(OUTPUT_MAC),
        mtu: MTU as u32,
        ttl_threshold: 1,
        set_ttl: None,
        xdp_input: true,
        xdp_output: true,
        check_offload: false,
        shared: false,
        makes_batches: false,
        takes_batches: false,
        holds_leaves_back: false,
        vlan: None,
        overlay: None,
        device: DeviceSetup {
            id,
            attach: true,
            merge: false,
            mtu: 1500,
            multi_buffer: true,
            program: None,
            needs_program: false,
            cpus: None,
            is_bond: false,
            nics: vec![nic],
        },
    }
}

/// Makes a veth whose far end has an index that is 10 higher.
fn make_cable(name: &str, id: InterfaceIndex) {
    let far = id.0 + 10;
    shell(&format!(
        "ip link add name {name} index {id} up type veth peer name far-{name} index {far}"
    ));
    shell(&format!("ip link set far-{name} up"));
}

/// Makes two veths, in a namespace that only this thread and those that it starts are in.
fn make_interfaces() {
    leave_the_machines_network();
    // The interfaces stay silent, so that only the programs send on them.
    std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1").unwrap();
    make_cable("in", INPUT);
    make_cable("out", OUTPUT);
}

/// A packet socket on a cable's far end. It receives frames of this Ethertype.
fn far_end(id: InterfaceIndex, ethertype: u16) -> socket2::Socket {
    let socket = socket2::Socket::new(socket2::Domain::PACKET, socket2::Type::RAW, None).unwrap();
    let mut storage = socket2::SockAddrStorage::zeroed();
    // SAFETY: the storage has room for any address, and is given with this one's family and size.
    let address = unsafe {
        let link = storage.view_as::<libc::sockaddr_ll>();
        (link.sll_family, link.sll_ifindex) = (libc::AF_PACKET as u16, id.0 as i32 + 10);
        link.sll_protocol = ethertype.to_be();
        socket2::SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32)
    };
    socket.bind(&address).unwrap();
    socket
}

fn start(
    flow_capacity: u32,
    pin_dir: &Path,
    setups: [(InterfaceIndex, InterfaceSetup); 2],
) -> DataPlane {
    let restart_grace = Duration::from_secs(3600);
    let options = Options { flow_capacity, restart_grace, ..Options::new(pin_dir) };
    let Started { plane, failures } =
        Starting::open(&options).unwrap().start(setups.into()).unwrap();
    assert!(failures.is_empty(), "{failures:?}");
    plane
}

fn data_plane(capacity: u32) -> DataPlane {
    make_interfaces();
    start(capacity, Path::new("/proc/no-pins"), [INPUT, OUTPUT].map(|id| (id, setup(id))))
}

fn with_flows() -> DataPlane {
    let mut plane = data_plane(64);
    let long_after = Instant::now() + Duration::from_secs(2);
    for (now, ipv6) in
        [Instant::now(), long_after].into_iter().flat_map(|now| [(now, false), (now, true)])
    {
        for (kind, forwarding) in [
            (FORWARDED, forwarding(INPUT, &[OUTPUT], None)),
            (PRUNED, forwarding(INPUT, &[], None)),
            (REFUSED, forwarding(INPUT, &[], Some(Refusal::Boundary))),
            (ELSEWHERE, forwarding(OUTPUT, &[INPUT], None)),
        ] {
            plane.set_flow(now, sg(ipv6, kind), Some(forwarding)).unwrap();
        }
    }
    plane
}

/// Gives the verdict and the frame as the program left it.
fn run(plane: &mut DataPlane, xdp: bool, frame: &[u8]) -> (u32, Vec<u8>) {
    // `data_end` and `ingress_ifindex` of `xdp_md`, and both indexes of `__sk_buff`.
    let context: &[u32] = if xdp {
        &[0, frame.len() as u32, 0, INPUT.0, 0, 0]
    } else {
        &[0, 0, 0, 0, 0, 0, 0, 0, 0, INPUT.0, INPUT.0]
    };
    let (mut after, attacher) = (vec![0; 16_384], plane.requests.attacher());
    let mut attacher = attacher.lock().unwrap();
    let ebpf = attacher.ebpf();
    let options = TestRunOptions {
        data_in: Some(frame),
        data_out: Some(&mut after),
        ctx_in: Some(bytemuck::cast_slice(context)),
        ..TestRunOptions::new()
    };
    let result = match xdp {
        true => object::xdp(ebpf, "hpim_xdp").unwrap().test_run(options),
        false => object::classifier(ebpf, "hpim_eth_in").unwrap().test_run(options),
    };
    let result = result.unwrap();
    after.truncate(result.data_size_out as usize);
    (result.return_value, after)
}

fn udp_frame(SourceGroup { source, group }: SourceGroup, ttl: u8, payload: usize) -> Vec<u8> {
    let builder = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], group_mac(group));
    let builder = match (SocketAddr::new(source, 0), SocketAddr::new(group, 0)) {
        (SocketAddr::V4(source), SocketAddr::V4(group)) => {
            builder.ipv4(source.ip().octets(), group.ip().octets(), ttl)
        }
        (SocketAddr::V6(source), SocketAddr::V6(group)) => {
            builder.ipv6(source.ip().octets(), group.ip().octets(), ttl)
        }
        _ => unreachable!(),
    };
    let mut frame = Vec::new();
    builder.udp(9, 9).write(&mut frame, &vec![7; payload]).unwrap();
    frame
}

fn group_mac(group: IpAddr) -> [u8; 6] {
    match group {
        IpAddr::V4(group) => {
            [1, 0, 0x5e, group.octets()[1] & 0x7f, group.octets()[2], group.octets()[3]]
        }
        IpAddr::V6(group) => [&[0x33, 0x33], &group.octets()[12..]].concat().try_into().unwrap(),
    }
}

fn mend_checksum(frame: &mut [u8]) {
    if let Some(header) =
        Ipv4HeaderSlice::from_slice(&frame[14..]).ok().filter(|_| frame[12..14] == [8, 0])
    {
        let length = header.slice().len();
        frame[24..26].fill(0);
        let sum = etherparse::checksum::Sum16BitWords::new()
            .add_slice(&frame[14..14 + length])
            .ones_complement();
        frame[24..26].copy_from_slice(&sum.to_ne_bytes());
    }
}

/// The frames and bytes that have left by the output.
fn sent() -> [usize; 2] {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap();
    let row = table.lines().find_map(|line| line.trim().strip_prefix("out:")).unwrap();
    [9, 8].map(|column| row.split_whitespace().nth(column).unwrap().parse().unwrap())
}

impl DataPlane {
    /// Adds, changes or removes interfaces, and blocks until then. Gives those that could not be set up.
    fn change_interfaces(
        &mut self,
        changes: &[(InterfaceIndex, Option<InterfaceSetup>)],
    ) -> Vec<(InterfaceIndex, anyhow::Error)> {
        changes.iter().for_each(|(id, setup)| self.request_interface(*id, setup.clone()));
        let failure = |outcome| match outcome {
            Outcome::Interface(id, Err(error)) => Some((id, error)),
            _ => None,
        };
        self.finish_requests().into_iter().filter_map(failure).collect()
    }
}

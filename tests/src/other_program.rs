//! An XDP program that is not hpim's, and passes every frame on.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::errno::Errno;

use crate::Namespace;

const PROG_LOAD: u32 = 5;
const LINK_CREATE: u32 = 28;
const PROGRAM_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
/// `r0 = XDP_PASS`, and `exit`.
static INSTRUCTIONS: [[u8; 8]; 2] = [[0xb7, 0, 0, 0, 2, 0, 0, 0], [0x95, 0, 0, 0, 0, 0, 0, 0]];

/// It stays attached until the result is dropped.
#[track_caller]
pub fn attach(namespace: &Namespace, interface: &str) -> OwnedFd {
    let [code, licence] = [INSTRUCTIONS.as_ptr() as u64, c"MIT".as_ptr() as u64];
    let halves = |address: u64| [address as u32, (address >> 32) as u32];
    let program =
        bpf(PROG_LOAD, [[PROGRAM_TYPE_XDP, 2], halves(code), halves(licence)].as_flattened());
    let link = [program.as_raw_fd() as u32, namespace.index(interface), ATTACH_TYPE_XDP, 0];
    namespace.enter(|| bpf(LINK_CREATE, &link))
}

fn bpf(command: u32, attributes: &[u32]) -> OwnedFd {
    // SAFETY: the kernel reads only these attributes, and the static data that they point at.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes))
    };
    let descriptor =
        Errno::result(result).unwrap_or_else(|error| panic!("bpf command {command}: {error}"));
    // SAFETY: both commands give a new descriptor, which nothing else owns.
    unsafe { OwnedFd::from_raw_fd(descriptor as i32) }
}

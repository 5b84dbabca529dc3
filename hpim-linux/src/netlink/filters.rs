//! The eBPF filters on a link's `clsact` qdisc, read when asked.

use std::io;

use super::raw::{self, attribute, u32_of};
use crate::InterfaceIndex;

/// `struct tcmsg`, with the offset of its handle.
const HEADER_LEN: usize = 20;
const HANDLE: usize = 8;
const CLSACT_INGRESS: u32 = 0xffff_fff2;
const TCA_BPF_ID: u16 = 11;

/// The ids of the programs in the ingress filters that have this handle.
pub fn ingress_filter_programs(interface: InterfaceIndex, handle: u32) -> io::Result<Vec<u32>> {
    let header = [0, interface.0, 0, CLSACT_INGRESS, 0].map(u32::to_ne_bytes).concat();
    let program = |message: &Vec<u8>| {
        let is_wanted = u32_of(message.get(HANDLE..)?)? == handle
            && attribute(message, HEADER_LEN, libc::TCA_KIND)? == b"bpf\0";
        let options = attribute(message, HEADER_LEN, libc::TCA_OPTIONS).filter(|_| is_wanted)?;
        u32_of(attribute(options, 0, TCA_BPF_ID)?)
    };
    let filters = raw::dump(libc::RTM_GETTFILTER, &header)?;
    Ok(filters.iter().filter_map(program).collect())
}

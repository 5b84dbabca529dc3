//! A statement's bytes, which are the same alone and in a bundle.

use bytes::{Buf, BufMut};

use super::Statement;
use crate::base::fields::{get_address, put_address};
use crate::base::{Address, Rejection, Rpc, Sg, Sn};

const IAM_UPSTREAM: u8 = 2;
const IAM_NO_LONGER_UPSTREAM: u8 = 3;
const INTEREST: u8 = 4;
const NO_INTEREST: u8 = 5;

/// A statement with its tree and its SN. It means what a message of its own would.
pub type BundleEntry<A> = (Sg<A>, Sn, Statement);

/// Gives the message's type.
pub(super) fn put_statement<A: Address>(
    bytes: &mut Vec<u8>,
    (sg, sn, statement): BundleEntry<A>,
) -> u8 {
    put_sg(bytes, sg);
    bytes.put_u32(sn.0);
    match statement {
        Statement::IamUpstream(rpc) => {
            put_rpc(bytes, rpc);
            IAM_UPSTREAM
        }
        Statement::IamNoLongerUpstream => IAM_NO_LONGER_UPSTREAM,
        Statement::Interest => INTEREST,
        Statement::NoInterest => NO_INTEREST,
    }
}

pub(super) fn get_statement<A: Address>(
    kind: u8,
    bytes: &mut &[u8],
) -> Result<BundleEntry<A>, Rejection> {
    let (sg, sn) = (get_sg(bytes)?, Sn(bytes.try_get_u32()?));
    let statement = match kind {
        IAM_UPSTREAM => Statement::IamUpstream(get_rpc(bytes)?),
        IAM_NO_LONGER_UPSTREAM => Statement::IamNoLongerUpstream,
        INTEREST => Statement::Interest,
        NO_INTEREST => Statement::NoInterest,
        _ => return Err(Rejection::MalformedMessage),
    };
    Ok((sg, sn, statement))
}

pub(super) fn put_sg<A: Address>(bytes: &mut Vec<u8>, sg: Sg<A>) {
    put_address(bytes, sg.source);
    put_address(bytes, sg.group);
}

pub(super) fn get_sg<A: Address>(bytes: &mut &[u8]) -> Result<Sg<A>, Rejection> {
    Ok(Sg { source: get_address(bytes)?, group: get_address(bytes)? })
}

pub(super) fn put_rpc(bytes: &mut Vec<u8>, rpc: Rpc) {
    bytes.put_u32(rpc.preference.0);
    bytes.put_u32(rpc.metric.0);
}

pub(super) fn get_rpc(bytes: &mut &[u8]) -> Result<Rpc, Rejection> {
    Ok(Rpc::new(bytes.try_get_u32()?, bytes.try_get_u32()?))
}

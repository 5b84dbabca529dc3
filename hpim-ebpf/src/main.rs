//! The forwarding plane.
//!
//! XDP takes a packet only when it can finish the job, and passes any other up untouched and
//! uncounted. TC can finish every job, and so holds all the rules.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod account;
mod flow;
mod frame;
mod limit;
mod maps;
mod messages;
mod packet;
mod protect;
mod shared;
mod signs_of_life;
mod strays;
mod tc;
mod vxlan;
mod watch;
mod xdp;

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

/// With `frags`, drivers take it at any MTU.
#[xdp(frags)]
#[inline(always)]
fn hpim_xdp(ctx: XdpContext) -> u32 {
    xdp::ingress(&ctx)
}

#[xdp(map = "devmap")]
fn hpim_xdp_copy(ctx: XdpContext) -> u32 {
    xdp::copy::finish(&ctx)
}

#[xdp]
fn hpim_xdp_relay(ctx: XdpContext) -> u32 {
    xdp::relay::pass_on(&ctx).unwrap_or(XDP_DROP)
}

#[xdp(map = "cpumap")]
fn hpim_xdp_share(ctx: XdpContext) -> u32 {
    xdp::relay::serve(&ctx).unwrap_or(XDP_DROP)
}

#[classifier]
fn hpim_eth_in(ctx: TcContext) -> i32 {
    tc::ingress(&tc::Skb::<true>(ctx))
}

#[classifier]
fn hpim_eth_out(ctx: TcContext) -> i32 {
    tc::egress(&tc::Skb::<true>(ctx), false)
}

#[classifier]
fn hpim_ip_in(ctx: TcContext) -> i32 {
    tc::ingress(&tc::Skb::<false>(ctx))
}

#[classifier]
fn hpim_ip_out(ctx: TcContext) -> i32 {
    tc::egress(&tc::Skb::<false>(ctx), false)
}

#[classifier]
fn hpim_vxlan_in(ctx: TcContext) -> i32 {
    tc::overlay::ingress(&tc::Skb::<true>(ctx))
}

#[classifier]
fn hpim_vxlan_out(ctx: TcContext) -> i32 {
    tc::egress(&tc::Skb::<true>(ctx), true)
}

/// A name that begins with `hpim_` would pass for a router on that device.
#[classifier]
fn peers_eth_in(ctx: TcContext) -> i32 {
    tc::overlay::underlay(&tc::Skb::<true>(ctx))
}

#[classifier]
fn peers_ip_in(ctx: TcContext) -> i32 {
    tc::overlay::underlay(&tc::Skb::<false>(ctx))
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program that could get here.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

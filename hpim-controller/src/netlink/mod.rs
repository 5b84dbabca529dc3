//! Links, addresses and routes, followed as they change.
//!
//! Each of the two monitors has a thread, so that reading a large table delays nothing else.

mod filters;
mod link;
mod link_monitor;
mod next_hops;
mod qdiscs;
mod raw;
mod route_monitor;
mod route_table;
mod xdp_features;

use anyhow::{Context, Result};
pub use filters::ingress_filter_programs;
pub use link::{Framing, Link, LinkAddress, LinkKind, Links};
pub use qdiscs::qdiscs;
pub use route_table::{RouteChange, RouteTable, Routes};
use rtnetlink::packet_core::NetlinkMessage;
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::sys::AsyncSocket;
use rtnetlink::{Handle, MulticastGroup};
use tokio::sync::{mpsc, watch};

const RECEIVE_BUFFER: usize = 8 << 20;

pub enum Update {
    Links(Links),
    Routes(Vec<RouteChange>),
    NextHops(next_hops::NextHops),
    /// The whole table, read afresh.
    Table(Box<RouteTable>),
    Failed(anyhow::Error),
}

type Updates = mpsc::Sender<Update>;

/// Starts the monitors. `table` names the routing table to follow.
pub fn follow(table: watch::Receiver<u32>) -> Result<mpsc::Receiver<Update>> {
    let (sender, receiver) = mpsc::channel(64);
    spawn("links", sender.clone(), link_monitor::run)?;
    spawn("routes", sender, |updates| route_monitor::run(updates, table))?;
    Ok(receiver)
}

fn spawn<F: Future<Output = Result<()>>>(
    name: &'static str,
    updates: Updates,
    monitor: impl FnOnce(Updates) -> F + Send + 'static,
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::Builder::new().name(name.into()).spawn(move || {
        if let Err(error) = runtime.block_on(monitor(updates.clone())) {
            _ = updates
                .blocking_send(Update::Failed(error.context(format!("cannot follow the {name}"))));
        }
    })?;
    Ok(())
}

/// A handle for requests, which have a socket of their own so that a dump overruns no notification.
fn requests() -> Result<Handle> {
    let (connection, handle, _) = rtnetlink::new_connection().context("cannot open rtnetlink")?;
    tokio::spawn(connection);
    Ok(handle)
}

fn notifications(
    groups: &[MulticastGroup],
) -> Result<impl futures_util::Stream<Item = NetlinkMessage<RouteNetlinkMessage>> + Unpin + use<>> {
    use futures_util::StreamExt;
    let (mut connection, _, messages) = rtnetlink::new_multicast_connection(groups)?;
    crate::sockets::enlarge_receive_buffer(connection.socket_mut().socket_mut(), RECEIVE_BUFFER);
    tokio::spawn(connection);
    Ok(messages.map(|(message, _)| message))
}

async fn publish(updates: &Updates, update: Update) -> Result<()> {
    updates.send(update).await.ok().context("the router has stopped")
}

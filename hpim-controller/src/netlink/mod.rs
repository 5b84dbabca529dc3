//! Links, addresses and routes, followed as they change.
//!
//! Each of the two monitors has a thread, so that reading a large table delays nothing else.

mod allmulticast;
mod carrier;
mod coverage;
mod drops;
mod filters;
mod link;
mod link_message;
mod link_monitor;
mod next_hops;
mod qdiscs;
mod raw;
mod route_message;
mod route_monitor;
mod route_reading;
mod route_table;
#[cfg(test)]
mod tests;
mod xdp_features;

pub use allmulticast::set_allmulticast;
use anyhow::{Context, Result};
pub use drops::transmit_drops;
pub use filters::ingress_filter_programs;
pub use link::{Framing, Link, LinkAddress, LinkKind, Links};
pub use qdiscs::qdiscs;
pub use route_table::{RouteChange, RouteTable, Routes};
use tokio::sync::{mpsc, watch};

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

async fn publish(updates: &Updates, update: Update) -> Result<()> {
    updates.send(update).await.ok().context("the router has stopped")
}

/// Without a deadline, it sleeps for ever.
async fn sleep_until(deadline: Option<std::time::Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

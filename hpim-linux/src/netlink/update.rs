//! What the monitors send to the loop.

use anyhow::{Context, Result};
use tokio::sync::mpsc;

use super::device::Devices;
use super::next_hops::NextHops;
use super::route_index::RouteIndex;
use super::route_table::{RouteChange, RouteTable};

pub enum Update {
    Devices(Devices),
    Routes(Vec<RouteChange>),
    NextHops(NextHops),
    /// The whole table, read afresh.
    Table(Box<RouteTable>, RouteIndex),
    Failed(anyhow::Error),
}

pub type Updates = mpsc::Sender<Update>;

pub async fn publish(updates: &Updates, update: Update) -> Result<()> {
    updates.send(update).await.ok().context("the router has stopped")
}

/// Without a deadline, it sleeps for ever.
pub async fn sleep_until(deadline: Option<std::time::Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

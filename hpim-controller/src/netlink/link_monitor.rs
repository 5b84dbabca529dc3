//! Keeps a picture of all links and their addresses, and publishes it when it changes.

use anyhow::{Context, Result};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use hpim_proto::InterfaceId;
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::{Handle, MulticastGroup};
use tracing::warn;

use super::xdp_features::Netdev;
use super::{Link, Links, Update, Updates, notifications, publish, requests};

pub async fn run(updates: Updates) -> Result<()> {
    let groups = [MulticastGroup::Link, MulticastGroup::Ipv4Ifaddr, MulticastGroup::Ipv6Ifaddr];
    let (handle, mut netdev) = (requests()?, Netdev::open()?);
    let mut messages = notifications(&groups)?;
    let mut links = read_all(&handle).await?;
    let mut published = None;
    loop {
        let features = netdev.features()?;
        links.iter_mut().for_each(|(id, link)| link.xdp_features = features.get(id).copied());
        if published.as_ref() != Some(&links) {
            published = Some(links.clone());
            publish(&updates, Update::Links(links.clone())).await?;
        }
        let mut next = tokio::select! {
            message = messages.next() => Some(message.context("rtnetlink has closed")?),
            rung = netdev.changes.ring() => rung.map(|_| None)?,
        };
        while let Some(message) = next {
            if let NetlinkPayload::Overrun(_) = message.payload {
                warn!("link notifications were lost; reading all links again");
                // What is still queued is older than the dump will be.
                messages = notifications(&groups)?;
                links = read_all(&handle).await?;
            }
            // A flap must be seen even if the link is back in the same batch.
            if let NetlinkPayload::InnerMessage(change) = message.payload
                && apply(&mut links, change)
            {
                break;
            }
            next = messages.next().now_or_never().flatten();
        }
    }
}

async fn read_all(handle: &Handle) -> Result<Links> {
    let mut links = Links::new();
    let mut devices = handle.link().get().execute();
    while let Some(device) = devices.try_next().await? {
        apply(&mut links, RouteNetlinkMessage::NewLink(device));
    }
    let mut addresses = handle.address().get().execute();
    while let Some(address) = addresses.try_next().await? {
        apply(&mut links, RouteNetlinkMessage::NewAddress(address));
    }
    Ok(links)
}

/// Returns whether a link has stopped running.
fn apply(links: &mut Links, change: RouteNetlinkMessage) -> bool {
    use RouteNetlinkMessage::{DelAddress, DelLink, NewAddress, NewLink};
    match &change {
        // A bridge reports on its ports in the same group.
        NewLink(message) | DelLink(message)
            if message.header.interface_family != AddressFamily::Unspec => {}
        NewLink(message) => {
            let (id, mut link) = (InterfaceId(message.header.index), Link::parse(message));
            let old = links.remove(&id);
            let stopped = old.as_ref().is_some_and(|old| old.running) && !link.running;
            link.addresses = old.map(|old| old.addresses).unwrap_or_default();
            links.insert(id, link);
            return stopped;
        }
        DelLink(message) => return links.remove(&InterfaceId(message.header.index)).is_some(),
        NewAddress(message) | DelAddress(message) => {
            if let Some(link) = links.get_mut(&InterfaceId(message.header.index)) {
                link.apply_address(message, matches!(change, NewAddress(_)));
            }
        }
        _ => {}
    }
    false
}

//! Follows one routing table.
//!
//! Linux drops routes without notice when their link, address or nexthop object goes. After any
//! such event, and after lost notifications, the table is read again while the old copy serves on.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use rtnetlink::packet_route::link::LinkFlags;
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use tokio::sync::watch;
use tracing::{debug, warn};

use super::link_requests::LinkRequests;
use super::next_hops::{NextHops, Objects, RTM_DELNEXTHOP, RTM_NEWNEXTHOP, RTNLGRP_NEXTHOP};
use super::raw::{self, Message, Notifications, Received, Requests};
use super::route_reading::Reading;
use super::route_table::RouteChange;
use super::update::{Update, Updates, publish, sleep_until};
use super::{link_message, route_message};
use crate::InterfaceIndex;

/// On one socket, so that their order is known.
const GROUPS: [u32; 5] = [
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    RTNLGRP_NEXTHOP,
];
const CHANGES_PER_UPDATE: usize = 512;
/// How long a table that could not be proven whole serves before it is read again.
const DOUBT_PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Monitor {
    /// The table of which the router has a copy.
    served: Option<u32>,
    reading: Option<Reading>,
    /// The table must be read again.
    stale: bool,
    next_reading: Option<Instant>,
    /// A dead next hop comes back to life without notice, or takes its route along when its link goes.
    has_dead_hops: bool,
    /// Something that can do so has happened since the last reading began.
    dead_hops_touched: bool,
    link_flags: HashMap<InterfaceIndex, LinkFlags>,
    objects: Objects,
    /// Just dumped. They take over once the notifications have caught up.
    new_objects: Option<Objects>,
    objects_changed: bool,
    published_objects: NextHops,
    changes: Vec<RouteChange>,
}

pub async fn run(updates: Updates, mut table: watch::Receiver<u32>) -> Result<()> {
    let mut notifications = Notifications::open(NETLINK_ROUTE, &GROUPS)?;
    let (requests, mut dumps) = (LinkRequests::open()?, Requests::open(NETLINK_ROUTE)?);
    let mut monitor = Monitor::default();
    loop {
        monitor.catch_up(&mut notifications, &updates).await?;
        let wanted = *table.borrow_and_update();
        if let Some(reading) = monitor.reading.as_mut().filter(|reading| reading.id == wanted) {
            if reading.step(&requests).await? {
                monitor.finish_reading(&updates).await?;
            }
        } else if monitor.must_read(wanted) {
            (monitor.stale, monitor.dead_hops_touched, monitor.next_reading) = (false, false, None);
            requests.wait_for_kernel().await?;
            monitor.new_objects = Some(Objects::read(&mut dumps)?);
            monitor.reading = Some(Reading::new(wanted));
        } else {
            tokio::select! {
                arrival = notifications.arrival() => arrival?,
                changed = table.changed() => changed?,
                () = sleep_until(monitor.next_reading) => monitor.stale = true,
            }
        }
    }
}

impl Monitor {
    fn must_read(&self, wanted: u32) -> bool {
        let other_table = self.served != Some(wanted) || self.reading.is_some();
        other_table || self.stale || (self.has_dead_hops && self.dead_hops_touched)
    }

    /// Takes in and passes on all notifications that have come.
    async fn catch_up(&mut self, source: &mut Notifications, updates: &Updates) -> Result<()> {
        loop {
            match source.receive()? {
                Received::Datagram(datagram) => {
                    raw::messages(datagram).for_each(|m| self.handle(m))
                }
                Received::Overrun => {
                    warn!("route notifications were lost; reading the table again");
                    (self.stale, self.reading, self.new_objects) = (true, None, None);
                    self.link_flags.clear();
                }
                Received::Nothing => break,
            }
            if self.changes.len() >= CHANGES_PER_UPDATE {
                self.publish_changes(updates).await?;
            }
        }
        if let Some(objects) = self.new_objects.take() {
            (self.objects, self.objects_changed) = (objects, true);
        }
        self.publish_changes(updates).await
    }

    fn handle(&mut self, message: Message<'_>) {
        let mut family = None;
        match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                family = route_message::family(message);
                self.handle_route(message);
            }
            libc::RTM_NEWLINK | libc::RTM_DELLINK => self.handle_link(message),
            libc::RTM_NEWADDR => self.dead_hops_touched = true,
            libc::RTM_DELADDR => self.stale = true,
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {
                self.objects.apply(message.kind, message.payload);
                if let Some(objects) = &mut self.new_objects {
                    objects.apply(message.kind, message.payload);
                }
                self.objects_changed = true;
                self.stale |= message.kind == RTM_DELNEXTHOP;
            }
            _ => {}
        }
        if let Some(reading) = &mut self.reading {
            reading.disturb(family);
        }
    }

    fn handle_route(&mut self, message: Message<'_>) {
        let Some(route) = route_message::parse(message).filter(|route| !route.ignored) else {
            return;
        };
        if let Some(reading) = self.reading.as_mut().filter(|reading| reading.id == route.table) {
            reading.apply(&route);
        }
        if self.served == Some(route.table) {
            self.has_dead_hops |= route.has_dead_hops;
            self.changes.push(route.change);
        }
    }

    fn handle_link(&mut self, message: Message<'_>) {
        let Some((id, mut now)) = link_message::header(message.payload) else { return };
        let before = self.link_flags.remove(&id).unwrap_or(LinkFlags::all());
        if message.kind == libc::RTM_DELLINK {
            now = LinkFlags::empty();
        } else {
            self.link_flags.insert(id, now);
        }
        let lost = before.difference(now);
        // Nexthop objects go with the carrier.
        let has_objects = !self.objects.is_empty() || self.new_objects.is_some();
        self.stale |= lost.contains(LinkFlags::Up)
            || (has_objects && lost.intersects(LinkFlags::LowerUp | LinkFlags::Running));
        self.dead_hops_touched |= now != before;
    }

    /// New objects go before the routes and deleted ones after, so that no route names a missing one.
    async fn publish_changes(&mut self, updates: &Updates) -> Result<()> {
        let objects = std::mem::take(&mut self.objects_changed).then(|| self.objects.resolve());
        if !self.changes.is_empty() {
            if let Some(objects) = &objects {
                let mut both = self.published_objects.clone();
                both.extend(objects.clone());
                self.publish_objects(both, updates).await?;
            }
            publish(updates, Update::Routes(std::mem::take(&mut self.changes))).await?;
        }
        match objects {
            Some(objects) => self.publish_objects(objects, updates).await,
            None => Ok(()),
        }
    }

    async fn publish_objects(&mut self, objects: NextHops, updates: &Updates) -> Result<()> {
        if objects != self.published_objects {
            self.published_objects = objects.clone();
            publish(updates, Update::NextHops(objects)).await?;
        }
        Ok(())
    }

    async fn finish_reading(&mut self, updates: &Updates) -> Result<()> {
        let Some(mut reading) = self.reading.take() else { return Ok(()) };
        if reading.in_doubt {
            debug!("some routes changed in every dump; the table will be read again");
            self.next_reading = Some(Instant::now() + DOUBT_PAUSE);
        }
        (self.served, self.has_dead_hops) = (Some(reading.id), reading.has_dead_hops);
        reading.table.next_hops = self.published_objects.clone();
        let (table, index) = reading.finish();
        publish(updates, Update::Table(table, index)).await
    }
}

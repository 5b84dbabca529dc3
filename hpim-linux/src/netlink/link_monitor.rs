//! Keeps a copy of all links and their addresses, and publishes it when it changes.
//!
//! A notification carries the whole state of a link or an address, so it is safe to apply after a
//! dump that already had it. But a dump may skip entries when others come or go. What it lacks is
//! therefore dropped only if nothing of the kind was announced meanwhile; if not, it is read again.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, Instant};

use anyhow::Result;
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use tracing::warn;

use super::bond::Acceptance;
use super::carrier::Carriers;
use super::details::{Details, News};
use super::device::{Device, DeviceAddress, Devices};
use super::link_message;
use super::link_requests::LinkRequests;
use super::raw::{self, Notifications, Received, Requests};
use super::update::{Update, Updates, publish, sleep_until};
use crate::InterfaceIndex;

const GROUPS: [u32; 3] = [libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR];
/// After so many disturbed readings, all that they found is published, and the next comes later.
const READINGS_IN_A_ROW: usize = 8;
const READING_PAUSE: Duration = Duration::from_millis(200);

enum Event {
    /// With the number of times that it has lost its carrier, and what it accepts if it is a bond.
    Device(InterfaceIndex, Box<Device>, u32, Option<Acceptance>),
    DeviceGone(InterfaceIndex),
    Address(InterfaceIndex, DeviceAddress),
    AddressGone(InterfaceIndex, DeviceAddress),
    Overrun,
}

impl Event {
    fn parse(kind: u16, payload: &[u8]) -> Option<Self> {
        let address = || link_message::address(payload);
        match kind {
            libc::RTM_NEWLINK => {
                let (id, link) = link_message::link(payload)?;
                let losses = link_message::carrier_losses(payload).unwrap_or(0);
                Some(Self::Device(id, link.into(), losses, link_message::bond_acceptance(payload)))
            }
            libc::RTM_DELLINK => Some(Self::DeviceGone(link_message::header(payload)?.0)),
            libc::RTM_NEWADDR => address().map(|(id, address)| Self::Address(id, address)),
            libc::RTM_DELADDR => address().map(|(id, address)| Self::AddressGone(id, address)),
            _ => None,
        }
    }
}

struct Monitor {
    updates: Updates,
    requests: LinkRequests,
    dumps: Requests,
    notifications: Notifications,
    details: Details,
    /// What is yet to be asked for.
    news: News,
    carriers: Carriers,
    links: Devices,
    bonds: BTreeMap<InterfaceIndex, Acceptance>,
    published: Option<Devices>,
    /// Devices that have stopped since the last update. The loop is told so even if they are back.
    stopped: BTreeSet<InterfaceIndex>,
    /// Devices that have gone. The loop is told so even if a new device has taken the index.
    gone: BTreeSet<InterfaceIndex>,
    must_read_links: bool,
    must_read_addresses: BTreeSet<InterfaceIndex>,
}

pub async fn run(updates: Updates) -> Result<()> {
    let mut monitor = Monitor {
        updates,
        requests: LinkRequests::open()?,
        dumps: Requests::open(NETLINK_ROUTE)?,
        notifications: Notifications::open(NETLINK_ROUTE, &GROUPS)?,
        details: Details::open()?,
        news: News::default(),
        carriers: Carriers::default(),
        links: Devices::new(),
        bonds: BTreeMap::new(),
        published: None,
        stopped: BTreeSet::new(),
        gone: BTreeSet::new(),
        must_read_links: true,
        must_read_addresses: BTreeSet::new(),
    };
    loop {
        if monitor.note_lost_transmission() {
            monitor.publish().await?;
        }
        monitor.receive()?.into_iter().for_each(|event| monitor.apply(event));
        for _ in 0..READINGS_IN_A_ROW {
            if monitor.must_read() {
                monitor.read().await?;
            }
        }
        monitor.ask_for_details().await?;
        monitor.publish().await?;
        monitor.wait().await?;
    }
}

impl Monitor {
    fn must_read(&self) -> bool {
        self.must_read_links || !self.must_read_addresses.is_empty()
    }

    /// Waits for a reason to look at the links again, and meanwhile asks about carriers.
    async fn wait(&mut self) -> Result<()> {
        let next_reading = self.must_read().then(|| Instant::now() + READING_PAUSE);
        loop {
            for id in self.carriers.due(Instant::now()) {
                // If there is news, it also comes as a notification.
                self.requests.exists(id).await?;
            }
            tokio::select! {
                arrival = self.notifications.arrival() => return Ok(arrival?),
                news = self.details.news() => {
                    self.news = news?;
                    self.must_read_links |= self.news.is_incomplete;
                    return Ok(());
                }
                () = sleep_until(next_reading) => return Ok(()),
                () = sleep_until(self.carriers.deadline()) => {}
                () = self.updates.closed() => anyhow::bail!("the router has stopped"),
            }
        }
    }

    fn receive(&mut self) -> io::Result<Vec<Event>> {
        let mut events = Vec::new();
        loop {
            match self.notifications.receive()? {
                Received::Datagram(datagram) => events.extend(
                    raw::messages(datagram).filter_map(|m| Event::parse(m.kind, m.payload)),
                ),
                Received::Overrun => events.push(Event::Overrun),
                Received::Nothing => return Ok(events),
            }
        }
    }

    fn apply(&mut self, event: Event) {
        match event {
            Event::Device(id, mut link, losses, acceptance) => {
                let lost_carrier = self.carriers.note(Instant::now(), id, &link, losses);
                let old = self.links.remove(&id);
                // A driver may change its settings unannounced while it sets its queues up.
                let queues = |link: &Device| (link.up, link.running, link.mtu, link.xdp_program);
                if old.as_ref().map(queues) != Some(queues(&link)) {
                    self.news.settings.insert(id);
                }
                if let Some(old) = old {
                    if old.running && (lost_carrier || !link.running) {
                        self.stopped.insert(id);
                    }
                    link.inherit(old);
                }
                self.links.insert(id, *link);
                self.bonds.extend(acceptance.map(|acceptance| (id, acceptance)));
            }
            Event::DeviceGone(id) => {
                self.links.remove(&id);
                self.bonds.remove(&id);
                self.carriers.forget(id);
                self.gone.insert(id);
            }
            Event::Address(id, address) => {
                let Some(link) = self.links.get_mut(&id) else { return };
                link.add_address(address);
                // An automatic address is announced only once it is usable, so out of order.
                let link_local = link.addresses.iter().filter(|known| known.is_ipv6_link_local());
                if address.is_ipv6_link_local() && link_local.count() > 1 {
                    self.must_read_addresses.insert(id);
                }
            }
            Event::AddressGone(id, address) => {
                if let Some(link) = self.links.get_mut(&id) {
                    link.remove_address(&address);
                }
            }
            Event::Overrun => {
                warn!("link notifications were lost; reading all links again");
                self.must_read_links = true;
            }
        }
    }

    async fn read(&mut self) -> io::Result<()> {
        self.requests.wait_for_kernel().await?;
        let read_links = std::mem::take(&mut self.must_read_links);
        if read_links {
            self.read_links().await?;
        }
        let mut dumps = BTreeMap::new();
        for id in std::mem::take(&mut self.must_read_addresses) {
            dumps.insert(id, self.ask_for_addresses(id)?);
        }
        self.requests.wait_for_kernel().await?;
        let events = self.receive()?;
        for event in &events {
            match event {
                Event::Address(id, _) | Event::AddressGone(id, _) if dumps.contains_key(id) => {
                    self.must_read_addresses.insert(*id);
                }
                Event::DeviceGone(_) => self.must_read_links |= read_links,
                Event::Overrun => self.must_read_addresses.extend(dumps.keys()),
                _ => {}
            }
        }
        for (id, dumped) in dumps {
            let Some(link) = self.links.get_mut(&id) else { continue };
            let known = std::mem::replace(&mut link.addresses, dumped);
            if self.must_read_addresses.contains(&id) {
                keep_missing(&mut link.addresses, known);
            }
        }
        events.into_iter().for_each(|event| self.apply(event));
        Ok(())
    }

    async fn read_links(&mut self) -> io::Result<()> {
        let mut missing: BTreeSet<_> = self.links.keys().copied().collect();
        for payload in raw::dump_links()? {
            if let Some(event @ Event::Device(id, ..)) = Event::parse(libc::RTM_NEWLINK, &payload) {
                missing.remove(&id);
                self.apply(event);
            }
        }
        for id in missing {
            if self.requests.exists(id).await? {
                self.must_read_links = true;
            } else {
                self.apply(Event::DeviceGone(id));
            }
        }
        self.must_read_addresses.extend(self.links.keys());
        self.news.settings.extend(self.links.keys());
        Ok(())
    }

    /// One link at a time, so that changes on other links disturb nothing.
    fn ask_for_addresses(&mut self, id: InterfaceIndex) -> io::Result<Vec<DeviceAddress>> {
        let mut addresses = Vec::new();
        for family in [libc::AF_INET as u8, libc::AF_INET6 as u8] {
            let request = link_message::address_request(family, id);
            let replies = none_if_gone(self.dumps.ask(libc::RTM_GETADDR, true, &request))?;
            // A kernel without IPv6 answers with the other families.
            let replies = replies.iter().filter(|reply| reply.first() == Some(&family));
            addresses.extend(replies.filter_map(|reply| Some(link_message::address(reply)?.1)));
        }
        Ok(addresses)
    }

    /// The kernel silently skips an output that cannot send XDP frames. Asking it about the device waits
    /// for whoever is changing that, so the notification is believed first. Returns whether it was news.
    fn note_lost_transmission(&mut self) -> bool {
        let mut is_news = false;
        for id in std::mem::take(&mut self.news.cannot_transmit) {
            if let Some(features) =
                self.links.get_mut(&id).and_then(|link| link.xdp_features.as_mut())
            {
                is_news |= std::mem::replace(&mut features.can_transmit, false);
            }
        }
        is_news
    }

    /// The links' notifications must have been received since the news was, or an older one could
    /// undo an answer.
    async fn ask_for_details(&mut self) -> io::Result<()> {
        let news = std::mem::take(&mut self.news);
        for id in news.qdiscs {
            // The notification does not say which default takes the place of a deleted qdisc.
            if let Some(now) = self.requests.state(id).await?
                && let Some(link) = self.links.get_mut(&id)
            {
                link.has_qdisc = now.has_qdisc;
            }
        }
        for id in news.settings {
            if let Some(link) = self.links.get_mut(&id) {
                self.details.fill_in(id, link);
            }
        }
        Ok(())
    }

    /// A copy of the links, in which each bond has had its say on its slaves.
    fn picture(&self) -> Devices {
        let mut links = self.links.clone();
        for (&id, link) in &mut links {
            if let Some(member) = &mut link.bond
                && let Some(acceptance) = self.bonds.get(&member.bond)
            {
                member.is_active = acceptance.accepts(id, *member);
            }
        }
        links
    }

    async fn publish(&mut self) -> Result<()> {
        let (stopped, gone) = (std::mem::take(&mut self.stopped), std::mem::take(&mut self.gone));
        if self.published.is_some() && !(stopped.is_empty() && gone.is_empty()) {
            let mut links = self.picture();
            links.retain(|id, _| !gone.contains(id));
            links.iter_mut().for_each(|(id, link)| link.running &= !stopped.contains(id));
            self.publish_if_new(links).await?;
        }
        self.publish_if_new(self.picture()).await
    }

    async fn publish_if_new(&mut self, links: Devices) -> Result<()> {
        if self.published.as_ref() != Some(&links) {
            self.published = Some(links.clone());
            publish(&self.updates, Update::Devices(links)).await?;
        }
        Ok(())
    }
}

/// Adds the known addresses that a disturbed dump lacks, each after the one that it followed.
fn keep_missing(dumped: &mut Vec<DeviceAddress>, known: Vec<DeviceAddress>) {
    let mut seen = BTreeSet::new();
    // Such a dump may also repeat an address.
    dumped.retain(|address| seen.insert((address.own, address.subnet)));
    let mut previous: Option<DeviceAddress> = None;
    for address in known {
        if !seen.contains(&(address.own, address.subnet)) {
            let after = previous.and_then(|previous| dumped.iter().position(|a| a.is(&previous)));
            dumped.insert(after.map_or(0, |index| index + 1), address);
        }
        previous = Some(address);
    }
}

fn none_if_gone(replies: io::Result<Vec<Vec<u8>>>) -> io::Result<Vec<Vec<u8>>> {
    match replies {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(Vec::new()),
        replies => replies,
    }
}

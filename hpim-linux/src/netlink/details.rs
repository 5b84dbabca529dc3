//! What no message about a link tells, or tells in time: its XDP features, its driver's settings,
//! and a change of its qdisc. The kernel is asked about a device only when there is news of it.

use std::collections::BTreeSet;
use std::io;

use rtnetlink::sys::protocols::{NETLINK_GENERIC, NETLINK_ROUTE};

use super::device::{Device, DeviceKind};
use super::ethtool::{self, Ethtool, Features};
use super::generic::{self, Family};
use super::raw::{self, Message, Notifications, Received, Requests};
use super::{drivers, qdiscs, xdp_features};
use crate::InterfaceIndex;

/// The devices of which something has been announced.
#[derive(Default)]
pub struct News {
    pub settings: BTreeSet<InterfaceIndex>,
    pub qdiscs: BTreeSet<InterfaceIndex>,
    /// Those among `settings` that have said they cannot send XDP frames.
    pub cannot_transmit: BTreeSet<InterfaceIndex>,
    /// Notifications were lost, so any device may have changed.
    pub is_incomplete: bool,
}

impl News {
    fn is_empty(&self) -> bool {
        self.settings.is_empty() && self.qdiscs.is_empty() && !self.is_incomplete
    }
}

pub struct Details {
    requests: Requests,
    netdev: Option<Family>,
    ethtool: Option<Ethtool>,
    settings: Notifications,
    /// This group also announces every filter. On the links' socket, they could crowd those out.
    traffic_control: Notifications,
}

impl Details {
    pub fn open() -> io::Result<Self> {
        let mut requests = Requests::open(NETLINK_GENERIC)?;
        let (netdev, ethtool) = (xdp_features::family(&mut requests), Ethtool::open().ok());
        let families = [netdev, ethtool.as_ref().map(Ethtool::family)];
        let groups: Vec<_> = families.into_iter().filter_map(|family| family?.group).collect();
        let settings = Notifications::open(NETLINK_GENERIC, &groups)?;
        let traffic_control = Notifications::open(NETLINK_ROUTE, &[libc::RTNLGRP_TC])?;
        Ok(Self { requests, netdev, ethtool, settings, traffic_control })
    }

    /// Waits until there is news. None is lost if the wait is given up.
    pub async fn news(&mut self) -> io::Result<News> {
        loop {
            let news = self.take_news()?;
            if !news.is_empty() {
                return Ok(news);
            }
            tokio::select! {
                arrival = self.settings.arrival() => arrival?,
                arrival = self.traffic_control.arrival() => arrival?,
            }
        }
    }

    fn take_news(&mut self) -> io::Result<News> {
        let (mut news, netdev) = (News::default(), self.netdev.map(|family| family.id));
        news.is_incomplete |= drain(&mut self.settings, |message| {
            let is_netdev = Some(message.kind) == netdev;
            let subject = if is_netdev { xdp_features::subject } else { ethtool::subject };
            let fields = message.payload.get(generic::HEADER_LEN..).unwrap_or_default();
            news.settings.extend(subject(fields));
            if is_netdev && xdp_features::in_message(fields).is_some_and(|now| !now.can_transmit) {
                news.cannot_transmit.extend(subject(fields));
            }
        })?;
        news.is_incomplete |= drain(&mut self.traffic_control, |message| {
            news.qdiscs.extend(qdiscs::root_changed(message));
        })?;
        Ok(news)
    }

    /// Asks for the device's settings. What a NIC does not tell is taken to be at its worst.
    pub fn fill_in(&mut self, id: InterfaceIndex, device: &mut Device) {
        if let Some(netdev) = self.netdev
            && let Ok(features) = xdp_features::ask(netdev, &mut self.requests, id)
        {
            device.xdp_features = Some(features);
        }
        let features = self.ethtool.as_mut().and_then(|tool| tool.active_features(id).ok());
        device.features = features.unwrap_or(Features::TAG_STRIPPING);
        if !matches!(device.kind, DeviceKind::Nic { .. }) {
            device.features = device.features.without(Features::TAG_STRIPPING);
            return;
        }
        let stripping = device.features.and(Features::TAG_STRIPPING);
        let tool = self.ethtool.as_mut().filter(|_| !stripping.is_empty());
        let changeable = tool.and_then(|tool| tool.changeable_features(id).ok());
        device.always_strips_tags = changeable.is_some_and(|it| !stripping.without(it).is_empty());
        if device.driver.is_none() {
            device.driver = ethtool::driver(id).ok();
        }
        let is_limited = device.driver.as_deref().is_some_and(drivers::sends_xdp_by_cpu_number);
        let channels = || self.ethtool.as_mut().and_then(|tool| tool.channels(id).ok());
        device.xdp_cpus = is_limited.then(channels).map(|channels| channels.unwrap_or(0));
    }
}

/// Returns whether notifications were lost.
fn drain(socket: &mut Notifications, mut visit: impl FnMut(Message<'_>)) -> io::Result<bool> {
    let mut lost = false;
    loop {
        match socket.receive()? {
            Received::Datagram(datagram) => raw::messages(datagram).for_each(&mut visit),
            Received::Overrun => lost = true,
            Received::Nothing => return Ok(lost),
        }
    }
}

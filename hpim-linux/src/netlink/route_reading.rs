//! One reading of a whole table, a datagram at a time so that notifications go on in between.

use std::collections::BTreeSet;
use std::io;

use ipnetwork::IpNetwork;
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::coverage::{Coverage, Stretch};
use super::link_requests::LinkRequests;
use super::raw::{self, Requests};
use super::route_index::RouteIndex;
use super::route_message::{self, RouteMessage};
use super::route_table::RouteTable;
use crate::IpVersion;

/// Each dump has smaller datagrams than the one before, so that its seams fall elsewhere.
const FIRST_DATAGRAM_SIZE: usize = 32_000;
const DATAGRAM_SIZE_STEP: usize = 1_100;
/// Three or four are enough, unless one prefix fills a datagram or changes without pause.
const MOST_DUMPS: usize = 10;
/// A last datagram with this much room ended with the table, and not because it was full.
const ROOM_FOR_A_ROUTE: usize = 8 << 10;

struct Dump {
    requests: Requests,
    size: usize,
    /// The datagram last read and its length. Only the next tells whether it ended the table.
    held: Option<(Stretch, usize)>,
    stage: Stage,
    disturbed: bool,
}

#[derive(PartialEq, Eq)]
enum Stage {
    Reading,
    Read,
    /// All changes that overlapped the dump have been announced.
    Settled,
}

pub struct Reading {
    pub id: u32,
    pub table: Box<RouteTable>,
    pub has_dead_hops: bool,
    /// Some gap was filled without proof.
    pub in_doubt: bool,
    /// All that were dumped or announced.
    destinations: BTreeSet<IpNetwork>,
    family: IpVersion,
    coverage: Coverage,
    dump: Option<Dump>,
    dumps: usize,
}

impl Reading {
    pub fn new(id: u32) -> Self {
        Self {
            id,
            table: Box::default(),
            has_dead_hops: false,
            in_doubt: false,
            destinations: BTreeSet::new(),
            family: IpVersion::V4,
            coverage: Coverage::new(),
            dump: None,
            dumps: 0,
        }
    }

    /// Notes that the kernel's routes may have changed, in any table: the main and the local one
    /// share a tree. Without a family, both are meant.
    pub fn disturb(&mut self, family: Option<IpVersion>) {
        if let Some(dump) = &mut self.dump {
            dump.disturbed |= family.is_none_or(|family| family == self.family);
        }
    }

    /// Takes in an announced change of this table.
    pub fn apply(&mut self, route: &RouteMessage) {
        self.has_dead_hops |= route.has_dead_hops;
        self.destinations.insert(route.change.destination);
        match (route.change.destination.is_ipv4(), self.family) {
            (true, IpVersion::V4) | (false, IpVersion::V6) => {
                self.coverage.apply(&mut self.table, route.change.clone())
            }
            (true, IpVersion::V6) => self.table.apply(route.change.clone()),
            // Its dump is still to come.
            (false, IpVersion::V4) => {}
        }
    }

    /// Returns whether the table is whole. Before each step, all notifications must be taken in.
    pub async fn step(&mut self, links: &LinkRequests) -> io::Result<bool> {
        if self.coverage.is_complete() {
            if self.family == IpVersion::V6 {
                return Ok(true);
            }
            (self.family, self.coverage) = (IpVersion::V6, Coverage::new());
            (self.dump, self.dumps) = (None, 0);
        }
        let Some(dump) = &mut self.dump else {
            // Linux announces that a link or an address has gone, and only then drops its routes.
            links.wait_for_kernel().await?;
            return self.begin_dump().map(|()| false);
        };
        match dump.stage {
            Stage::Reading => self.read_datagram()?,
            Stage::Read => {
                if let Some((last, _)) = dump.held.take() {
                    self.coverage.cover(&mut self.table, &last);
                }
                links.wait_for_kernel().await?;
                dump.stage = Stage::Settled;
            }
            Stage::Settled if !dump.disturbed => self.coverage.trust_dump(&mut self.table),
            Stage::Settled if self.dumps < MOST_DUMPS => self.dump = None,
            Stage::Settled => {
                self.coverage.fill_gaps(&mut self.table);
                self.in_doubt = true;
            }
        }
        Ok(false)
    }

    pub fn finish(mut self) -> (Box<RouteTable>, RouteIndex) {
        let index = RouteIndex::of(&mut self.table, self.destinations);
        (self.table, index)
    }

    fn begin_dump(&mut self) -> io::Result<()> {
        let size = FIRST_DATAGRAM_SIZE - self.dumps * DATAGRAM_SIZE_STEP;
        let requests = Requests::with_datagrams_of(NETLINK_ROUTE, size)?;
        self.coverage.begin_dump();
        requests.send(libc::RTM_GETROUTE, true, &route_message::request(self.family, self.id))?;
        self.dump =
            Some(Dump { requests, size, held: None, stage: Stage::Reading, disturbed: false });
        self.dumps += 1;
        Ok(())
    }

    fn read_datagram(&mut self) -> io::Result<()> {
        let Some(dump) = &mut self.dump else { return Ok(()) };
        let datagram = dump.requests.receive()?;
        let mut stretch =
            Stretch { routes: Vec::new(), begins_table: dump.held.is_none(), ends_table: false };
        let mut only_the_end = true;
        for message in raw::messages(datagram) {
            match message.outcome() {
                // A table does not exist before its first route.
                Some(Err(error)) if error.raw_os_error() != Some(libc::ENOENT) => {
                    return Err(error);
                }
                Some(_) => (dump.stage, stretch.ends_table) = (Stage::Read, true),
                // A kernel without IPv6 answers with the other families.
                None if route_message::family(message) != Some(self.family) => {}
                None => {
                    only_the_end = false;
                    stretch.routes.extend(route_message::parse(message));
                }
            }
        }
        self.has_dead_hops |= stretch.routes.iter().any(|route| route.has_dead_hops);
        self.destinations.extend(stretch.routes.iter().map(|route| route.change.destination));
        only_the_end &= stretch.ends_table;
        if let Some((mut previous, length)) = dump.held.replace((stretch, datagram.len())) {
            previous.ends_table = only_the_end && length + ROOM_FOR_A_ROUTE <= dump.size;
            self.coverage.cover(&mut self.table, &previous);
        }
        self.coverage.note_read();
        Ok(())
    }
}

//! The lists of `hpim show`.

use std::net::IpAddr;

use hpim_proto::membership::FilterMode;
use hpim_proto::{Address, InterfaceId, Join, Sg};

use super::host::Host;
use super::instance::Instance;
use super::interfaces::{Interface, State};
use super::{Daemon, device_drops};
use crate::control::server::{Cursor, Page};
use crate::control::{
    Answer, BranchRow, DropRow, Filter, FlowRow, GroupRow, InterfaceRow, List, NeighborRow, TreeRow,
};

/// Entries looked at for one page, whether or not the filter keeps them.
const PAGE: usize = 512;

impl Daemon {
    pub(super) fn show(&self, list: List, filter: &Filter, cursor: Option<Cursor>) -> Page {
        let on_interface = |name: &String| filter.has_any_interface([name].into_iter());
        let answer = match list {
            List::Flows => {
                let (flows, next) = self.page_of_trees(filter, cursor);
                let rows = flows.into_iter().filter_map(|sg| self.flow_row(sg));
                let rows = rows
                    .filter(|row| filter.has_any_interface(row.input.iter().chain(&row.outputs)));
                return (Answer::Flows(rows.collect()), next);
            }
            List::Trees => {
                let (trees, next) = self.page_of_trees(filter, cursor);
                let rows = trees.into_iter().filter_map(|sg| {
                    self.v4.tree_row(&self.host, sg).or_else(|| self.v6.tree_row(&self.host, sg))
                });
                let rows = rows.filter(|row| {
                    let outputs = row
                        .interfaces
                        .iter()
                        .filter(|branch| branch.forwarding)
                        .map(|branch| &branch.name);
                    filter.has_any_interface(row.root.iter().chain(outputs))
                });
                return (Answer::Trees(rows.collect()), next);
            }
            List::Groups => return self.page_of_groups(filter, cursor),
            List::Neighbors => {
                let rows =
                    self.v4.neighbor_rows(&self.host).chain(self.v6.neighbor_rows(&self.host));
                Answer::Neighbors(rows.filter(|row| on_interface(&row.interface)).collect())
            }
            List::Interfaces => Answer::Interfaces(
                self.interface_rows().filter(|row| on_interface(&row.name)).collect(),
            ),
            List::Drops => {
                let rows = self.drop_rows().into_iter();
                Answer::Drops(
                    rows.filter(|row| {
                        row.packets > 0 && filter.has_any_interface(row.interface.iter())
                    })
                    .collect(),
                )
            }
            List::Config => {
                match (toml::to_string(&self.config), serde_json::to_value(&self.config)) {
                    (Ok(toml), Ok(json)) => Answer::Config { toml, json },
                    _ => Answer::Error("the configuration cannot be printed".into()),
                }
            }
        };
        (answer, None)
    }

    fn page_of_trees(
        &self,
        filter: &Filter,
        cursor: Option<Cursor>,
    ) -> (Vec<Sg<IpAddr>>, Option<Cursor>) {
        let last = if let Some(Cursor::Tree(sg)) = cursor { Some(sg) } else { None };
        let past_v4 = last.is_some_and(|sg| sg.source.is_ipv6());
        let v4 = self
            .v4
            .router
            .trees_after(last.and_then(Sg::from_ip))
            .take_while(|_| !past_v4)
            .map(Sg::to_ip);
        let v6 = self.v6.router.trees_after(last.and_then(Sg::from_ip)).map(Sg::to_ip);
        let mut page: Vec<_> = v4.chain(v6).take(PAGE).collect();
        let next = page.get(PAGE - 1).copied().map(Cursor::Tree);
        page.retain(|&sg| filter.has_tree(sg));
        (page, next)
    }

    pub(super) fn flow_row(&self, sg: Sg<IpAddr>) -> Option<FlowRow> {
        let flow = self.host.dataplane.flow(sg)?;
        let mut outputs: Vec<_> = flow.outputs.iter().map(|&id| self.host.name(id)).collect();
        outputs.sort_unstable();
        Some(FlowRow {
            source: sg.source,
            group: sg.group,
            input: flow.input.map(|id| self.host.name(id)),
            outputs,
            path: if flow.on_xdp { "xdp" } else { "tc" }.into(),
            packets: flow.counters.packets,
            bytes: flow.counters.bytes,
            rpf_failures: flow.counters.rpf_failures,
            ttl_expired: flow.counters.ttl_expired,
            refused: flow.counters.refused,
            tc_packets: flow.counters.tc_packets,
        })
    }

    /// A page holds groups of one interface.
    fn page_of_groups(&self, filter: &Filter, cursor: Option<Cursor>) -> Page {
        let (from, last) = if let Some(Cursor::Group(id, last)) = cursor {
            (id, last)
        } else {
            (InterfaceId(0), None)
        };
        let mut interfaces = self
            .interfaces
            .range(from..)
            .filter(|(_, i)| filter.has_any_interface([&i.name].into_iter()));
        let Some((&id, Interface { name, .. })) = interfaces.next() else {
            return (Answer::Groups(Vec::new()), None);
        };
        let last = last.filter(|_| id == from);
        let v4 = self
            .v4
            .learned_groups(id, name, last)
            .take_while(|_| !last.is_some_and(|group| group.is_ipv6()));
        let mut rows: Vec<_> =
            v4.chain(self.v6.learned_groups(id, name, last)).take(PAGE).collect();
        let next = match rows.get(PAGE - 1) {
            Some(row) => Some(Cursor::Group(id, Some(row.group))),
            None => {
                rows.extend(self.v4.own_groups(id, name).chain(self.v6.own_groups(id, name)));
                interfaces.next().map(|(&id, _)| Cursor::Group(id, None))
            }
        };
        let wants_source = |row: &GroupRow| {
            let is_single = filter.source.is_some_and(|net| net.network() == net.broadcast());
            let listed = row.sources.iter().any(|&source| filter.has_source(source));
            if row.mode == FilterMode::Include.to_string() {
                listed
            } else {
                !(listed && is_single)
            }
        };
        rows.retain(|row| filter.has_group(row.group) && wants_source(row));
        (Answer::Groups(rows), next)
    }

    pub(super) fn interface_rows(&self) -> impl Iterator<Item = InterfaceRow> {
        let is_missing = |name: &str| {
            let mut links = self.interfaces.keys().filter_map(|id| self.host.links.get(id));
            !links.any(|link| {
                link.name == name || link.alternative_names.iter().any(|other| other == name)
            })
        };
        let missing = self
            .config
            .interfaces()
            .filter(move |i| !i.name.is_pattern() && is_missing(i.name.as_str()));
        let waiting = missing.map(|section| InterfaceRow {
            name: section.name.to_string(),
            state: <&str>::from(State::Waiting).into(),
            state_reason: Some("no such interface yet".into()),
            ..InterfaceRow::default()
        });
        let present =
            self.interfaces.iter().filter_map(|(&id, interface)| self.interface_row(id, interface));
        let mut rows: Vec<_> = present.chain(waiting).collect();
        rows.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        rows.into_iter()
    }

    fn interface_row(&self, id: InterfaceId, interface: &Interface) -> Option<InterfaceRow> {
        let link = self.host.links.get(&id)?;
        let missing = interface.missing_address.map(|address| {
            format!("its address is set to {address}, which this router does not have")
        });
        let state_reason = match &interface.state {
            State::Error(why) => Some(why.as_str()),
            State::Waiting => Some("about to be attached"),
            State::Down => Some(if link.up { "no carrier" } else { "administratively down" }),
            State::Up if missing.is_some() => missing.as_deref(),
            State::Up if link.addresses.is_empty() && interface.addresses.is_empty() => {
                Some("it has no address, so it only forwards")
            }
            State::Up
                if !interface.addresses.iter().any(IpAddr::is_ipv6)
                    && link.addresses.iter().any(|address| address.own.is_ipv6()) =>
            {
                Some("HPIM-DM and MLD for IPv6 await a link-local address")
            }
            State::Up => None,
        };
        let attached = self.host.dataplane.links().setup(id).is_some();
        let mld_querier = self.v6.router.querier(id).map(IpAddr::from);
        Some(InterfaceRow {
            name: interface.name.clone(),
            index: Some(id.0),
            state: <&str>::from(&interface.state).into(),
            state_reason: state_reason.map(Into::into),
            datapath: attached.then(|| if interface.on_xdp { "xdp" } else { "tc" }.into()),
            datapath_reason: interface.choice.reason.clone(),
            xdp_output: interface.choice.output,
            addresses: interface.addresses.clone(),
            querier: self.v4.router.querier(id).map(IpAddr::from).or(mld_querier),
            mld_querier,
        })
    }

    fn drop_rows(&self) -> Vec<DropRow> {
        let row = |id: Option<InterfaceId>,
                   (kind, reason, description): (&str, &str, String),
                   packets| DropRow {
            interface: id.map(|id| self.host.name(id)),
            kind: kind.into(),
            reason: reason.into(),
            packets,
            description,
        };
        let (mut rows, device_drops) = (Vec::new(), device_drops::read(&self.host.links));
        for (&id, interface) in &self.interfaces {
            let counted =
                self.host.dataplane.links().drops(id).filter(|&(.., packets)| packets > 0);
            rows.extend(counted.map(|(name, meaning, packets)| {
                row(Some(id), ("data", name, meaning.into()), packets)
            }));
            let packets =
                device_drops.get(&id).map_or(0, |now| now.saturating_sub(interface.earlier_drops));
            let meaning =
                "the device or its qdisc dropped it on the way out; this counts all its traffic";
            rows.push(row(Some(id), ("device", "device_queue", meaning.into()), packets));
        }
        for (id, trouble, tally) in self.host.journal.tallies() {
            rows.push(row(id, trouble.describe(), tally.count));
        }
        rows
    }
}

impl<A: Address> Instance<A> {
    fn tree_row(&self, host: &Host, sg: Sg<IpAddr>) -> Option<TreeRow> {
        let tree = self.router.tree(host.clock.protocol(), Sg::from_ip(sg)?, &host.routes());
        let branches = tree.branches.iter().map(|branch| BranchRow {
            name: host.name(branch.interface),
            role: branch.role.to_string(),
            assert: branch.assert.map(|assert| assert.to_string()),
            interest: branch.downstream_interested && branch.assert.is_some(),
            forwarding: branch.forwarding,
            member: branch.member,
            best_upstream: branch.best.map(|(address, _)| address.into()),
        });
        Some(TreeRow {
            source: sg.source,
            group: sg.group,
            state: tree.state.to_string(),
            root: tree.root.map(|id| host.name(id)),
            parent: tree.parent.map(Into::into),
            preference: tree.rpc.map(|rpc| rpc.preference.0),
            metric: tree.rpc.map(|rpc| rpc.metric.0),
            originator: tree.originator,
            interested: tree.interested,
            interfaces: branches.collect(),
        })
    }

    fn neighbor_rows(&self, host: &Host) -> impl Iterator<Item = NeighborRow> {
        self.router.neighbors().map(|(id, neighbor)| NeighborRow {
            interface: host.name(id),
            address: neighbor.address.into(),
            state: neighbor.state.to_string(),
            boot_time: neighbor.boot_time.0,
            snapshot_sn: neighbor.snapshot_sn.0,
            checkpoint_sn: neighbor.checkpoint_sn.0,
            my_boot_time: neighbor.my_boot_time.0,
            my_snapshot_sn: neighbor.my_snapshot_sn.0,
            my_sn: neighbor.my_sn.0,
            expires_seconds: (neighbor.expires - host.clock.protocol()).as_secs(),
            age_seconds: self
                .router
                .neighbor_since(id, neighbor.address)
                .map_or(0, |since| (host.clock.protocol() - since).as_secs()),
            extensions: self
                .router
                .extensions(id, neighbor.address)
                .iter()
                .map(|extension| extension.to_string())
                .collect(),
        })
    }

    fn learned_groups(
        &self,
        id: InterfaceId,
        name: &str,
        last: Option<IpAddr>,
    ) -> impl Iterator<Item = GroupRow> {
        self.router.groups_after(id, last.and_then(A::from_ip)).map(move |status| GroupRow {
            interface: name.into(),
            group: status.group.into(),
            mode: status.mode.to_string(),
            sources: status.sources.into_iter().map(Into::into).collect(),
            version: Some(status.version.number(A::FAMILY)),
            origin: "host".into(),
        })
    }

    fn own_groups(&self, id: InterfaceId, name: &str) -> impl Iterator<Item = GroupRow> {
        let row = move |origin: &str, join: Join<A>| GroupRow {
            interface: name.into(),
            group: join.group.into(),
            mode: if join.source.is_some() { FilterMode::Include } else { FilterMode::Exclude }
                .to_string(),
            sources: join.source.into_iter().map(Into::into).collect(),
            version: None,
            origin: origin.into(),
        };
        let configured = self.router.static_groups(id).map(move |join| row("static", join));
        configured.chain(self.router.listeners(id).map(move |join| row("local", join)))
    }
}

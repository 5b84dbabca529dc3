//! Hosts that join groups and answer queries.

use std::time::Duration;

use hpim_proto::membership::{self, Message, Record, RecordKind, Version};
use hpim_proto::wire::Envelope;
use hpim_proto::{Address, Protocol, Transmit};

use super::Network;
use crate::PortId;

impl<A: Address> Network<A> {
    pub fn join(&mut self, host: &str, group: A) {
        self.members.insert((self.topology.port(host).id, group));
        self.report(host, Version::SourceFilters, RecordKind::ToExclude, group, &[]);
    }

    pub fn leave(&mut self, host: &str, group: A) {
        self.members.remove(&(self.topology.port(host).id, group));
        self.report(host, Version::SourceFilters, RecordKind::ToInclude, group, &[]);
    }

    /// Has a host take a group's data without ever saying so, as one behind `static-groups` does.
    pub fn listen_silently(&mut self, host: &str, group: A) {
        self.silent_members.insert((self.topology.port(host).id, group));
    }

    pub fn is_member(&self, host: PortId, group: A) -> bool {
        self.members.contains(&(host, group)) || self.silent_members.contains(&(host, group))
    }

    /// Sends one record, which the host will not repeat when asked.
    pub fn report(
        &mut self,
        host: &str,
        version: Version,
        kind: RecordKind,
        group: A,
        sources: &[A],
    ) {
        let record = Record { kind, group, sources: sources.to_vec() };
        let port = self.topology.port(host);
        self.send_membership(
            port.id,
            port.control_address(),
            &Message::Report(version, vec![record]),
        );
    }

    pub fn send_membership(&mut self, from: PortId, source: A, message: &Message<A>) {
        self.send_membership_after(Duration::ZERO, from, source, message);
    }

    fn send_membership_after(
        &mut self,
        delay: Duration,
        from: PortId,
        source: A,
        message: &Message<A>,
    ) {
        let destination = A::ALL_NODES;
        let payload = membership::encode(message, Envelope { source, destination });
        let (interface, protocol) = (from.interface(), Protocol::Membership);
        self.transmit_after(
            delay,
            from,
            Transmit { interface, protocol, source, destination, payload },
        );
    }

    pub(super) fn answer_query(&mut self, host: PortId, ip: Envelope<A>, payload: &[u8]) {
        let Ok(Some(Message::Query(query))) = membership::decode(payload, ip) else { return };
        let joined = self.members.range((host, A::UNSPECIFIED)..=(host, A::MAX));
        let records: Vec<_> = joined
            .filter(|&&(_, group)| query.group.is_none_or(|asked| asked == group))
            .map(|&(_, group)| Record { kind: RecordKind::IsExclude, group, sources: Vec::new() })
            .collect();
        if !records.is_empty() {
            let source = self.topology[host].control_address();
            let delay = if self.lifelike { query.max_response.as_millis() as u64 } else { 0 };
            let delay = Duration::from_millis(if delay > 0 { self.rng.u64(..delay) } else { 0 });
            self.send_membership_after(
                delay,
                host,
                source,
                &Message::Report(Version::SourceFilters, records),
            );
        }
    }
}

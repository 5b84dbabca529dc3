//! The flows with their rates and history, in the order in which they are shown.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Instant;

use crate::control::FlowRow;

const HISTORY: usize = 80;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::Display, strum::FromRepr)]
pub enum Order {
    #[default]
    #[strum(to_string = "bit/s")]
    Bits,
    #[strum(to_string = "pkt/s")]
    Packets,
    #[strum(to_string = "drops")]
    Drops,
    #[strum(to_string = "source")]
    Source,
    #[strum(to_string = "group")]
    Group,
}

pub struct Flow {
    pub row: FlowRow,
    pub packet_rate: f64,
    pub bit_rate: f64,
    /// Bit rates, the newest first.
    pub history: VecDeque<f32>,
}

#[derive(Default)]
pub struct Model {
    pub flows: Vec<Flow>,
    /// Indexes of the flows that match the search, in order.
    pub shown: Vec<usize>,
    pub selected: usize,
    /// The first line on the screen.
    pub scroll: usize,
    pub order: Order,
    pub reversed: bool,
    pub search: String,
    pub typing: bool,
    pub error: Option<String>,
    /// Each interface that has lost neighbors, and how many.
    pub neighbors_lost: Vec<(String, u64)>,
    taken: Option<Instant>,
}

impl Flow {
    fn key(&self) -> (IpAddr, IpAddr) {
        (self.row.source, self.row.group)
    }

    fn matches(&self, search: &str) -> bool {
        let row = &self.row;
        row.input.iter().chain(&row.outputs).chain([&row.path]).any(|name| name.contains(search))
            || [row.source, row.group].iter().any(|address| address.to_string().contains(search))
    }
}

impl Model {
    pub fn update(&mut self, taken: Instant, rows: Vec<FlowRow>) {
        let seconds =
            self.taken.replace(taken).map(|before| (taken - before).as_secs_f64().max(1e-3));
        // The top line is watched for whichever flow leads. Any other selection follows its flow.
        let followed = self.current().filter(|_| self.selected > 0).map(Flow::key);
        let mut earlier: HashMap<_, _> =
            self.flows.drain(..).map(|flow| (flow.key(), flow)).collect();
        for row in rows {
            let before = earlier.remove(&(row.source, row.group));
            let (packets, bytes) =
                before.as_ref().map_or((0, 0), |flow| (flow.row.packets, flow.row.bytes));
            let rate = |now: u64, before: u64| {
                seconds.map_or(0.0, |seconds| now.saturating_sub(before) as f64 / seconds)
            };
            let (packet_rate, bit_rate) =
                (rate(row.packets, packets), 8.0 * rate(row.bytes, bytes));
            let mut history = before.map(|flow| flow.history).unwrap_or_default();
            history.truncate(HISTORY - 1);
            seconds.iter().for_each(|_| history.push_front(bit_rate as f32));
            self.flows.push(Flow { row, packet_rate, bit_rate, history });
        }
        self.error = None;
        self.arrange();
        let position = self.lines().position(|flow| Some(flow.key()) == followed);
        self.selected = position.unwrap_or(self.selected);
        self.move_by(0);
    }

    pub fn lines(&self) -> impl Iterator<Item = &Flow> {
        self.shown.iter().filter_map(|&index| self.flows.get(index))
    }

    pub fn current(&self) -> Option<&Flow> {
        self.flows.get(*self.shown.get(self.selected)?)
    }

    fn arrange(&mut self) {
        let mut shown: Vec<_> =
            self.flows.iter().enumerate().filter(|(_, flow)| flow.matches(&self.search)).collect();
        // The sort is stable, so equal flows keep the router's order and do not jump about.
        shown.sort_by(|(_, a), (_, b)| match self.order {
            Order::Bits => b.bit_rate.total_cmp(&a.bit_rate),
            Order::Packets => b.packet_rate.total_cmp(&a.packet_rate),
            Order::Drops => b.row.drops().cmp(&a.row.drops()),
            Order::Source => a.row.source.cmp(&b.row.source),
            Order::Group => a.row.group.cmp(&b.row.group),
        });
        if self.reversed {
            shown.reverse();
        }
        self.shown = shown.into_iter().map(|(index, _)| index).collect();
    }

    fn rearrange(&mut self) {
        self.arrange();
        self.selected = 0;
    }

    pub fn next_order(&mut self) {
        self.order = Order::from_repr(self.order as usize + 1).unwrap_or_default();
        self.rearrange();
    }

    pub fn reverse(&mut self) {
        self.reversed = !self.reversed;
        self.rearrange();
    }

    pub fn edit_search(&mut self, edit: impl FnOnce(&mut String)) {
        edit(&mut self.search);
        self.rearrange();
    }

    pub fn move_by(&mut self, lines: isize) {
        self.selected =
            self.selected.saturating_add_signed(lines).min(self.shown.len().saturating_sub(1));
    }
}

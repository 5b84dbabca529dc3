//! The metrics that each flow has for itself.

use anyhow::Result;
use prometheus::core::Collector;
use prometheus::{GaugeVec, IntCounterVec, Opts, Registry};

use crate::control::{FlowRow, InputRow};

const FLOW: [&str; 2] = ["source", "group"];
const INTERFACE: [&str; 3] = ["source", "group", "interface"];

/// A name, its help, and how to get its value.
type Column<Row, T> = (&'static str, &'static str, fn(&Row) -> Option<T>);

const COUNTERS: [Column<FlowRow, u64>; 8] = [
    ("flow_packets_total", "Packets accepted on the flow's input.", |row| Some(row.packets)),
    ("flow_bytes_total", "IP bytes accepted on the flow's input.", |row| Some(row.bytes)),
    ("flow_rpf_failures_total", "Packets of the flow on another interface.", |row| {
        Some(row.rpf_failures)
    }),
    (
        "flow_input_drops_total",
        "Packets that their TTL or the configuration stopped on the input.",
        |row| Some(row.ttl_expired + row.refused),
    ),
    ("stream_checked_total", "Packets or messages of a monitored flow that were checked.", |row| {
        row.stream.as_ref()?.checked
    }),
    ("stream_reordered_total", "Those that came late.", |row| Some(row.stream.as_ref()?.reordered)),
    ("stream_duplicated_total", "Those that came again.", |row| {
        Some(row.stream.as_ref()?.duplicated)
    }),
    ("stream_unchecked_total", "Datagrams that the monitor could not follow.", |row| {
        row.stream.as_ref()?.unchecked
    }),
];

const GAUGES: [Column<FlowRow, f64>; 8] = [
    ("flow_working_inputs", "The inputs of a protected flow that bring it.", |row| {
        row.protect.as_ref().map(|_| row.inputs.iter().filter(|it| it.working).count() as f64)
    }),
    ("flow_shared_routers", "The routers on both paths of a protected flow.", |row| {
        Some(row.shared_routers.as_ref()?.len() as f64)
    }),
    ("flow_age_seconds", "How long this controller has had the flow.", |row| Some(row.age_seconds)),
    ("flow_idle_seconds", "The time since a packet was last accepted.", |row| row.idle_seconds),
    ("flow_outputs", "Interfaces that the flow is sent to.", |row| Some(row.outputs.len() as f64)),
    (
        "stream_lost",
        "Packets missing from a monitored flow. It falls when a late one comes.",
        |row| Some(row.stream.as_ref()?.lost as f64),
    ),
    (
        "stream_longest_gap_seconds",
        "The longest time between two packets in the last minute.",
        |row| row.stream.as_ref()?.longest_gap_seconds,
    ),
    ("stream_peak_bytes_per_second", "The highest rate over 1 ms in the last minute.", |row| {
        Some(row.stream.as_ref()?.peak_bits_per_second? as f64 / 8.0)
    }),
];

const INPUT_COUNTERS: [Column<InputRow, u64>; 3] = [
    ("flow_input_packets_total", "Packets that came by one input of a protected flow.", |row| {
        Some(row.packets)
    }),
    ("flow_input_accepted_total", "Those of them that were passed on.", |row| Some(row.accepted)),
    ("flow_input_lost_total", "Packets that came only by the other input.", |row| row.lost),
];

pub struct FlowMetrics {
    of_inputs: Vec<IntCounterVec>,
    skew: GaugeVec,
    counters: Vec<IntCounterVec>,
    gauges: Vec<GaugeVec>,
    sent: IntCounterVec,
    dropped: IntCounterVec,
}

pub fn register<T: Collector + Clone + 'static>(registry: &Registry, metric: T) -> Result<T> {
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

impl FlowMetrics {
    pub fn new(registry: &Registry) -> Result<Self> {
        let counter = |name, help, labels: &[&str]| {
            register(registry, IntCounterVec::new(Opts::new(name, help), labels)?)
        };
        let gauge = |name, help| register(registry, GaugeVec::new(Opts::new(name, help), &FLOW)?);
        let skew = Opts::new("flow_input_skew_seconds", "How far an input is behind the other.");
        Ok(Self {
            of_inputs: INPUT_COUNTERS
                .iter()
                .map(|&(name, help, _)| counter(name, help, &INTERFACE))
                .collect::<Result<_>>()?,
            skew: register(registry, GaugeVec::new(skew, &INTERFACE)?)?,
            counters: COUNTERS
                .iter()
                .map(|&(name, help, _)| counter(name, help, &FLOW))
                .collect::<Result<_>>()?,
            gauges: GAUGES
                .iter()
                .map(|&(name, help, _)| gauge(name, help))
                .collect::<Result<_>>()?,
            sent: counter("flow_output_packets_total", "Copies sent to one output.", &INTERFACE)?,
            dropped: counter(
                "flow_output_drops_total",
                "Copies that one output did not get.",
                &INTERFACE,
            )?,
        })
    }

    pub fn add(&self, row: &FlowRow) {
        let (source, group) = (row.source.to_string(), row.group.to_string());
        for (metric, (.., value)) in self.counters.iter().zip(COUNTERS) {
            value(row)
                .into_iter()
                .for_each(|value| metric.with_label_values(&[&source, &group]).inc_by(value));
        }
        for (metric, (.., value)) in self.gauges.iter().zip(GAUGES) {
            value(row)
                .into_iter()
                .for_each(|value| metric.with_label_values(&[&source, &group]).set(value));
        }
        for input in &row.inputs {
            let labels = [&source, &group, &input.name];
            for (metric, (.., value)) in self.of_inputs.iter().zip(INPUT_COUNTERS) {
                value(input)
                    .into_iter()
                    .for_each(|it| metric.with_label_values(&labels).inc_by(it));
            }
            input
                .skew_seconds
                .into_iter()
                .for_each(|it| self.skew.with_label_values(&labels).set(it));
        }
        for (output, sent) in &row.sent {
            self.sent.with_label_values(&[&source, &group, output]).inc_by(sent.packets);
            self.dropped.with_label_values(&[&source, &group, output]).inc_by(sent.drops);
        }
    }
}

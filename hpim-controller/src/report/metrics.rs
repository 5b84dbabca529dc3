//! Prometheus metrics, made from the same lists as `hpim show`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::{Gauge, IntCounterVec, IntGaugeVec, Opts, Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};

use super::flow_metrics::{FlowMetrics, register};
use crate::control::query::{Pages, Queries};
use crate::control::{Answer, Filter, List, Request};
use crate::monitor::TurnTimes;

const MOST_CLIENTS: usize = 16;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves until it is dropped.
pub struct MetricsServer {
    address: SocketAddr,
    max_flows: Arc<AtomicU32>,
    task: JoinHandle<()>,
}

impl MetricsServer {
    /// Must be called within a tokio runtime, which then serves the scrapes.
    pub fn start(address: SocketAddr, queries: Queries, turns: TurnTimes) -> Result<Self> {
        let listener = std::net::TcpListener::bind(address)
            .with_context(|| format!("cannot serve metrics at {address}"))?;
        listener.set_nonblocking(true)?;
        let max_flows = Arc::<AtomicU32>::default();
        let task = tokio::spawn(accept(
            TcpListener::from_std(listener)?,
            queries,
            turns,
            max_flows.clone(),
        ));
        Ok(Self { address, max_flows, task })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn set_max_flows(&self, max_flows: u32) {
        self.max_flows.store(max_flows, Ordering::Relaxed);
    }
}

impl Drop for MetricsServer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(
    listener: TcpListener,
    queries: Queries,
    turns: TurnTimes,
    max_flows: Arc<AtomicU32>,
) {
    let mut clients = JoinSet::new();
    loop {
        while clients.len() >= MOST_CLIENTS {
            clients.join_next().await;
        }
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (queries, turns, max_flows) =
            (queries.clone(), turns.clone(), max_flows.load(Ordering::Relaxed));
        let service = hyper::service::service_fn(move |request| {
            respond(request, queries.clone(), turns.clone(), max_flows)
        });
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        clients.spawn(tokio::time::timeout(CLIENT_TIMEOUT, connection));
    }
}

async fn respond(
    request: hyper::Request<Incoming>,
    queries: Queries,
    turns: TurnTimes,
    max_flows: u32,
) -> Result<Response<Full<Bytes>>> {
    let (status, body) = match request.uri().path() {
        "/metrics" => (StatusCode::OK, scrape(&queries, &turns, max_flows).await?),
        _ => (StatusCode::NOT_FOUND, "The metrics are at /metrics.\n".into()),
    };
    Ok(Response::builder().status(status).header(CONTENT_TYPE, TEXT_FORMAT).body(body.into())?)
}

async fn scrape(queries: &Queries, turns: &TurnTimes, max_flows: u32) -> Result<String> {
    let registry = Registry::new_custom(Some("hpim".into()), None)?;
    let counter = |name, help, labels: &[&str]| {
        register(&registry, IntCounterVec::new(Opts::new(name, help), labels)?)
    };
    let gauge = |name, help, labels: &[&str]| {
        register(&registry, IntGaugeVec::new(Opts::new(name, help), labels)?)
    };
    let of_flows = FlowMetrics::new(&registry)?;
    let drops = counter(
        "drops_total",
        "Packets not forwarded, and messages ignored.",
        &["interface", "kind", "reason"],
    )?;
    let flows = gauge("flows", "Installed flows.", &["path"])?;
    let omitted =
        gauge("flows_omitted", "Flows without series of their own, past max-flows.", &[])?;
    let trees = gauge("trees", "Flows by the state of their trees.", &["state"])?;
    let lost = counter(
        "neighbors_lost_total",
        "Neighbors that were given up or said goodbye.",
        &["interface"],
    )?;
    let neighbors = gauge("neighbors", "HPIM-DM neighbors.", &["interface", "state"])?;
    let groups = gauge("groups", "Group memberships.", &["interface"])?;
    let up = gauge("interface_up", "Whether the interface is routing.", &["interface"])?;

    let (omitted, mut room) = (omitted.get_metric_with_label_values::<&str>(&[])?, max_flows);
    for list in [List::Flows, List::Neighbors, List::Groups, List::Interfaces, List::Drops] {
        let mut pages = Pages::new(queries, Request::Show(list, Filter::default()));
        while let Some(answer) = pages.next().await? {
            match answer {
                Answer::Flows(rows) => {
                    for row in rows {
                        flows.with_label_values(&[&row.path]).inc();
                        trees.with_label_values(&[&row.state]).inc();
                        let Some(left) = room.checked_sub(1) else {
                            omitted.inc();
                            continue;
                        };
                        room = left;
                        of_flows.add(&row);
                    }
                }
                Answer::Neighbors(rows) => rows
                    .iter()
                    .for_each(|n| neighbors.with_label_values(&[&n.interface, &n.state]).inc()),
                Answer::Groups(rows) => rows
                    .iter()
                    .for_each(|group| groups.with_label_values(&[&group.interface]).inc()),
                Answer::Interfaces(rows) => {
                    for row in rows {
                        up.with_label_values(&[&row.name]).set((row.state == "up").into());
                        lost.with_label_values(&[&row.name]).inc_by(row.neighbors_lost);
                    }
                }
                Answer::Drops(rows) => {
                    for row in rows {
                        drops
                            .with_label_values(&[
                                row.interface.unwrap_or_default(),
                                row.kind,
                                row.reason,
                            ])
                            .inc_by(row.packets);
                    }
                }
                _ => {}
            }
        }
    }
    // Last, so that the turns which served this scrape are included.
    let help = "The longest turn of the controller's loop in the last minute.";
    register(&registry, Gauge::new("loop_longest_turn_seconds", help)?)?
        .set(turns.longest(Instant::now()).as_secs_f64());
    let help = "The most CPU time that one turn of the loop used in the last minute.";
    register(&registry, Gauge::new("loop_longest_turn_cpu_seconds", help)?)?
        .set(turns.most_cpu(Instant::now()).as_secs_f64());
    register(&registry, turns.histogram())?;
    Ok(TextEncoder::new().encode_to_string(&registry.gather())?)
}

//! Serving the metrics over HTTP.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::Result;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::TEXT_FORMAT;
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};
use tracing::info;

use super::metrics::scrape;
use crate::control::query::Queries;
use crate::monitor::TurnTimes;

const MOST_CLIENTS: usize = 16;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const BINDING_PAUSE: Duration = Duration::from_secs(1);

pub struct MetricsServer {
    address: SocketAddr,
    max_flows: Arc<AtomicU32>,
    task: JoinHandle<()>,
}

impl MetricsServer {
    /// Must be called within a tokio runtime, which then serves the scrapes. Without a listener, it
    /// keeps trying for one.
    pub fn start(
        address: SocketAddr,
        listener: Option<std::net::TcpListener>,
        queries: Queries,
        turns: TurnTimes,
    ) -> Self {
        let listener =
            listener.and_then(|it| it.set_nonblocking(true).and(TcpListener::from_std(it)).ok());
        let max_flows = Arc::<AtomicU32>::default();
        let shared = max_flows.clone();
        let task = tokio::spawn(async move {
            let listener = match listener {
                Some(listener) => listener,
                None => bind_when_possible(address).await,
            };
            accept(listener, queries, turns, shared).await;
        });
        Self { address, max_flows, task }
    }

    /// Ends once its address is free.
    pub async fn close(self) {
        self.task.abort();
        _ = self.task.await;
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn set_max_flows(&self, max_flows: u32) {
        self.max_flows.store(max_flows, Ordering::Relaxed);
    }
}

async fn bind_when_possible(address: SocketAddr) -> TcpListener {
    loop {
        tokio::time::sleep(BINDING_PAUSE).await;
        if let Ok(listener) = TcpListener::bind(address).await {
            info!("serving metrics at {address}");
            return listener;
        }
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

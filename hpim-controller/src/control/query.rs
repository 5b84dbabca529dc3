//! How the servers' thread asks the loop. A long list is fetched a page at a time, so neither its
//! length nor a slow reader can hold the loop up.

use std::net::IpAddr;

use anyhow::{Context, Result};
use hpim_proto::{InterfaceId, Sg};
use tokio::sync::{mpsc, oneshot};

use super::messages::{Answer, Request};

/// Where a list goes on.
#[derive(Clone, Copy, Debug)]
pub enum Cursor {
    Tree(Sg<IpAddr>),
    Group(InterfaceId, Option<IpAddr>),
    /// The first of the next page.
    Interface(InterfaceId),
    /// The number of the last event.
    Event(u64),
    /// The number of the capture.
    Capture(u64),
}

/// Part of an answer, and where the next part begins if there is one.
pub type Page = (Answer, Option<Cursor>);

pub type Reply = oneshot::Sender<Page>;

pub struct Query {
    pub request: Request,
    pub cursor: Option<Cursor>,
    pub reply: Reply,
}

pub type Queries = mpsc::Sender<Query>;

/// The pages of one answer.
pub struct Pages<'a> {
    queries: &'a Queries,
    /// What to ask for, and from where on, until the last page has come.
    next: Option<(Request, Option<Cursor>)>,
}

impl<'a> Pages<'a> {
    pub fn new(queries: &'a Queries, request: Request) -> Self {
        Self { queries, next: Some((request, None)) }
    }

    pub async fn next(&mut self) -> Result<Option<Answer>> {
        let Some((request, cursor)) = self.next.take() else { return Ok(None) };
        let (reply, page) = oneshot::channel();
        let query = Query { request: request.clone(), cursor, reply };
        self.queries.send(query).await.ok().context("the router is stopping")?;
        let (answer, cursor) = page.await?;
        self.next = cursor.is_some().then_some((request, cursor));
        Ok(Some(answer))
    }
}

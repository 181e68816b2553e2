//! An operator's routes.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use http_body_util::{Either, StreamBody};
use hyper::body::Frame;
use hyper::header::{CONTENT_LENGTH, CONTENT_SECURITY_POLICY, HeaderValue};
use hyper::http::request::Parts;
use raft_actor::{BoxError, Cause, Digests, Error};
use tokio::fs::File;
use tokio_util::io::ReaderStream;

use super::answer::{self, Answer, BINARY, Failure, Response, TEXT};
use super::app::App;
use super::client::Client;
use super::{input, shards};
use crate::kv::metrics::Metrics;
use crate::kv::service::Service;

pub(super) fn page(service: &Service) -> Response {
    let page = match service {
        Service::Node(_) => concat!(include_str!("page/head.html"), include_str!("page/node.html")),
        Service::Host(_) => concat!(include_str!("page/head.html"), include_str!("page/host.html")),
    };
    let policy = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
                  connect-src 'self'; img-src data:";
    let mut response = answer::content("text/html; charset=utf-8", page);
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(policy));
    response
}

pub(super) fn status(service: &Service) -> Response {
    match service {
        Service::Node(node) => answer::json(&node.status()),
        Service::Host(shards) => shards::status(shards),
    }
}

pub(super) fn metrics(metrics: &Metrics) -> Response {
    answer::content("text/plain; version=0.0.4; charset=utf-8", metrics.render())
}

/// The answer to a probe: 200, or 503 with the cause.
pub(super) fn verdict(check: Result<(), Error>, yes: &'static str) -> Answer {
    check.map_err(|error| Failure::not_applied(error.cause()))?;
    Ok(answer::content(TEXT, yes))
}

pub(super) async fn add_member(service: &Service, head: &Parts, id: &str, body: &[u8]) -> Answer {
    let id = node_id(id)?;
    let address = str::from_utf8(body).map(str::trim).unwrap_or("");
    if address.is_empty() || address.len() > raft_actor::Address::MAX_LEN {
        return Err(Failure::malformed("the body must be the member's HOST:PORT"));
    }
    let [learner] = input::query(head, ["learner"])?;
    match learner.as_deref() {
        None | Some(b"false" | b"0") => service.add(id, address).await?,
        Some(b"" | b"true" | b"1") => match service {
            Service::Node(node) => node.add_learner(id, address).await?,
            Service::Host(_) => {
                return Err(Failure::malformed(
                    "every host gets replicas that vote; leave ?learner out",
                ));
            }
        },
        Some(_) => return Err(Failure::malformed("write ?learner, or leave it out")),
    }
    Ok(answer::no_content())
}

pub(super) async fn remove_member(service: &Service, head: &Parts, id: &str) -> Answer {
    input::query(head, [])?;
    service.remove(node_id(id)?).await?;
    Ok(answer::no_content())
}

/// The node has stopped by the time of the answer. The server sends that before the process exits.
pub(super) async fn leave(service: &Service) -> Answer {
    // A task of its own, so that a client that goes away does not leave the node half out.
    let service = service.clone();
    tokio::spawn(async move { service.leave().await }).await.expect("nothing cancels the task")?;
    Ok(answer::no_content())
}

pub(super) async fn transfer(service: &Service, id: &str) -> Answer {
    let Service::Node(node) = service else {
        return Err(Failure::malformed(
            "each shard has its own leader, and the hosts spread those",
        ));
    };
    node.transfer_leadership(node_id(id)?).await?;
    Ok(answer::no_content())
}

pub(super) async fn set_priority(service: &Service, head: &Parts, body: &[u8]) -> Answer {
    input::query(head, [])?;
    let priority = str::from_utf8(body).ok().and_then(|text| text.trim().parse().ok());
    let malformed = || Failure::malformed("the body must be a whole number below 2^32");
    match service.set_priority(priority.ok_or_else(malformed)?).await {
        // No other member can answer this in its place, so the code must not invite a retry.
        Err(Error::NotApplied(Cause::Witness)) => {
            return Err(Failure::malformed("this node is a witness, which has no priority"));
        }
        outcome => outcome?,
    }
    Ok(answer::no_content())
}

fn node_id(text: &str) -> Result<u64, Failure> {
    input::number("a node's id", text.as_bytes())
}

pub(super) async fn digests(service: &Service) -> Answer {
    match service {
        Service::Node(node) => Ok(answer::json(&describe(&node.compare_digests().await?))),
        Service::Host(shards) => shards::digests(shards).await,
    }
}

pub(super) fn describe(result: &Digests) -> serde_json::Value {
    // As text, because many JSON readers round 64-bit numbers.
    let digests: serde_json::Map<_, _> = (result.digests.iter())
        .map(|(id, digest)| (id.to_string(), format!("{digest:016x}").into()))
        .collect();
    serde_json::json!({ "index": result.index, "digests": digests, "diverged": result.diverged })
}

pub(super) async fn backup(app: &App, client: &Arc<Client>, head: &Parts) -> Answer {
    input::query(head, [])?;
    let turn = app.backups.try_claim(client, 1);
    let turn = turn.ok_or_else(|| Failure::not_applied("two backups are under way; try later"))?;
    // A task of its own, so that it cleans up even if the client goes away.
    let service = app.service.clone();
    let task = tokio::spawn(async move { (write_backup(&service).await, turn) });
    let (written, turn) = task.await.map_err(Failure::not_applied)?;
    let Backup { file, length, lacking } =
        written.map_err(|error| Failure::not_applied(format!("no backup was made: {error}")))?;

    let pieces = ReaderStream::with_capacity(file, 64 << 10).map_ok(move |piece| {
        let _held_until_sent = &turn;
        Frame::data(piece)
    });
    let mut response = answer::content(BINARY, "");
    *response.body_mut() = Either::Right(StreamBody::new(pieces.boxed()));
    response.headers_mut().insert(CONTENT_LENGTH, length.into());
    if let Some(lacking) = lacking {
        response.headers_mut().insert("raft-shards-lacking", lacking.into());
    }
    Ok(response)
}

struct Backup {
    /// It has no name any more, so it vanishes when it is closed.
    file: File,
    length: u64,
    /// How many shards a host's backup does not hold.
    lacking: Option<usize>,
}

async fn write_backup(service: &Service) -> Result<Backup, BoxError> {
    let private = Permissions::from_mode(0o700);
    let dir = tempfile::Builder::new().prefix("raft-kv-backup-").permissions(private).tempdir()?;
    let path = dir.path().join("backup");
    let lacking = service.backup(&path).await?;
    let file = File::open(path).await?;
    let length = file.metadata().await?.len();
    Ok(Backup { file, length, lacking })
}

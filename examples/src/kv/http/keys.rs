//! The routes that read and write keys.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::StatusCode;
use hyper::http::request::Parts;
use raft_actor::{Cause, Consistency, Error, Node};
use tokio::time::timeout;

use super::answer::{self, Answer, BINARY, Failure, TEXT};
use super::app::App;
use super::budget::Claim;
use super::client::Client;
use super::input::{self, SMALL_BODY_BYTES};
use crate::kv::service::Service;
use crate::kv::shards::Route;
use crate::kv::store::{Command, MAX_VALUE_BYTES, Output, Store};

/// How long a read of a large value waits for room. Stalled readers lose theirs sooner.
const ROOM_TIMEOUT: Duration = Duration::from_secs(10);

/// A value on its way to a client, which keeps it in memory even once its key has another.
struct Sending {
    _room: Claim,
    value: Bytes,
}

impl AsRef<[u8]> for Sending {
    fn as_ref(&self) -> &[u8] {
        &self.value
    }
}

/// The replica that holds `key`, or a redirect to a host that has one.
async fn node_for<'a>(
    service: &'a Service,
    head: &Parts,
    key: &[u8],
) -> Result<Cow<'a, Node<Store>>, Failure> {
    match service {
        Service::Node(node) => Ok(Cow::Borrowed(node)),
        Service::Host(shards) => match shards.route(key).await? {
            Route::Here(node) => Ok(Cow::Owned(node)),
            Route::Elsewhere(origin) => Err(Failure::redirect(&origin, head)),
        },
    }
}

pub(super) async fn get(app: &App, client: &Arc<Client>, head: &Parts, key: &str) -> Answer {
    let (key, [mode]) = (input::key(key)?, input::query(head, ["read"])?);
    let consistency = match mode.as_deref() {
        None | Some(b"linearizable") => Consistency::Linearizable,
        Some(b"lease") => Consistency::Lease,
        Some(b"stale") => Consistency::Stale,
        Some(_) => return Err(Failure::malformed("read must be linearizable, lease or stale")),
    };
    let node = node_for(&app.service, head, &key).await?;
    let value = read(&node, consistency, &key).await?;
    if value.len() <= SMALL_BODY_BYTES {
        return Ok(answer::content(BINARY, value));
    }
    let sending = match app.memory.try_share(client, &value) {
        Some(room) => Sending { _room: room, value },
        None => {
            drop(value);
            let room = Box::pin(timeout(ROOM_TIMEOUT, app.memory.claim(client, MAX_VALUE_BYTES)));
            let room = room.await.map_err(|_| input::no_room())?;
            // The state is no older than at the first read, so this one is as consistent.
            Sending { _room: room, value: read(&node, Consistency::Stale, &key).await? }
        }
    };
    Ok(answer::content(BINARY, Bytes::from_owner(sending)))
}

async fn read(node: &Node<Store>, consistency: Consistency, key: &[u8]) -> Result<Bytes, Failure> {
    let found = node.read_with(consistency, |store| store.get(key).cloned()).await;
    match found.map_err(|error| explain(node, error))? {
        Some(value) => Ok(value),
        // A node that has no data knows nothing about the key.
        None if consistency == Consistency::Stale && node.status().applied.0 == 0 => {
            Err(explain(node, Error::NotApplied(Cause::NoLeader)))
        }
        None => Err(Failure::new(StatusCode::NOT_FOUND, "no such key")),
    }
}

pub(super) async fn put(service: &Service, head: &Parts, key: &str, value: Bytes) -> Answer {
    let key = input::key(key)?;
    let command = match input::query(head, ["prev"])? {
        [Some(expected)] => Command::CompareAndSet { key, expected, value },
        [None] => Command::Put { key, value },
    };
    write(service, head, command).await
}

pub(super) async fn delete(service: &Service, head: &Parts, key: &str) -> Answer {
    input::query(head, [])?;
    write(service, head, Command::Delete { key: input::key(key)? }).await
}

pub(super) async fn increment(service: &Service, head: &Parts, key: &str) -> Answer {
    input::query(head, [])?;
    write(service, head, Command::Increment { key: input::key(key)? }).await
}

pub(super) async fn open_session(service: &Service, head: &Parts) -> Answer {
    let key = match service {
        Service::Node(_) => input::query(head, []).map(|[]| Bytes::new())?,
        Service::Host(_) => match input::query(head, ["key"])? {
            [Some(key)] if !key.is_empty() => key,
            _ => return Err(Failure::malformed("a session is for one shard; write ?key=KEY")),
        },
    };
    let node = node_for(service, head, &key).await?;
    Ok(answer::content(TEXT, node.open_session().await?.to_string()))
}

/// The status knows why there is no leader.
fn explain(node: &Node<Store>, error: Error) -> Failure {
    match (&error, node.status().waiting) {
        (Error::NotApplied(Cause::NoLeader), Some(reason)) => {
            Failure::not_applied(format!("not applied: {reason}"))
        }
        _ => error.into(),
    }
}

async fn write(service: &Service, head: &Parts, command: Command) -> Answer {
    let session = input::session(head)?;
    let node = node_for(service, head, command.key()).await?;
    let output = match session {
        Some((session, sequence)) => node.propose_once(session, sequence, command).await,
        None => node.propose(command).await,
    };
    match output.map_err(|error| explain(&node, error))? {
        Output::Done => Ok(answer::no_content()),
        Output::Number(number) => Ok(answer::content(TEXT, number.to_string())),
        Output::Mismatch => {
            Err(Failure::new(StatusCode::PRECONDITION_FAILED, "the value is not `prev`"))
        }
        Output::NotANumber => Err(Failure::malformed("the value is not a signed 64-bit number")),
        Output::Overflow => Err(Failure::malformed("the value is the largest 64-bit number")),
    }
}

//! The routes that read and write keys.

use bytes::Bytes;
use hyper::StatusCode;
use hyper::http::request::Parts;
use raft_actor::{Cause, Consistency, Error, Node};

use super::answer::{self, Answer, BINARY, Failure, TEXT};
use super::input;
use crate::kv::store::{Command, Output, Store};

pub(super) async fn get(node: &Node<Store>, head: &Parts, key: &str) -> Answer {
    let (key, [mode]) = (input::key(key)?, input::query(head, ["read"])?);
    let consistency = match mode.as_deref() {
        None | Some(b"linearizable") => Consistency::Linearizable,
        Some(b"lease") => Consistency::Lease,
        Some(b"stale") => Consistency::Stale,
        Some(_) => return Err(Failure::malformed("read must be linearizable, lease or stale")),
    };
    let found = node.read_with(consistency, |store| store.get(&key).cloned()).await;
    match found.map_err(|error| explain(node, error))? {
        Some(value) => Ok(answer::content(BINARY, value)),
        // A node that has no data knows nothing about the key.
        None if consistency == Consistency::Stale && node.status().applied.0 == 0 => {
            Err(explain(node, Error::NotApplied(Cause::NoLeader)))
        }
        None => Err(Failure::new(StatusCode::NOT_FOUND, "no such key")),
    }
}

pub(super) async fn put(node: &Node<Store>, head: &Parts, key: &str, value: Bytes) -> Answer {
    let key = input::key(key)?;
    let command = match input::query(head, ["prev"])? {
        [Some(expected)] => Command::CompareAndSet { key, expected, value },
        [None] => Command::Put { key, value },
    };
    write(node, head, command).await
}

pub(super) async fn delete(node: &Node<Store>, head: &Parts, key: &str) -> Answer {
    input::query(head, [])?;
    write(node, head, Command::Delete { key: input::key(key)? }).await
}

pub(super) async fn increment(node: &Node<Store>, head: &Parts, key: &str) -> Answer {
    input::query(head, [])?;
    write(node, head, Command::Increment { key: input::key(key)? }).await
}

pub(super) async fn open_session(node: &Node<Store>) -> Answer {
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

async fn write(node: &Node<Store>, head: &Parts, command: Command) -> Answer {
    let output = match input::session(head)? {
        Some((session, sequence)) => node.propose_once(session, sequence, command).await,
        None => node.propose(command).await,
    };
    match output.map_err(|error| explain(node, error))? {
        Output::Done => Ok(answer::no_content()),
        Output::Number(number) => Ok(answer::content(TEXT, number.to_string())),
        Output::Mismatch => {
            Err(Failure::new(StatusCode::PRECONDITION_FAILED, "the value is not `prev`"))
        }
        Output::NotANumber => Err(Failure::malformed("the value is not a signed 64-bit number")),
        Output::Overflow => Err(Failure::malformed("the value is the largest 64-bit number")),
    }
}

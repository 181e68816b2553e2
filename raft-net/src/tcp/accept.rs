//! Accepts connections, answers their handshakes, and bounds how many there are.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use raft_proto::{Membership, NodeId};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::error::Elapsed;
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::handshake::{self, Failure, Hello, Reply};
use super::listener::{Listener, Remote};
use super::receive::{self, Accepted};
use super::security::Stream;
use super::shared::{Shared, Topic};
use super::socket::{self, HANDSHAKE_TIMEOUT};

// At each bound the oldest connection makes room. Refusing the newest would let idle strangers,
// or the remains of a peer's earlier connections, lock a real peer out.
const MAX_HANDSHAKES: usize = 128;
const MAX_PER_SENDER: usize = 8;
const MAX_ESTABLISHED: usize = 2 * Membership::MAX_MEMBERS + MAX_PER_SENDER;

/// Out of file descriptors, `accept` fails at once until some are freed.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// It fails even if no one is waiting, so this many handshakes are never given up for it. Otherwise
/// a peer that got the last descriptor would lose it again.
const SPARED_HANDSHAKES: usize = 4;

/// Ends, with all its connections, once `listener` is closed.
pub(super) async fn run(listener: Arc<Listener>, shared: Arc<Shared>) {
    let mut handshakes = JoinSet::<Result<Option<Accepted>, Elapsed>>::new();
    let mut readers = JoinSet::new();
    let mut unfinished = VecDeque::<AbortHandle>::new();
    let mut established = Vec::<(NodeId, AbortHandle)>::new();
    loop {
        tokio::select! {
            biased;
            () = listener.closed() => break,
            Some(ended) = readers.join_next_with_id() => {
                let id = ended.map_or_else(|error| error.id(), |(id, ())| id);
                established.retain(|(_, task)| task.id() != id);
                shared.senders.send_replace(established.iter().map(|(id, _)| *id).collect());
            }
            Some(ended) = handshakes.join_next() => {
                let Ok(Ok(Some(accepted))) = ended else { continue };
                let from = accepted.from;
                make_room(&mut established, from);
                let reader = receive::run(accepted, shared.clone()).in_current_span();
                established.push((from, readers.spawn(reader)));
                shared.senders.send_modify(|senders| senders.push(from));
                shared.table.retry_now(from);
            }
            accepted = listener.accept() => match accepted {
                Ok((raw, remote)) => {
                    unfinished.retain(|task| !task.is_finished());
                    if unfinished.len() >= MAX_HANDSHAKES {
                        unfinished.pop_front().inspect(AbortHandle::abort);
                    }
                    let answer = timeout(HANDSHAKE_TIMEOUT, respond(raw, remote, shared.clone()));
                    unfinished.push_back(handshakes.spawn(answer.in_current_span()));
                    // A peer's hello may already be here: answer it before a crowd pushes it out.
                    tokio::task::yield_now().await;
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    shared.warn(Topic::Listener, format_args!("cannot accept peers: {error}"));
                    unfinished.retain(|task| !task.is_finished());
                    let surplus = unfinished.len().saturating_sub(SPARED_HANDSHAKES);
                    unfinished.drain(..surplus).for_each(|task| task.abort());
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
    handshakes.shutdown().await;
    readers.shutdown().await;
}

fn make_room(established: &mut Vec<(NodeId, AbortHandle)>, from: NodeId) {
    let own = || established.iter().enumerate().filter(|(_, (id, _))| *id == from);
    let oldest = match own().next() {
        Some((oldest, _)) if own().count() >= MAX_PER_SENDER => oldest,
        _ if established.len() >= MAX_ESTABLISHED => 0,
        _ => return,
    };
    established.remove(oldest).1.abort();
}

/// Answers the handshake of a new connection.
async fn respond(raw: Stream, remote: Remote, shared: Arc<Shared>) -> Option<Accepted> {
    let (mut stream, shown) = match shared.security.accept(raw).await {
        Ok(secured) => secured,
        Err((Failure::Io(_), _)) => return None,
        Err((Failure::Refused(reason), raw)) => {
            shared.refused(Topic::Unidentified, remote, reason);
            socket::linger(raw).await;
            return None;
        }
    };
    let (topic, at, reason) = match handshake::read::<Hello>(&mut stream).await {
        Err(Failure::Io(_)) => return None,
        Err(Failure::Refused(reason)) => (Topic::Unidentified, remote.to_string(), reason),
        Ok(hello) => {
            let Hello { from, address, .. } = &hello;
            let at = format!("{remote} (node {from} at {address}, it says)");
            let (me, cluster) = (shared.inbox.id(), shared.inbox.cluster());
            let negotiated = hello.negotiate(me, cluster, shared.group(), shared.versions());
            match (shared.security.verify(&shown, *from), negotiated) {
                // Not put down to `from`, or one member could have another marked unreachable.
                (Err(reason), _) => (Topic::Unidentified, at, reason),
                (Ok(()), Err(reason)) => {
                    if let Some(theirs) = hello.other_cluster(cluster).filter(|_| hello.to == me) {
                        shared.other_cluster(*from, theirs);
                    }
                    (Topic::Accepting(*from), at, reason)
                }
                (Ok(()), Ok(version)) => {
                    handshake::write(&mut stream, &Reply::Accepted { version }).await.ok()?;
                    if let Remote::Socket(source) = remote {
                        shared.names.of(address).inspect(|name| name.called_from(source));
                    }
                    return Some(Accepted { stream, from: *from, remote, version });
                }
            }
        }
    };
    shared.refused(topic, at, reason.clone());
    handshake::write(&mut stream, &Reply::Refused(reason)).await.ok()?;
    socket::linger(stream).await;
    None
}

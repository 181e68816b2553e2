//! What the tasks of one TCP network share.

use std::collections::HashMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use raft_proto::{Address, ClusterId, GroupId, NodeId};
use tokio::sync::watch;
use tokio::time::Instant;

use super::dialler::Dialler;
use super::names::Names;
use super::resolver::Resolver;
use super::security::Security;
use super::table::Table;
use super::{handshake, keepalive};
use crate::text::printable;
use crate::{Inbox, LinkEvent, lock};

#[derive(Debug)]
pub(super) struct Shared {
    pub(super) inbox: Inbox,
    pub(super) address: Address,
    pub(super) security: Security,
    /// Present if the application supplies the streams.
    pub(super) dialler: Option<Dialler>,
    pub(super) names: Names,
    pub(super) table: Table,
    /// The sender of each established incoming connection.
    pub(super) senders: watch::Sender<Vec<NodeId>>,
    logs: Throttle,
    reports: Throttle,
}

/// A kind of trouble. Each is rate-limited apart, so that one cannot hide another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Topic {
    Dialling(NodeId),
    Accepting(NodeId),
    Oversized(NodeId),
    Overflow(NodeId),
    OtherCluster(NodeId),
    /// A caller that has not shown which node it is.
    Unidentified,
    Listener,
    NameServer,
}

impl Shared {
    pub(super) fn new(
        inbox: Inbox,
        address: Address,
        security: Security,
        dialler: Option<Dialler>,
        resolver: Resolver,
    ) -> Shared {
        let (names, table) = (Names::new(resolver), Table::default());
        let senders = watch::Sender::default();
        let logs = Throttle::new(Duration::from_secs(10));
        let reports = Throttle::new(Duration::from_secs(1));
        Shared { inbox, address, security, dialler, names, table, senders, logs, reports }
    }

    /// The framing versions that this network speaks. Its own sockets need no keepalives.
    pub(super) fn versions(&self) -> RangeInclusive<u16> {
        if self.dialler.is_some() { 1..=keepalive::VERSION } else { 1..=1 }
    }

    /// What this network says that it serves, in a handshake.
    pub(super) fn group(&self) -> GroupId {
        if self.inbox.is_for_host() { GroupId::HOST } else { handshake::LONE_GROUP }
    }

    pub(super) fn warn(&self, topic: Topic, message: impl Display) {
        if self.logs.allows(topic) {
            tracing::warn!("{}", printable(&message.to_string()));
        }
    }

    pub(super) async fn keep_names_fresh(self: Arc<Self>) {
        self.names.keep_fresh(|warning| self.warn(Topic::NameServer, warning)).await;
    }

    /// Logs a refusal, and tells the node if it is known who the peer is. Returns whether it did.
    pub(super) fn refused(&self, topic: Topic, at: impl Display, reason: String) -> bool {
        let (peer, way) = match topic {
            Topic::Dialling(peer) => (Some(peer), "to"),
            Topic::Accepting(peer) => (Some(peer), "from"),
            _ => (None, "from"),
        };
        self.warn(topic, format_args!("connection {way} {at} refused: {reason}"));
        let Some(peer) = peer.filter(|_| self.reports.allows(topic)) else { return false };
        self.inbox.report(peer, LinkEvent::Refused(reason));
        true
    }

    /// Tells the node that `peer`, of `cluster`, takes it for one of its own.
    pub(super) fn other_cluster(&self, peer: NodeId, cluster: ClusterId) {
        if self.reports.allows(Topic::OtherCluster(peer)) {
            self.inbox.report(peer, LinkEvent::OtherCluster(cluster));
        }
    }
}

#[derive(Debug)]
struct Throttle {
    interval: Duration,
    last: Mutex<HashMap<Topic, Instant>>,
}

impl Throttle {
    /// Unknown callers choose the ids in topics.
    const MAX_TOPICS: usize = 256;

    fn new(interval: Duration) -> Throttle {
        Throttle { interval, last: Mutex::default() }
    }

    fn allows(&self, topic: Topic) -> bool {
        let (mut last, now) = (lock(&self.last), Instant::now());
        last.retain(|_, at| now < *at + self.interval);
        let allowed = last.len() < Throttle::MAX_TOPICS && !last.contains_key(&topic);
        if allowed {
            last.insert(topic, now);
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_topic_is_let_through_once_an_interval_and_topics_are_bounded() {
        let throttle = Throttle::new(Duration::from_secs(1));
        let pass = || (0..1000).filter(|id| throttle.allows(Topic::Accepting(NodeId(*id)))).count();
        assert_eq!([pass(), pass()], [Throttle::MAX_TOPICS, 0]);
        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!(
            [throttle.allows(Topic::Unidentified), throttle.allows(Topic::Unidentified)],
            [true, false]
        );
    }
}

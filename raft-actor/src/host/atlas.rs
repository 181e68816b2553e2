//! A host's own copy of the directory, which it can consult with no wait.
//!
//! After a restart the copy may be older than one that this host has already acted on, since a node
//! stores its commit index lazily. So it is *confirmed* only once a linearizable read has gone into
//! it. Until then the host runs the replicas that it has, and neither makes nor deletes one.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard};

use raft_proto::GroupId;
use tokio::sync::Notify;

use super::directory::Directory;
use crate::sync::{Signal, lock};
use crate::{Consistency, Error, Node};

pub(super) struct Atlas {
    node: Node<Directory>,
    known: Mutex<Known>,
    /// The copy's revision.
    revision: Signal,
    has_news: Notify,
}

#[derive(Default)]
pub(super) struct Known {
    pub(super) directory: Directory,
    pub(super) is_confirmed: bool,
    /// The groups whose changes the supervisor has yet to take.
    changed: BTreeSet<GroupId>,
}

impl Atlas {
    pub(super) fn new(node: Node<Directory>) -> Atlas {
        Atlas {
            node,
            known: Mutex::default(),
            revision: Signal::default(),
            has_news: Notify::new(),
        }
    }

    /// This host's replica of the directory.
    pub(super) fn node(&self) -> &Node<Directory> {
        &self.node
    }

    pub(super) fn known(&self) -> MutexGuard<'_, Known> {
        lock(&self.known)
    }

    /// Brings the copy as far up to date as a read with this `consistency` is.
    pub(super) async fn refresh(&self, consistency: Consistency) -> Result<(), Error> {
        let confirms = consistency == Consistency::Linearizable;
        self.node.read_with(consistency, |newer| self.absorb(newer, confirms)).await
    }

    fn absorb(&self, newer: &Directory, confirms: bool) {
        let mut known = self.known();
        let changed = known.directory.follow(newer);
        let is_news = !changed.is_empty() || (confirms && !known.is_confirmed);
        known.changed.extend(changed);
        known.is_confirmed |= confirms;
        self.revision.set(known.directory.revision());
        if is_news {
            self.has_news.notify_one();
        }
    }

    /// Keeps the copy up to date, until the node stops.
    pub(super) async fn follow(&self) {
        let copy = async {
            let Ok(mut watch) = self.node.watch_from(Consistency::Stale, Directory::revision).await
            else {
                return;
            };
            while watch.next().await.is_some() {
                // If it fails, a later change or the confirmation makes up for it.
                let _ = self.refresh(Consistency::Stale).await;
            }
        };
        let confirm = async {
            let pause = self.node.shared().config.raft.heartbeat_interval;
            while self.refresh(Consistency::Linearizable).await.is_err() {
                tokio::time::sleep(pause).await;
            }
        };
        futures::future::join(copy, confirm).await;
    }

    /// Waits until `find` gives something, trying it after each change.
    pub(super) async fn wait_for<T>(&self, mut find: impl FnMut(&Directory) -> Option<T>) -> T {
        loop {
            let seen = self.revision.get();
            if let Some(found) = find(&self.known().directory) {
                return found;
            }
            self.revision.wait_for(|revision| revision != seen).await;
        }
    }

    /// Waits until there may be changes for the supervisor to take.
    pub(super) async fn news(&self) {
        self.has_news.notified().await;
    }
}

impl Known {
    pub(super) fn take_changed(&mut self) -> BTreeSet<GroupId> {
        std::mem::take(&mut self.changed)
    }
}

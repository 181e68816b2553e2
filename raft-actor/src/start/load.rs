//! Reads a node's store from end to end, and sets it aside if it is damaged.

use raft_proto::{Index, RawNode, Recovered, Replica, Term};
use raft_storage::{Identity, LogState, LogStore, SnapshotFile, StorageError};

use super::plan::Plan;
use crate::StartError;
use crate::apply::Position;
use crate::clock::Clock;
use crate::snapshots::NOTHING_SHARED;
use crate::witness::Backlog;

/// The log is read in pages of this size, so that a long one needs no more memory than a short one.
const PAGE_BYTES: usize = 1 << 20;

type Found = Result<Option<LogState>, StorageError>;

/// A store's contents, checked from end to end.
pub(crate) struct Loaded {
    pub(crate) state: LogState,
    pub(crate) core: RawNode,
    pub(crate) snapshot: Option<SnapshotFile>,
    /// The entries through here are in the state machine already, and are not handed out.
    pub(crate) skipped: Index,
    /// The size of those among them that come after the snapshot.
    pub(crate) skipped_bytes: u64,
    /// It has counted the entries that are not handed out.
    pub(crate) backlog: Backlog,
    pub(crate) on_disk: StateOnDisk,
    /// What the state machine holds on its own disk, if the log is empty.
    pub(crate) state_without_log: Option<Position>,
}

/// What becomes of the state that a state machine holds on its own disk.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum StateOnDisk {
    /// The log continues it, or there is none.
    Continued,
    /// This node's own snapshot replaces it.
    Superseded,
    /// The log is empty, so a snapshot from the leader must replace it.
    Outlived,
}

pub(crate) struct Loader<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) store: &'a mut dyn LogStore,
    pub(crate) has_network: bool,
    pub(crate) clock: &'a Clock,
    pub(crate) rng: &'a mut fastrand::Rng,
    /// What the state machine holds on its own disk.
    pub(crate) held: Option<Position>,
}

impl Loader<'_> {
    /// `found` is what the store said when it was opened.
    pub(crate) async fn load_or_set_aside(&mut self, found: Found) -> Result<Loaded, StartError> {
        let may_heal = self.plan.config.self_heal && self.has_network;
        let loaded = match self.load(found).await {
            Err(StartError::Storage(damage)) if damage.is_corruption() && may_heal => {
                let fresh = self.fresh_identity();
                let Some(aside) = self.store.set_aside(fresh).await? else {
                    return Err(damage.into());
                };
                tracing::error!(
                    "{damage}; the damaged files are now in {}, and this node starts empty, with no \
                     vote until the other members take it back",
                    aside.moved_to.display()
                );
                let found = self.store.load().await;
                self.load(found).await?
            }
            loaded => loaded?,
        };
        let alone = loaded.core.membership().is_sole_voter(self.plan.id);
        if !self.has_network && !alone && loaded.state.identity.cluster.is_some() {
            let reason = "the stored data belongs to a cluster with other voters, so this node \
                          needs `listen` or `network`";
            return Err(StartError::Settings(reason.into()));
        }
        let (kind, me) = (self.plan.kind, loaded.state.identity.replica);
        kind.check_membership(loaded.core.membership(), me)
            .and(loaded.snapshot.iter().try_for_each(|file| kind.check_snapshot(file)))
            .map_err(StartError::from_machine)?;
        Ok(loaded)
    }

    fn fresh_identity(&mut self) -> Identity {
        Identity::new(Replica::new(self.plan.id, self.rng.u64(..)))
    }

    /// A node with no network founds its cluster at once, so this is the time to refuse.
    fn check_may_found(&self) -> Result<(), StartError> {
        if self.held.is_some() {
            let reason = "it holds state, but the log is empty and there is no network to \
                          fetch it over; put the log back, or move the state's files away";
            Err(StartError::StateMachine(reason.into()))
        } else if self.plan.config.never_found {
            let reason = "the store is empty and `never_found` is set, but there is no network \
                          over which to join a cluster";
            Err(StartError::Settings(reason.into()))
        } else {
            Ok(())
        }
    }

    /// Works out which cluster the node is in, where the store alone does not tell.
    fn settle_cluster(&self, state: &mut LogState) {
        // A node that has seen no term has joined nothing. An earlier release wrote the cluster of
        // the state machine here, which would keep the node out of any other.
        if state.hard_state.term == Term(0) && !state.identity.replaces_damaged {
            state.identity.cluster = None;
        }
        if let Some(held) = self.held.filter(|_| !self.outlives(state)) {
            state.identity.cluster.get_or_insert(held.cluster);
        }
    }

    /// Whether state on disk would have outlived this log.
    fn outlives(&self, state: &LogState) -> bool {
        state.last == Index(0) && !self.plan.config.keep_state_without_log
    }

    /// State on disk is good for the cluster that made it, and for one recovered from that cluster,
    /// as far as the two share a log.
    fn judge_state(&self, state: &LogState) -> Result<StateOnDisk, StartError> {
        let Some(held) = self.held else { return Ok(StateOnDisk::Continued) };
        if self.outlives(state) {
            return Ok(StateOnDisk::Outlived);
        }
        if state.identity.cluster == Some(held.cluster) {
            return Ok(StateOnDisk::Continued);
        }
        let shared = state.identity.parent.filter(|(parent, _)| *parent == held.cluster);
        match (shared.map(|(_, index)| index), state.snapshot.map(|last| last.index)) {
            // A crash has brought the replaced state back.
            (Some(NOTHING_SHARED), Some(_)) => Ok(StateOnDisk::Superseded),
            // After a restore, the backup is what counts, even at the same index.
            (Some(shared), Some(covered)) if held.index <= shared.min(covered) => {
                Ok(StateOnDisk::Superseded)
            }
            (Some(shared), _) if held.index <= shared => Ok(StateOnDisk::Continued),
            _ => {
                let reason = format!(
                    "its own files hold index {} of cluster {}, which this log does not continue; \
                     move the state machine's files away, and they will be rebuilt",
                    held.index, held.cluster
                );
                Err(StartError::StateMachine(reason.into()))
            }
        }
    }

    async fn load(&mut self, found: Found) -> Result<Loaded, StartError> {
        let found = found?;
        if !self.has_network && found.is_none_or(|state| state.last == Index(0)) {
            self.check_may_found()?;
        }
        let mut state = match found {
            Some(state) => state,
            None => {
                let state = LogState::new(self.fresh_identity());
                self.store.write(state, Vec::new()).await?;
                state
            }
        };
        let (found, expected) = (state.identity.replica.id, self.plan.id);
        if found != expected {
            return Err(StorageError::wrong_node(found, expected).into());
        }
        self.settle_cluster(&mut state);
        let on_disk = self.judge_state(&state)?;

        let snapshots = self.store.snapshots();
        let files = snapshots.clone();
        let open = move || {
            let file = state.snapshot.map(|last| files.open(last)).transpose()?;
            file.as_ref().map(SnapshotFile::verify).transpose()?;
            files.clean(state.snapshot).map(|()| file)
        };
        let snapshot = snapshots.unblock(open).await?;

        let meta = snapshot.as_ref().map(|file| file.header().meta.clone());
        let covered = state.snapshot.unwrap_or_default().index;
        let held = self.held.filter(|_| on_disk == StateOnDisk::Continued);
        let held = held.map(|held| held.index).unwrap_or_default();
        let mut recovered = Recovered::new(state.hard_state, state.base, meta);
        recovered.skip_applied(held);
        let (mut unread, mut skipped_bytes) = (state.indexes(), 0);
        let mut backlog = Backlog::new(self.plan.config.max_witness_bytes);
        while !unread.is_empty() {
            let page = self.store.read(unread.clone(), PAGE_BYTES).await?;
            if page.is_empty() {
                return Err(inconsistent(format!("entry {} is missing", unread.start)));
            }
            for entry in page.iter().take(unread.end.since(unread.start) as usize) {
                recovered.push(entry).map_err(inconsistent)?;
                if entry.id.index > covered && entry.id.index <= held {
                    skipped_bytes += entry.size() as u64;
                }
                if entry.id.index <= covered.max(held) {
                    backlog.count(entry);
                }
                unread.start = entry.id.index + 1;
            }
        }

        let (config, me) = (self.plan.config.raft.clone(), state.identity.replica);
        let core = RawNode::new(config, me, recovered, self.clock.now(), self.rng.u64(..))
            .map_err(inconsistent)?;
        let skipped = core.snapshot_meta().last.index;
        let state_without_log = self.held.filter(|_| state.last == Index(0));
        Ok(Loaded {
            state,
            core,
            snapshot,
            skipped,
            skipped_bytes,
            backlog,
            on_disk,
            state_without_log,
        })
    }
}

fn inconsistent(detail: impl ToString) -> StartError {
    StorageError::corrupt("the log", detail.to_string()).into()
}

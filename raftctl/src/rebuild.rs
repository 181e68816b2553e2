//! Makes a cluster of one from a backup or from a survivor. It has a new id, so that no node of the
//! old one can join it and bring back a history that has parted from its own.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use futures::executor::block_on;
use raft_proto::{
    Address, ClusterId, Entry, HardState, Index, LogId, Membership, NodeId, Replica, SnapshotMeta,
    Term,
};
use raft_storage::{Identity, LogState, LogStore, SnapshotFile, SnapshotHeader, Wal};

use crate::console::{confirm, say};
use crate::directory::{Directory, Store, check, copy};
use crate::error::Result;

const NEXT_STEPS: &str = "Start this node, then start the others with empty directories and no \
                          founders, and add them. If their state machines keep files of their \
                          own, this node's state replaces what those hold.";

fn random() -> u64 {
    RandomState::new().hash_one(0)
}

pub(crate) fn restore(
    backup: &Path,
    dir: &Path,
    id: NodeId,
    address: Address,
    yes: bool,
) -> Result<()> {
    let backup = SnapshotFile::open(backup)?;
    check(&backup)?;
    let occupied = || {
        let advice = "move it away, or choose an empty directory";
        format!("{} already holds a node's data; {advice}", dir.display())
    };
    match block_on(Store::read_only(dir).0.load()) {
        Ok(Some(_)) => return Err(occupied().into()),
        Err(error) if error.is_corruption() => {
            return Err(format!("{} ({error})", occupied()).into());
        }
        // It may not exist yet. Any other fault shows again when it is opened for writing.
        Ok(None) | Err(_) => {}
    }
    let (old, last) = (backup.header().cluster, backup.id().last);
    let plan = format!(
        "This makes a NEW cluster in {}, whose only member is node {id} at {address:?}.\n\
         It holds the state of cluster {old} as of index {}. Later writes are not in it.\n\
         The old cluster's nodes cannot join it, and must be kept away from clients.\n\
         If the state machine keeps files of its own, move them away before this node starts. \
         They are rebuilt from the backup.",
        dir.display(),
        last.index
    );
    confirm(&plan, yes)?;

    let mut store = Store(Wal::new(dir));
    if block_on(store.0.load())?.is_some() {
        return Err(occupied().into());
    }
    let (replica, cluster) = (Replica::new(id, random()), ClusterId(random()));
    let membership = Arc::new(Membership::of_voters(last, [(replica, address)]));
    let header = SnapshotHeader { cluster, meta: SnapshotMeta { last, membership } };
    let mut writer = store.0.snapshots().create(&header)?;
    copy(&backup, &mut writer, "writing the snapshot")?;
    writer.finish()?;

    // Until this one write, the directory counts as empty, and the restore can be run again.
    let mut state = LogState::new(Identity::new(replica));
    (state.identity.cluster, state.identity.parent) = (Some(cluster), Some((old, last.index)));
    state.hard_state = HardState { term: last.term, vote: None, commit: last.index };
    (state.snapshot, state.base, state.last) = (Some(last), last, last.index);
    block_on(store.0.write(state, Vec::new()))?;
    say(&format!("Made cluster {cluster}. {NEXT_STEPS}"))
}

pub(crate) fn recover(dir: &Path, address: Option<Address>, yes: bool) -> Result<()> {
    let found = Store::read_only(dir).read()?;
    Survivor::new(dir, found, address)?.recover(Rewrite::default(), yes)
}

/// A change to the end of a survivor's log. The default changes nothing.
#[derive(Default)]
pub(crate) struct Rewrite {
    /// They replace the log from the first of them to its end.
    pub(crate) entries: Vec<Entry>,
    /// Lines for the plan that say what is different.
    pub(crate) summary: Vec<String>,
}

/// A stopped node whose log can be carried over into a new cluster.
pub(crate) struct Survivor<'a> {
    dir: &'a Path,
    state: LogState,
    cluster: ClusterId,
    membership: Arc<Membership>,
    last_term: Term,
    address: Address,
}

impl<'a> Survivor<'a> {
    /// With no `address`, the node keeps the one that it has.
    pub(crate) fn new(dir: &'a Path, found: Directory, address: Option<Address>) -> Result<Self> {
        let Directory { state, snapshot, membership, last_term } = found;
        snapshot.as_ref().map(check).transpose()?;
        let (Some(cluster), Some(membership)) = (state.identity.cluster, membership) else {
            return Err(format!("{} holds no entries; use another node", dir.display()).into());
        };
        let recorded = membership.member(state.identity.replica.id).map(|me| me.address.clone());
        let address =
            address.or(recorded).ok_or("the log has no address for this node; pass --address")?;
        Ok(Survivor { dir, state, cluster, membership, last_term, address })
    }

    /// Shows the plan, and if the operator agrees, carries it out in one atomic write.
    pub(crate) fn recover(self, rewrite: Rewrite, yes: bool) -> Result<()> {
        let (parent, mut shared) = self.parent();
        if let Some(changed) = rewrite.entries.first() {
            shared = shared.min(changed.id.index - 1);
        }
        confirm(&self.plan(&rewrite.summary, shared), yes)?;

        let Survivor { dir, mut state, address, .. } = self;
        let mut store = Store(Wal::new(dir));
        if block_on(store.0.load())? != Some(state) {
            return Err(
                "nothing was changed: the directory has been written to since it was read".into()
            );
        }
        let (cluster, me) = (ClusterId(random()), state.identity.replica);
        let id = LogId::new(state.hard_state.term.next(), state.last + 1);
        let mut entries = rewrite.entries;
        entries.push(Entry::membership(id, Membership::of_voters(id, [(me, address)])));
        (state.identity.cluster, state.identity.parent) = (Some(cluster), Some((parent, shared)));
        state.hard_state = HardState { term: id.term, vote: None, commit: id.index };
        state.last = id.index;
        block_on(store.0.write(state, entries))?;
        say(&format!("Made cluster {cluster}. {NEXT_STEPS}"))
    }

    /// The cluster that a state machine's own files name, and how far this log is that cluster's.
    fn parent(&self) -> (ClusterId, Index) {
        let LogState { identity, hard_state, snapshot, last, .. } = self.state;
        // A lone voter that starts votes for itself, and appends an entry.
        let never_ran = hard_state.vote.is_none()
            && self.membership.id().index == last
            && self.membership.members().count() == 1;
        // A node applies entries before its own write of them ends. Beyond the stored commit index,
        // the files may thus hold another leader's entries, and this log the ones that they replace.
        let committed = hard_state.commit.max(snapshot.unwrap_or_default().index);
        identity.parent.filter(|_| never_ran).unwrap_or((self.cluster, committed))
    }

    fn plan(&self, changes: &[String], shared: Index) -> String {
        let Survivor { dir, state, cluster, membership, last_term, address } = self;
        let me = state.identity.replica.id;
        let others: Vec<_> =
            membership.members().map(|(id, _)| id).filter(|id| *id != me).collect();
        let changes: String = changes.iter().map(|line| format!("{line}\n")).collect();
        format!(
            "This turns {} into a NEW cluster, whose only member is node {me} at {address:?}.\n\
             It keeps the log of cluster {cluster}, through index {} of term {last_term}, and \
             commits the {} entries not known to be committed.\n\
             {changes}\
             Acknowledged writes that this node never received are LOST. Of several nodes, use \
             the one with the highest last term, then last index.\n\
             Nodes {others:?} cannot join with their present data, and must be kept away from \
             clients.\n\
             If the state machine keeps files of its own, and they are ahead of index {shared}, \
             this node will refuse to start. Move them away, and they are rebuilt from the log.",
            dir.display(),
            state.last,
            state.last.since(state.hard_state.commit)
        )
    }
}

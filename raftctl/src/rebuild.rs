//! Makes a cluster of one from a backup or from a survivor. It has a new id, so that no node of the
//! old one can join it and bring back a history that has parted from its own.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use futures::executor::block_on;
use raft_actor::stored::is_witness;
use raft_proto::{
    Address, ClusterId, Entry, HardState, Index, LogId, Membership, NodeId, Replica, SnapshotMeta,
    Term,
};
use raft_storage::{Identity, LogState, LogStore, SnapshotFile, SnapshotHeader, Wal};

use crate::console::{confirm, say};
use crate::directory::{Directory, Store, check, copy};
use crate::error::Result;
use crate::host::HostDir;

const NEXT_STEPS: &str = "Start this node, then start the others with empty directories and no \
                          founders, and add them. If their state machines keep files of their \
                          own, this node's state replaces what those hold.";

pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(0)
}

pub(crate) fn occupied(dir: &Path) -> String {
    let advice = "move it away, or choose an empty directory";
    format!("{} already holds a node's data; {advice}", dir.display())
}

pub(crate) fn check_unused(dir: &Path) -> Result<()> {
    match block_on(Store::read_only(dir).log.load()) {
        Ok(Some(_)) => Err(occupied(dir).into()),
        Err(error) if error.is_corruption() => Err(format!("{} ({error})", occupied(dir)).into()),
        _ if HostDir::is_at(dir).unwrap_or(false) => Err(occupied(dir).into()),
        // It may not exist yet. Any other fault shows again when it is opened for writing.
        Ok(None) | Err(_) => Ok(()),
    }
}

/// For a new cluster of one whose log starts after a snapshot through `last`: the header of that
/// snapshot, and the state that names it.
pub(crate) fn first_snapshot(
    cluster: ClusterId,
    me: (Replica, Address),
    last: LogId,
    parent: Option<(ClusterId, Index)>,
) -> (SnapshotHeader, LogState) {
    let mut state = LogState::new(Identity::new(me.0));
    (state.identity.cluster, state.identity.parent) = (Some(cluster), parent);
    state.hard_state = HardState { term: last.term, vote: None, commit: last.index };
    (state.snapshot, state.base, state.last) = (Some(last), last, last.index);
    let membership = Arc::new(Membership::of_voters(last, [me]));
    (SnapshotHeader { cluster, meta: SnapshotMeta { last, membership } }, state)
}

pub(crate) fn restore(
    backup: &Path,
    dir: &Path,
    id: NodeId,
    address: Address,
    yes: bool,
) -> Result<()> {
    let (path, backup) = (backup.display(), SnapshotFile::open(backup)?);
    check(&backup)?;
    if backup.is_empty() {
        return Err(format!(
            "nothing was changed: {path} is the snapshot of a witness, and holds no state; use a \
             backup, or the snapshot of a member that is no witness"
        )
        .into());
    }
    check_unused(dir)?;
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

    let mut store = Store::new(Wal::new(dir));
    if block_on(store.log.load())?.is_some() {
        return Err(occupied(dir).into());
    }
    let (me, cluster) = ((Replica::new(id, random()), address), ClusterId(random()));
    let (header, state) = first_snapshot(cluster, me, last, Some((old, last.index)));
    let mut writer = store.log.snapshots().create(&header)?;
    copy(&backup, &mut writer, "writing the snapshot")?;
    writer.finish()?;

    // Until this one write, the directory counts as empty, and the restore can be run again.
    block_on(store.log.write(state, Vec::new()))?;
    say(&format!("Made cluster {cluster}. {NEXT_STEPS}"))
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
        found.check_has_state()?;
        let Directory { state, snapshot, membership, last_term, .. } = found;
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
        confirm(&self.plan(&rewrite.summary, self.parent_after(&rewrite).1), yes)?;
        let mut store = Store::new(Wal::new(self.dir));
        if block_on(store.log.load())? != Some(self.state) {
            return Err(
                "nothing was changed: the directory has been written to since it was read".into()
            );
        }
        let cluster = ClusterId(random());
        let (state, entries) = self.into_write(cluster, rewrite);
        block_on(store.log.write(state, entries))?;
        say(&format!("Made cluster {cluster}. {NEXT_STEPS}"))
    }

    /// The write that makes this node the only member of `cluster`.
    pub(crate) fn into_write(self, cluster: ClusterId, rewrite: Rewrite) -> (LogState, Vec<Entry>) {
        let parent = self.parent_after(&rewrite);
        let Survivor { mut state, address, .. } = self;
        let (me, mut entries) = (state.identity.replica, rewrite.entries);
        let id = LogId::new(state.hard_state.term.next(), state.last + 1);
        entries.push(Entry::membership(id, Membership::of_voters(id, [(me, address)])));
        (state.identity.cluster, state.identity.parent) = (Some(cluster), Some(parent));
        state.hard_state = HardState { term: id.term, vote: None, commit: id.index };
        state.last = id.index;
        (state, entries)
    }

    pub(crate) fn state(&self) -> LogState {
        self.state
    }

    pub(crate) fn membership(&self) -> &Membership {
        &self.membership
    }

    /// Whether its own log lists it, in its present incarnation. One that is catching up is not yet.
    pub(crate) fn is_member(&self) -> bool {
        self.membership.contains(self.state.identity.replica)
    }

    /// A replica gets its vote only once it has caught up.
    pub(crate) fn is_voter(&self) -> bool {
        self.is_member() && self.membership.is_voter(self.state.identity.replica.id)
    }

    /// What a plan says of the old cluster's witnesses. An operator may overlook them, since a command
    /// that stops the other members does not stop them.
    pub(crate) fn about_witnesses(&self) -> String {
        let ids = self.membership.members().map(|(id, _)| id);
        match &Vec::from_iter(ids.filter(|id| is_witness(&self.membership, *id)))[..] {
            [] => String::new(),
            ids => format!(
                "The witnesses {ids:?} hold the old log too, and may still be running. Nothing is \
                 taken from them. Stop and empty them like the others; each is a witness again if \
                 it is started as one.\n"
            ),
        }
    }

    pub(crate) fn address(&self) -> Address {
        self.address.clone()
    }

    fn parent_after(&self, rewrite: &Rewrite) -> (ClusterId, Index) {
        let (parent, shared) = self.parent();
        (parent, rewrite.entries.first().map_or(shared, |it| shared.min(it.id.index - 1)))
    }

    /// The cluster that a state machine's own files name, and how far this log is that cluster's.
    pub(crate) fn parent(&self) -> (ClusterId, Index) {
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
        let witnesses = self.about_witnesses();
        format!(
            "This turns {} into a NEW cluster, whose only member is node {me} at {address:?}.\n\
             It keeps the log of cluster {cluster}, through index {} of term {last_term}, and \
             commits the {} entries not known to be committed.\n\
             {changes}\
             Acknowledged writes that this node never received are LOST. Of several nodes, use \
             the one with the highest last term, then last index.\n\
             Nodes {others:?} cannot join with their present data, and must be kept away from \
             clients.\n\
             {witnesses}\
             If the state machine keeps files of its own, and they are ahead of index {shared}, \
             this node will refuse to start. Move them away, and they are rebuilt from the log.",
            dir.display(),
            state.last,
            state.last.since(state.hard_state.commit)
        )
    }
}

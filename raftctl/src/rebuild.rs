//! `restore` and `recover`. Both make a cluster with a new id, so that no node of the old one can
//! join it and bring back a history that has parted from its own.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use futures::executor::block_on;
use raft_proto::{
    Address, ClusterId, Entry, HardState, Index, LogId, Membership, NodeId, Replica, SnapshotMeta,
};
use raft_storage::{Identity, LogState, LogStore, SnapshotFile, SnapshotHeader, Wal};

use crate::Result;
use crate::console::{confirm, say};
use crate::directory::{Store, check, copy};

const NEXT_STEPS: &str = "Start this node, then start the others with empty directories and no \
                          founders, and add them.";

fn random() -> u64 {
    RandomState::new().hash_one(0)
}

fn check_address(address: &Address) -> Result<()> {
    if address.as_str().len() > Address::MAX_LEN {
        return Err(format!("an address has at most {} bytes", Address::MAX_LEN).into());
    }
    Ok(())
}

pub(crate) fn restore(
    backup: &Path,
    dir: &Path,
    id: NodeId,
    address: Address,
    yes: bool,
) -> Result<()> {
    check_address(&address)?;
    let backup = SnapshotFile::open(backup)?;
    check(&backup)?;
    let occupied =
        || format!("{} already holds a node's data; choose an empty directory", dir.display());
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
         The old cluster's nodes cannot join it, and must be kept away from clients.",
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
    found.snapshot.as_ref().map(check).transpose()?;
    let (state, me) = (found.state, found.state.identity.replica);
    let (Some(old), Some(membership)) = (state.identity.cluster, found.membership) else {
        return Err(format!("{} holds no entries; recover from another node", dir.display()).into());
    };
    let recorded = membership.member(me.id).map(|member| member.address.clone());
    let address =
        address.or(recorded).ok_or("the log has no address for this node; pass --address")?;
    check_address(&address)?;
    let others: Vec<_> = membership.members().map(|(id, _)| id).filter(|id| *id != me.id).collect();
    let plan = format!(
        "This turns {} into a NEW cluster, whose only member is node {} at {address:?}.\n\
         It keeps the whole log of cluster {old}, through index {} of term {}, and commits the {} \
         entries not known to be committed.\n\
         Acknowledged writes that this node never received are LOST. Of several survivors, recover \
         the one with the highest last term, then last index.\n\
         Nodes {others:?} cannot join with their present data, and must be kept away from clients.",
        dir.display(),
        me.id,
        state.last,
        found.last_term,
        state.last.since(state.hard_state.commit)
    );
    confirm(&plan, yes)?;

    let mut store = Store(Wal::new(dir));
    if block_on(store.0.load())? != Some(state) {
        return Err(
            "nothing was changed: the directory has been written to since it was read".into()
        );
    }
    let cluster = ClusterId(random());
    let id = LogId::new(state.hard_state.term.next(), state.last + 1);
    let entry = Entry::membership(id, Membership::of_voters(id, [(me, address)]));
    // If this cluster was made and never ran, a state machine on disk still names the one before.
    let unused = |(_, shared): &(ClusterId, Index)| {
        state.hard_state.vote.is_none() && found.last_other <= *shared
    };
    let mut next = state;
    next.identity.parent = state.identity.parent.filter(unused).or(Some((old, state.last)));
    (next.identity.cluster, next.last) = (Some(cluster), id.index);
    next.hard_state = HardState { term: id.term, vote: None, commit: id.index };
    block_on(store.0.write(next, vec![entry]))?;
    say(&format!("Made cluster {cluster}. {NEXT_STEPS}"))
}

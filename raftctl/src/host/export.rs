//! Copies one group's replica out of a host, as the directory of a lone node.
//!
//! Only the application can turn a log into a state. So it opens the copy, perhaps after `skip`, and
//! imports that state as a new group. The other groups are not touched, and their cluster runs on.

use std::path::Path;

use futures::executor::block_on;
use raft_actor::stored::replica_address;
use raft_proto::{ClusterId, GroupId};
use raft_storage::{LogState, Wal};

use super::{HostDir, name};
use crate::console::say;
use crate::directory::{PAGE_BYTES, Store, copy};
use crate::error::Result;
use crate::rebuild::{Rewrite, Survivor, check_unused, occupied, random};

pub(crate) fn export(dir: &Path, group: GroupId, to: &Path) -> Result<()> {
    let host = HostDir::read_only(dir, None)?;
    let mut from = host.store(group)?;
    let found = from.read()?;
    if found.membership.is_none() {
        return Err(format!("this replica of {} is empty; use another host", name(group)).into());
    }
    let (snapshot, last_term) = (found.snapshot.clone(), found.last_term);
    let survivor = Survivor::new(dir, found, Some(replica_address(host.id)))?;
    let (old, is_voter) = (survivor.state(), survivor.is_voter());

    check_unused(to)?;
    let mut out = Store::new(Wal::new(to));
    if block_on(out.log.load())?.is_some() {
        return Err(occupied(to).into());
    }
    if let Some(snapshot) = snapshot {
        let mut writer = out.log.snapshots().create(snapshot.header())?;
        copy(&snapshot, &mut writer, "writing the snapshot")?;
        writer.finish()?;
    }
    // Until the last write, the commit index is beyond the log, and no node starts on the copy.
    let mut partial = LogState::new(old.identity);
    (partial.base, partial.last) = (old.base, old.base.index);
    (partial.snapshot, partial.hard_state) = (old.snapshot, old.hard_state);
    partial.hard_state.commit = old.last + 1;
    while partial.last < old.last {
        let page = block_on(from.log.read(partial.last + 1..old.last + 1, PAGE_BYTES))?;
        partial.last = partial.last + page.len() as u64;
        block_on(out.log.write(partial, page))?;
    }
    let (state, entries) = survivor.into_write(ClusterId(random()), Rewrite::default());
    block_on(out.log.write(state, entries))?;

    let warning = if is_voter { "" } else { "This replica is NO VOTER, and may be far behind.\n" };
    say(&format!(
        "{} now holds node {}, the only member of a new cluster, with the log of {} through index \
         {} of term {last_term}.\n\
         {warning}\
         Acknowledged writes that this host never received are not in it. Of several hosts, use \
         the one with the highest last term, then last index.",
        to.display(),
        host.id,
        name(group),
        old.last,
    ))
}

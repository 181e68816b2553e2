//! Creates the shards, and makes sure that every host counts as many as its cluster has.
//!
//! The count decides where a key is, so a host with another count would hide keys from the rest.
//! It is stored nowhere but in the list of groups, which is created in this order:
//!
//! 1. The highest shard. Its id fixes the count, even if every host then crashes.
//! 2. The shards in between, many at a time.
//! 3. Shard 0. Any copy of the directory that has it has them all, so a host that restarts can
//!    check its count with no quorum.
//!
//! Every host does this, and creating a group twice does no harm.
//!
//! Two hosts with different counts must not both take the first step. So a host takes it only once
//! the directory shows its own card, and no card with another count. Of two such hosts, the one whose
//! card was recorded later sees the other's.

use std::fmt;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use raft_actor::{Error, GroupId, Host};
use tokio::time::sleep;

use super::{Card, unavailable};
use crate::kv::store::Store;

pub(super) const NOT_YET: &str = "the shards are not all created yet";
/// Calls that are under way together share their writes to the directory.
const AT_ONCE: usize = 256;
const POLL: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(100);

/// This host was started with another count than its cluster has.
#[derive(Debug)]
pub(in crate::kv) struct WrongCount {
    given: u64,
    actual: u64,
}

impl fmt::Display for WrongCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let WrongCount { given, actual } = self;
        write!(f, "it has --shards {given}, and its cluster has {actual}; the number cannot change")
    }
}

/// Returns once all `count` shards exist. Until then, it calls `report` with each obstacle.
pub(super) async fn ensure(
    host: &Host<Store>,
    count: u64,
    report: impl Fn(String),
) -> Result<(), WrongCount> {
    let counted_here = async {
        while host.locate(GroupId(0)).is_none() {
            sleep(POLL).await;
        }
        host.status().groups as u64
    };
    let counted_by_a_quorum = async {
        loop {
            match fix_count(host, count).await {
                Ok(actual) if actual != count => return actual,
                Ok(_) => {
                    report(NOT_YET.to_owned());
                    if let Err(error) = create_the_rest(host, count).await {
                        report(format!("{NOT_YET}: {}", error.cause()));
                    }
                }
                Err(error) => report(format!("{NOT_YET}: {}", error.cause())),
            }
            sleep(RETRY).await;
        }
    };
    let actual = tokio::select! {
        biased;
        actual = counted_here => actual,
        actual = counted_by_a_quorum => actual,
    };
    if actual == count { Ok(()) } else { Err(WrongCount { given: count, actual }) }
}

/// The cluster's count. If it has none yet, that becomes `count`.
async fn fix_count(host: &Host<Store>, count: u64) -> Result<u64, Error> {
    // The cards come first: a host might create a shard, and then restart with another count.
    let directory = host.status().directory;
    if let Some(highest) = host.groups().await?.into_iter().max() {
        return Ok(highest.0 + 1);
    }
    for &id in directory.members.keys() {
        if let Some(Card { shards, .. }) = Card::of(id, &directory).filter(|it| it.shards != count)
        {
            return Err(unavailable(format!(
                "host {id} has --shards {shards}, and this one has {count}; give all the same number"
            )));
        }
    }
    if Card::of(directory.id, &directory).is_none() {
        return Err(unavailable("the cluster has not recorded this host's --shards".into()));
    }
    host.create(GroupId(count - 1)).await?;
    Ok(count)
}

async fn create_the_rest(host: &Host<Store>, count: u64) -> Result<(), Error> {
    let missing = (1..count).map(GroupId).filter(|shard| host.locate(*shard).is_none());
    stream::iter(missing).map(Ok).try_for_each_concurrent(AT_ONCE, |it| host.create(it)).await?;
    host.create(GroupId(0)).await
}

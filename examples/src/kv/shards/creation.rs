//! Creates the shards, and makes sure that this host counts as many as its cluster does.
//!
//! Every group's id names the count. So the first group that is created fixes it, and any host can
//! create the rest, at any time. Creating a group twice does no harm.
//!
//! Two hosts with different counts must not both create a first group. So a host does that only once
//! the directory shows its own card, and no card with another count. Of two such hosts, the one whose
//! card was recorded later sees the other's.

use std::cell::Cell;
use std::fmt;
use std::sync::OnceLock;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use raft_actor::{Error, GroupId, Host};
use tokio::time::sleep;

use super::{Card, Layout, unavailable};
use crate::kv::store::Store;

/// Whether the shards were there before this host looked.
pub(super) enum Found {
    Old,
    New,
}

pub(super) const NOT_YET: &str = "the shards are not all created yet";
/// Calls that are under way together share their writes to the directory.
const AT_ONCE: usize = 256;
const POLL: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(100);

/// This host was started with another count than its cluster has.
#[derive(Debug)]
pub(in crate::kv) struct WrongCount {
    given: Layout,
    actual: Layout,
}

impl fmt::Display for WrongCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (given, actual) = (self.given.count(), self.actual.count());
        write!(f, "it has --shards {given}, and its cluster has {actual}; the number cannot change")
    }
}

/// Returns once all groups of the `given` layout exist. Until then, it calls `report` with each
/// obstacle. `started` is the first group for which this host has opened a store. A witness opens none,
/// so it needs a quorum to find out that its count is wrong.
pub(super) async fn ensure(
    host: &Host<Store>,
    given: Layout,
    started: &OnceLock<GroupId>,
    report: impl Fn(String),
) -> Result<Found, WrongCount> {
    let found = Cell::new(Found::Old);
    let on_creation = || {
        found.set(Found::New);
        report(NOT_YET.to_owned());
    };
    // A host that restarts needs no quorum for this.
    let seen_here = async {
        for group in given.groups() {
            while host.locate(group).is_none() {
                match started.get().copied().map(Layout::of) {
                    Some(actual) if actual != given => return actual,
                    _ => sleep(POLL).await,
                }
            }
        }
        given
    };
    let created = async {
        loop {
            match create_missing(host, given, on_creation).await {
                Ok(actual) => return actual,
                Err(error) => report(format!("{NOT_YET}: {}", error.cause())),
            }
            sleep(RETRY).await;
        }
    };
    let actual = tokio::select! {
        biased;
        actual = seen_here => actual,
        actual = created => actual,
    };
    if actual == given { Ok(found.into_inner()) } else { Err(WrongCount { given, actual }) }
}

/// Returns the cluster's layout. If that is not the `given` one, it creates nothing.
async fn create_missing(
    host: &Host<Store>,
    given: Layout,
    on_creation: impl Fn(),
) -> Result<Layout, Error> {
    // The cards come first: a host might create a group, and then restart with another count.
    let agreement = check_cards(host, given.count());
    let groups = host.groups().await?;
    match groups.first().copied().map(Layout::of) {
        Some(actual) if actual != given || groups.len() as u64 == given.count() => {
            return Ok(actual);
        }
        Some(_) => {}
        None => agreement?,
    }
    on_creation();
    let missing = stream::iter(given.groups().filter(|group| host.locate(*group).is_none()));
    missing.map(Ok).try_for_each_concurrent(AT_ONCE, |group| host.create(group)).await?;
    Ok(given)
}

fn check_cards(host: &Host<Store>, count: u64) -> Result<(), Error> {
    let directory = host.directory_status();
    let declared = |&id| Some((id, Card::of(id, &directory)?.shards));
    let mut others = directory.members.keys().filter_map(declared);
    if let Some((id, other)) = others.find(|(_, other)| *other != count) {
        return Err(unavailable(format!(
            "host {id} has --shards {other}, and this one has {count}; give all the same number"
        )));
    }
    match declared(&host.id()) {
        Some(_) => Ok(()),
        None => Err(unavailable("the cluster has not recorded this host's --shards".into())),
    }
}

//! When to try again with a replica that has failed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use raft_proto::GroupId;
use tokio::time::{Instant, sleep_until};

/// Each wait is twice as long as the one before, up to so many election timeouts. A replica that has
/// run for that long starts afresh.
const MAX_TIMEOUTS: u32 = 256;

pub(super) struct Backoff {
    timeout: Duration,
    failures: BTreeMap<GroupId, Failure>,
    due: BTreeSet<(Instant, GroupId)>,
}

struct Failure {
    /// How many came just before it.
    earlier: u32,
    retry_at: Instant,
}

impl Backoff {
    pub(super) fn new(election_timeout: Duration) -> Backoff {
        Backoff { timeout: election_timeout, failures: BTreeMap::new(), due: BTreeSet::new() }
    }

    /// If the cause `is_harmless`, a start mends it, so the first comes at once.
    pub(super) fn on_failed(&mut self, group: GroupId, is_harmless: bool) {
        let now = Instant::now();
        let is_recent = |last: &Failure| now < last.retry_at + self.timeout * MAX_TIMEOUTS;
        let earlier =
            self.failures.remove(&group).filter(is_recent).map_or(0, |last| last.earlier + 1);
        let timeouts = if earlier == 0 && is_harmless { 0 } else { 2u32.saturating_pow(earlier) };
        let retry_at = now + self.timeout * timeouts.min(MAX_TIMEOUTS);
        self.failures.insert(group, Failure { earlier, retry_at });
        self.due.insert((retry_at, group));
    }

    pub(super) fn forget(&mut self, group: GroupId) {
        self.failures.remove(&group);
    }

    pub(super) fn has_failed(&self, group: GroupId) -> bool {
        self.failures.contains_key(&group)
    }

    pub(super) fn must_wait(&self, group: GroupId) -> bool {
        self.failures.get(&group).is_some_and(|last| Instant::now() < last.retry_at)
    }

    /// Waits until some group's wait is over. Dropping the future loses none.
    pub(super) async fn next_due(&mut self) -> GroupId {
        let Some(&(at, group)) = self.due.first() else { return std::future::pending().await };
        sleep_until(at).await;
        self.due.pop_first();
        group
    }
}

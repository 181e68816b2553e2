//! Wakes the replicas that sleep in the belief of something that is no longer so.
//!
//! When a host fails, thousands of groups need an election. Held all at once, these would take longer
//! than their timeouts. So they take turns. A group that has a caller does not wait for its turn,
//! since the call itself wakes it.

use super::replicas::Running;
use super::site::Site;
use crate::StateMachine;

pub(super) async fn run<S: StateMachine>(site: &Site<S>) {
    let (roster, pace) = (&site.commons.roster, &site.commons.budgets.wakings);
    let mut seen = 0;
    loop {
        seen = site.contacts.wait_for(|count| count != seen).await;
        let signs = roster.signs();
        // The next leader of a group wakes the other replicas itself, so each host begins with the
        // groups that it should lead.
        let leaves_to_another = |running: &Running<S>| {
            running.seat.placement().hosts.iter().find(|id| signs.is_up(**id)) != Some(&site.id)
        };
        let mut due = site.replicas.collect(|group, running| {
            running.seat.must_wake(&signs).then(|| (leaves_to_another(running), group))
        });
        due.sort_unstable();
        for (_, group) in due {
            let still_due =
                || site.replicas.get(group).filter(|it| it.seat.must_wake(&roster.signs()));
            if still_due().is_some()
                && let Ok(turn) = pace.clone().acquire_owned().await
                && let Some(running) = still_due()
            {
                running.order(|orders| orders.pace = Some(turn));
            }
        }
    }
}

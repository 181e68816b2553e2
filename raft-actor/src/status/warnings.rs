//! Faults that need an operator, for [`Status::warnings`](crate::Status::warnings).

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::NodeId;

use crate::Event;

/// A warning is logged at most this often, and one about a peer ends after this long without cause.
const INTERVAL: Duration = Duration::from_secs(30);

/// There is at most one warning on each subject.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subject {
    OtherCluster,
    /// A second process runs with a member's data.
    Copy(NodeId),
    /// A member does not answer where it is said to have moved.
    Move(NodeId),
    Snapshots,
    /// Writes are refused, since a witness keeps as much log as it may.
    Witness,
    /// The command at which the state machine returned an error.
    Command,
}

#[derive(Default)]
pub(crate) struct Warnings(BTreeMap<Subject, Warning>);

struct Warning {
    text: String,
    raised_at: Duration,
    logged_at: Duration,
}

impl Warnings {
    /// Returns the event to publish, unless there has just been one on this subject.
    pub(crate) fn raise(&mut self, now: Duration, subject: Subject, text: String) -> Option<Event> {
        let logged = self.0.get(&subject).map(|it| it.logged_at).filter(|at| now < *at + INTERVAL);
        let logged_at = logged.unwrap_or(now);
        self.0.insert(subject, Warning { text: text.clone(), raised_at: now, logged_at });
        logged.is_none().then(|| {
            tracing::error!("{text}");
            Event::Warning { text }
        })
    }

    pub(crate) fn clear(&mut self, subject: Subject) {
        self.0.remove(&subject);
    }

    pub(crate) fn texts(&mut self, now: Duration) -> Vec<String> {
        self.0
            .retain(|subject, it| *subject == Subject::Snapshots || now < it.raised_at + INTERVAL);
        self.0.values().map(|warning| warning.text.clone()).collect()
    }
}

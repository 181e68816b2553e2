//! Faults that need an operator, for [`Status::warnings`](crate::Status::warnings).

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Address, ClusterId, NodeId};

use super::Actor;
use super::peers::Sender;
use crate::Event;

/// A warning is logged at most this often, and one about a peer ends after this long without cause.
const INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    OtherCluster,
    /// A member greets from an address that is not its own.
    Double(NodeId),
    /// A member does not answer where it is said to have moved.
    Move(NodeId),
    Snapshots,
    /// The command at which the state machine returned an error.
    Command,
}

#[derive(Default)]
pub(super) struct Warnings {
    standing: BTreeMap<Subject, Warning>,
    /// The members that greet from an address other than their recorded one: since when, and when
    /// last.
    greetings: BTreeMap<NodeId, (Address, Duration, Duration)>,
}

struct Warning {
    text: String,
    raised_at: Duration,
    logged_at: Duration,
}

impl Warnings {
    /// Returns whether it is time to log it.
    fn raise(&mut self, now: Duration, subject: Subject, text: String) -> bool {
        let logged = self.standing.get(&subject).map(|warning| warning.logged_at);
        let logged = logged.filter(|at| now < *at + INTERVAL);
        let warning = Warning { text, raised_at: now, logged_at: logged.unwrap_or(now) };
        self.standing.insert(subject, warning);
        logged.is_none()
    }

    pub(super) fn clear(&mut self, subject: Subject) {
        self.standing.remove(&subject);
    }

    pub(super) fn texts(&mut self, now: Duration) -> Vec<String> {
        self.standing.retain(|subject, warning| {
            *subject == Subject::Snapshots || now < warning.raised_at + INTERVAL
        });
        self.standing.values().map(|warning| warning.text.clone()).collect()
    }
}

impl Actor {
    pub(super) fn warn(&mut self, subject: Subject, text: String) {
        if self.warnings.raise(self.now, subject, text.clone()) {
            tracing::error!("{text}");
            self.emit(Event::Warning { text });
        }
    }

    pub(super) fn on_other_cluster(&mut self, peer: NodeId, theirs: ClusterId) {
        let (me, Some(ours)) = (self.me.id, self.cluster()) else { return };
        let text = format!(
            "two clusters claim this node: it is in cluster {ours}, but node {peer} of cluster \
             {theirs} also looks for node {me} at this address; decide which cluster is the real \
             one, and keep clients away from the other"
        );
        self.warn(Subject::OtherCluster, text);
    }

    /// A member greets only while it hears no leader. One that keeps greeting the leader from
    /// another address is not where the leader sends its heartbeats. A copy of the leader greets
    /// only the followers.
    pub(super) fn note_greeting(&mut self, Sender { replica, address, .. }: &Sender) {
        let (id, now, interval) = (replica.id, self.now, self.shared.config.greeting_interval());
        let sought_at = self.address_of(id).filter(|at| *at != address).cloned();
        let concerns = (self.is_leader() || self.leader() == Some(id))
            && self.core.membership().contains(*replica);
        let Some(sought_at) = sought_at.filter(|_| concerns && id != self.me.id) else { return };
        let greetings = &mut self.warnings.greetings;
        greetings.retain(|_, (.., last)| now < *last + interval * 3);
        let before = greetings.get(&id).filter(|(at, ..)| at == address);
        let first = before.map_or(now, |(_, first, _)| *first);
        greetings.insert(id, (address.clone(), first, now));
        if now < first + interval * 2 {
            return;
        }
        let text = match self.is_live(id, first) {
            true => format!(
                "a second process runs with the data of node {id}, at {address}, while that node \
                 answers at {sought_at}; stop the second"
            ),
            false => format!(
                "node {id} does not answer at {sought_at}, and a process with its data runs at \
                 {address}; if the node has moved, record the new address; if that is a copy, stop it"
            ),
        };
        self.warn(Subject::Double(id), text);
    }

    pub(super) fn on_superseded_greeting(&mut self, Sender { replica, address, .. }: &Sender) {
        let id = replica.id;
        let text = format!(
            "a process at {address} ran with data that node {id} no longer uses, and is told to stop"
        );
        self.warn(Subject::Double(id), text);
    }

    /// Whether what answers for node `id` at `address` is a second process, with a copy of its data.
    pub(super) fn has_double_at(&self, id: NodeId, address: &Address) -> bool {
        let greets = |(.., last): &(Address, Duration, Duration)| {
            self.now < *last + self.shared.config.greeting_interval() * 3
        };
        self.address_of(id) != Some(address)
            && self.is_live(id, Duration::ZERO)
            && self.warnings.greetings.get(&id).is_some_and(greets)
    }
}

//! Notices a second process that runs with a copy of a member's directory.
//!
//! A member greets only while it hears no leader. One that keeps greeting the leader from another
//! address is therefore not where the leader sends its heartbeats: it is a copy, or it has moved. A
//! copy of the leader greets only the followers, so they watch for that one.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Address, NodeId};

use super::addresses::Addresses;
use super::admission::Sender;
use super::liveness::Liveness;
use crate::view::View;

/// The members that greet from an address other than their recorded one.
#[derive(Default)]
pub(crate) struct Copies(BTreeMap<NodeId, Greetings>);

struct Greetings {
    from: Address,
    first_at: Duration,
    last_at: Duration,
}

impl Greetings {
    fn go_on(&self, view: &View) -> bool {
        view.now < self.last_at + view.timing.greeting * 3
    }
}

impl Copies {
    /// Returns a warning for the operator, once such greetings have lasted.
    pub(crate) fn on_greeting(
        &mut self,
        view: &View,
        sender: &Sender,
        addresses: &Addresses,
        liveness: &Liveness,
    ) -> Option<String> {
        let (id, address) = (sender.replica.id, &sender.address);
        let watches = (view.is_leader() || view.leader() == Some(id))
            && view.membership().contains(sender.replica)
            && id != view.me.id;
        let sought_at =
            addresses.of(view.membership(), id).filter(|at| watches && *at != address)?;
        self.0.retain(|_, greetings| greetings.go_on(view));
        let before = self.0.get(&id).filter(|greetings| greetings.from == *address);
        let first_at = before.map_or(view.now, |greetings| greetings.first_at);
        self.0.insert(id, Greetings { from: address.clone(), first_at, last_at: view.now });
        if view.now < first_at + view.timing.greeting * 2 {
            return None;
        }
        Some(match liveness.has_answered(view, id, first_at) {
            true => format!(
                "a second process runs with the data of node {id}, at {address}, while that node \
                 answers at {sought_at}; stop the second"
            ),
            false => format!(
                "node {id} does not answer at {sought_at}, and a process with its data runs at \
                 {address}; if the node has moved, record the new address; if that is a copy, stop it"
            ),
        })
    }

    pub(super) fn greets_from_elsewhere(&self, view: &View, id: NodeId) -> bool {
        self.0.get(&id).is_some_and(|greetings| greetings.go_on(view))
    }
}

//! The protocol version that each peer speaks.
//!
//! Every packet announces the highest version of its sender. A cluster can be upgraded one node at a
//! time because of two checks against that. A message is dropped if its `Control::version` is too
//! high for the recipient. And a membership is not proposed in a form that a member cannot read.

use std::collections::BTreeMap;

use raft_proto::{Change, Membership, Refusal, Replica};

use super::table::insert_bounded;
use crate::control::{Note, VERSION};

#[derive(Default)]
pub(crate) struct Versions {
    announced: BTreeMap<Replica, u8>,
    /// The peers are replicas on hosts, which the first release did not have.
    hosted: bool,
}

impl Versions {
    pub(crate) fn new(hosted: bool) -> Versions {
        Versions { hosted, ..Versions::default() }
    }

    pub(crate) fn on_announced(&mut self, from: Replica, version: u8) {
        if self.announced.get(&from) != Some(&version) {
            insert_bounded(&mut self.announced, from, version);
        }
    }

    /// Every release speaks version 1.
    pub(crate) fn of(&self, replica: Replica) -> u8 {
        self.announced.get(&replica).copied().unwrap_or(if self.hosted { Note::VERSION } else { 1 })
    }

    /// Whether `replica` has been heard from, and runs the first release.
    pub(crate) fn is_first(&self, replica: Replica) -> bool {
        self.announced.get(&replica) == Some(&1)
    }

    pub(crate) fn reads_notes(&self, replica: Replica) -> bool {
        self.of(replica) >= Note::VERSION
    }

    /// A membership crosses the wire as it is stored, so every member must be able to read it.
    pub(crate) fn check_change(
        &self,
        me: Replica,
        before: &Membership,
        changes: &[Change],
    ) -> Result<(), Refusal> {
        let after = before.changed(changes)?;
        // The present members have been held to the present version already, so one that is down
        // stands only in the way of a rise.
        let vouched_for = |it| before.contains(it) && before.version() == after.version();
        let speaks = |it| if it == me { VERSION } else { self.of(it) };
        let too_old =
            after.replicas().filter(|it| !vouched_for(*it) && speaks(*it) < after.version());
        match Vec::from_iter(too_old.map(|it| it.id)) {
            ids if ids.is_empty() => Ok(()),
            ids => Err(Refusal::Invalid(format!(
                "nodes {ids:?} have not announced a release that can read this membership; \
                 upgrade them, and see that they run"
            ))),
        }
    }
}

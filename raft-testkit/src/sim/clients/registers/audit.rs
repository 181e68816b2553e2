//! Reads the committed log, to check each write against the entry that holds it.

use raft_actor::Index;
use raft_actor::proto::Payload;
use raft_actor::stored::{self, Commands};

use super::ledger::Ledger;
use super::machine::{Command, Swap};
use crate::sim::util::{Check, ensure};
use crate::sim::world::oracle::Oracle;
use crate::sim::world::oracle::members::version_in;

#[derive(Default)]
pub(super) struct Audit {
    through: Index,
    /// The cluster's application version there.
    version: u32,
}

impl Audit {
    /// Goes on through `last`, which some replica has applied.
    pub(super) fn advance(&mut self, oracle: &Oracle, ledger: &Ledger, last: Index) -> Check {
        while self.through < last {
            self.through = self.through + 1;
            let (id, bundle) = match oracle.committed_entry(self.through) {
                Some((id, Payload::Command(bundle))) => (id, bundle),
                Some((_, Payload::Membership(membership))) => {
                    self.version = self.version.max(version_in(membership, None));
                    continue;
                }
                _ => continue,
            };
            let commands = Commands::parse(bundle).map_err(|error| error.to_string())?;
            for (_, command) in commands.iter() {
                // One in a session may be a repeat, which is not applied here.
                let stored::Command::Apply { session: None, encoded } = command else { continue };
                let Ok(Command::Swap(Swap { value, term, .. })) =
                    commands.encoding().decode(encoded)
                else {
                    return Err(format!("log matching: {id} holds a command that no one proposed"));
                };
                if let Some(term) = term {
                    ensure!(
                        term == id.term,
                        "terms: write {value} of term {term} is in entry {id}"
                    );
                }
                let seen = ledger.state_after(value).map(|state| state.version);
                ensure!(
                    seen == Some(self.version),
                    "versions: write {value} sees {seen:?}, where the log has {}",
                    self.version
                );
            }
        }
        Ok(())
    }
}

//! `skip`. If each node left a command out by itself, one that was missed would differ from the
//! rest. So one node's log is changed, and becomes a new cluster that the others copy.

use std::collections::BTreeSet;

use raft_actor::SessionId;
use raft_actor::stored::{Command, Commands};
use raft_proto::{Entry, Index, Payload};

use crate::directory::{Directory, Store};
use crate::error::Result;
use crate::rebuild::Rewrite;
use crate::show::{EXCERPT, describe, dump, find};

/// The log from the entry onwards is written again as one record, which holds 256 MiB.
const MAX_REWRITTEN_BYTES: usize = 250 << 20;

/// What to take out of an entry.
pub(crate) enum Target {
    /// The one at this position.
    Command(u32),
    AllCommands,
    /// The one with this key, which fires at the entry.
    Timer(String),
}

/// The end of the log in `store`, without the target.
pub(crate) fn rewrite(
    mut store: Store,
    index: Index,
    target: Target,
) -> Result<(Directory, Rewrite)> {
    let found = store.read()?;
    found.check_has_state()?;
    if let Some(snapshot) = found.state.snapshot.filter(|last| index <= last.index) {
        return Err(format!(
            "the snapshot through index {} covers entry {index}, so its commands have been \
             applied and cannot be taken out; check the index, or restore an earlier backup",
            snapshot.index
        )
        .into());
    }
    let mut removal = Removal::default();
    let entry = store.entry(index)?;
    match target {
        Target::Command(position) => removal.start_with(entry, Some(position))?,
        Target::AllCommands => removal.start_with(entry, None)?,
        Target::Timer(key) => removal.start_with_timer(entry, &key)?,
    }
    store.visit(index + 1..found.state.last + 1, |entry| removal.go_on_with(entry))?;
    Ok((found, removal.rewrite))
}

/// Goes through the end of a log, and leaves out the chosen commands and their repeats.
#[derive(Default)]
struct Removal {
    rewrite: Rewrite,
    bytes: usize,
    /// The sessions and sequence numbers of what is out. A repeat would now run in its place.
    numbers: BTreeSet<(SessionId, u64)>,
    /// The bytes of what is out. A retry with no session cannot be told from another caller's
    /// command, so it is only pointed out.
    contents: BTreeSet<Vec<u8>>,
}

impl Removal {
    fn start_with(&mut self, mut entry: Entry, position: Option<u32>) -> Result<()> {
        let index = entry.id.index;
        let Payload::Command(payload) = entry.payload else {
            return Err(format!("entry {index} holds no commands; check the index").into());
        };
        entry.payload = match (Commands::parse(&payload), position) {
            (Ok(commands), Some(position)) => {
                find(&commands, index, position)?;
                self.sift(index, &commands, |at| at == position)
            }
            (Ok(commands), None) if commands.iter().next().is_none() => {
                return Err(format!("entry {index} holds no commands; check the index").into());
            }
            (Ok(commands), None) => self.sift(index, &commands, |_| true),
            (Err(error), Some(_)) => {
                return Err(format!(
                    "the commands of entry {index} cannot be read ({error}); use the raftctl of \
                     the release that wrote it, or pass --all-commands"
                )
                .into());
            }
            (Err(_), None) => {
                let (size, content) = (payload.len(), dump(&payload, EXCERPT));
                self.tell(format!("It TAKES OUT all of entry {index}: {size} bytes\n{content}"));
                Payload::Empty
            }
        };
        self.keep(entry)
    }

    /// The timer itself is in the state, and perhaps no longer in the log. So it cannot be checked.
    fn start_with_timer(&mut self, mut entry: Entry, key: &str) -> Result<()> {
        let index = entry.id.index;
        let commands = match &entry.payload {
            Payload::Command(payload) => Commands::parse(payload).ok(),
            _ => None,
        };
        let Some(mut commands) = commands.filter(|it| it.stamp().is_some()) else {
            return Err(format!("no timer fires at entry {index}; check the index").into());
        };
        commands.cancel_timer(key);
        entry.payload = Payload::Command(commands.keeping(|_, _| true));
        self.tell(format!(
            "It CANCELS the timer {key:?}, if there is one, at entry {index}. Other timers that \
             were due there fire a little later."
        ));
        self.keep(entry)
    }

    fn go_on_with(&mut self, mut entry: Entry) -> Result<()> {
        let index = entry.id.index;
        if let Payload::Command(payload) = entry.payload.clone() {
            match Commands::parse(&payload) {
                Ok(commands) => entry.payload = self.sift(index, &commands, |_| false),
                Err(error) => self.tell(format!("It keeps entry {index}, unread: {error}.")),
            }
        }
        self.keep(entry)
    }

    fn sift(
        &mut self,
        index: Index,
        commands: &Commands<'_>,
        is_chosen: impl Fn(u32) -> bool,
    ) -> Payload {
        Payload::Command(commands.keeping(|position, command| {
            let place = || format!("command {position} of entry {index}");
            match command {
                _ if is_chosen(position) => {
                    if let Command::Apply { session, encoded } = command {
                        self.numbers.extend(session);
                        self.contents.insert(encoded.to_vec());
                    }
                    let shown = describe(index, position, command, commands.encoding(), EXCERPT);
                    self.tell(format!("It TAKES OUT {shown}"));
                    false
                }
                Command::Apply { session: Some(number), .. } if self.numbers.contains(&number) => {
                    self.tell(format!("It TAKES OUT {}, a repeat in the same session.", place()));
                    false
                }
                Command::Apply { encoded, .. } if self.contents.contains(encoded) => {
                    self.tell(format!("It keeps {}, which has the same bytes.", place()));
                    true
                }
                _ => true,
            }
        }))
    }

    fn tell(&mut self, line: String) {
        self.rewrite.summary.push(line);
    }

    fn keep(&mut self, entry: Entry) -> Result<()> {
        self.bytes += entry.size();
        if self.bytes > MAX_REWRITTEN_BYTES {
            return Err(format!(
                "nothing was changed: over {} MiB of log follow the entry, which is too much for \
                 one write; fix the state machine, or restore a backup",
                MAX_REWRITTEN_BYTES >> 20
            )
            .into());
        }
        self.rewrite.entries.push(entry);
        Ok(())
    }
}

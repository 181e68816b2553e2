//! The contract of `StateMachine`, checked against one replica that applies a command at a time.

use std::fmt::Debug;
use std::ops::Range;
use std::path::Path;

use raft_actor::{Encoding, Rig, StateMachine};
use tempfile::TempDir;

use super::{BrokenRule, Checked, Rule};

const SETUP: Rule = Rule("the suite needs a temporary directory and at least two commands");
const COMMANDS: Rule = Rule("a command survives its encoding");
const OUTPUTS: Rule = Rule("an output survives its encoding, so that a session can remember it");
const APPLY: Rule = Rule("`apply` takes every command of its batch, and replies to each");
const DETERMINISM: Rule = Rule("the same commands give the same state, outputs and digest");
const BATCHING: Rule = Rule("state and outputs do not depend on how the log is split into batches");
const ROUND_TRIP: Rule = Rule("a snapshot holds the whole state");
const POINT_IN_TIME: Rule = Rule("a snapshot is not changed by later commands");
const REPLACE: Rule = Rule("`restore` replaces the whole state");
const BOOKMARK_APPLY: Rule = Rule("`apply` stores and deletes what `Applied::bookmark` says");
const BOOKMARK_RESTORE: Rule = Rule("`restore` replaces the bookmark by `Restore::bookmark`");
const REOPEN: Rule = Rule("a state machine starts in the state that its bookmark names");

/// Checks a [`StateMachine`], or a [`Replicated`](raft_actor::Replicated) type.
///
/// - `open` makes a replica. State on disk goes in the given directory, which is opened again
///   to check the bookmark.
/// - `commands` should reach every part of the state; a few dozen are enough.
/// - `view` returns all of the state that matters, in a form that can be compared.
///
/// The cluster's time moves on by one second at each command, so short timers fire on the way. The
/// cluster's version is the state machine's own.
///
/// Each command, output and snapshot is also checked as a node would: it must not be too deep, or
/// come back from its [`Encoding`] as something else.
///
/// ```
/// # #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
/// # struct Counter(u64);
/// # impl raft_actor::Replicated for Counter {
/// #     type Command = u64;
/// #     type Output = u64;
/// #     fn apply(&mut self, add: u64) -> u64 { self.0 += add; self.0 }
/// # }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), raft_testkit::conformance::BrokenRule> {
/// use raft_testkit::conformance::check_state_machine;
///
/// check_state_machine(|_| Counter::default(), 1..20, |counter| counter.0).await
/// # }
/// ```
pub async fn check_state_machine<S, V>(
    open: impl Fn(&Path) -> S,
    commands: impl IntoIterator<Item = S::Command>,
    view: impl Fn(&S) -> V,
) -> Result<(), BrokenRule>
where
    S: StateMachine<Output: PartialEq + Debug>,
    V: PartialEq + Debug,
{
    // Empty entries come first and in between, as they do after elections.
    let mut log = Vec::new();
    for (number, command) in commands.into_iter().enumerate() {
        let mut bytes = Vec::new();
        COMMANDS.ok("propose", Encoding::encode_command::<S>(command, usize::MAX, &mut bytes))?;
        log.extend((number % 5 == 0).then_some(None));
        log.push(Some(bytes));
    }
    SETUP.require(log.len() > 2, "there are fewer")?;
    let mut suite = Suite { open: &open, view: &view, log, history: Vec::new(), on_disk: false };
    suite.record().await?;

    let end = suite.log.len();
    for (rule, size) in [(DETERMINISM, 1), (BATCHING, 2), (BATCHING, 7), (BATCHING, end)] {
        let mut replica = suite.replica()?;
        for start in (0..end).step_by(size) {
            suite.apply(rule, &mut replica, start..end.min(start + size)).await?;
        }
    }
    for at in [1, end / 3, end / 2, end - 1, end] {
        suite.check_snapshots(at).await?;
    }
    suite.check_reopening().await
}

struct Suite<'a, S: StateMachine, V> {
    open: &'a dyn Fn(&Path) -> S,
    view: &'a dyn Fn(&S) -> V,
    log: Vec<Option<Vec<u8>>>,
    /// The first replica after each number of entries, from none to all.
    history: Vec<Moment<V, S::Output>>,
    on_disk: bool,
}

struct Moment<V, O> {
    view: V,
    digest: Option<u64>,
    output: Option<O>,
    rig: Rig,
}

struct Replica<S> {
    machine: S,
    rig: Rig,
    dir: TempDir,
}

fn bookmark(rule: Rule, machine: &impl StateMachine) -> Checked<Vec<(u64, Vec<u8>)>> {
    let mut records = rule.ok("bookmark", machine.bookmark())?;
    records.sort();
    Ok(records)
}

impl<S: StateMachine<Output: PartialEq + Debug>, V: PartialEq + Debug> Suite<'_, S, V> {
    fn replica(&self) -> Checked<Replica<S>> {
        let dir = SETUP.ok("tempdir", tempfile::tempdir())?;
        Ok(Replica { machine: (self.open)(dir.path()), rig: Rig::default(), dir })
    }

    async fn record(&mut self) -> Checked {
        let mut replica = self.replica()?;
        let Replica { machine, rig, .. } = &mut replica;
        REOPEN.same("a new one's bookmark", &bookmark(REOPEN, machine)?, &Vec::new())?;
        let mut output = None;
        for at in 0..=self.log.len() {
            let (view, digest) = ((self.view)(machine), machine.digest());
            self.history.push(Moment { view, digest, output: output.take(), rig: rig.clone() });
            if let Some(entry) = self.log.get(at..=at) {
                output = APPLY.ok("apply", rig.apply(machine, entry).await)?.pop();
            }
            if let Some(output) = &output {
                OUTPUTS.ok("encode", Encoding::encode_output::<S>(output))?;
            }
        }
        self.on_disk = !bookmark(BOOKMARK_APPLY, machine)?.is_empty();
        Ok(())
    }

    fn check_state(&self, rule: Rule, machine: &S, at: usize) -> Checked {
        let due = &self.history[at];
        rule.same(&format!("the state after entry {at}"), &(self.view)(machine), &due.view)?;
        rule.same(&format!("the digest after entry {at}"), &machine.digest(), &due.digest)
    }

    fn check_bookmark(&self, rule: Rule, replica: &Replica<S>) -> Checked {
        let due = if self.on_disk { replica.rig.bookmark() } else { Vec::new() };
        rule.same("the bookmark", &bookmark(rule, &replica.machine)?, &due)
    }

    async fn apply(&self, rule: Rule, replica: &mut Replica<S>, range: Range<usize>) -> Checked {
        if range.is_empty() {
            return Ok(());
        }
        let outputs = replica.rig.apply(&mut replica.machine, &self.log[range.clone()]).await;
        let due = self.history[range.start + 1..=range.end].iter().flat_map(|at| &at.output);
        for (output, due) in APPLY.ok("apply", outputs)?.iter().zip(due) {
            rule.same(&format!("an output up to entry {}", range.end), output, due)?;
        }
        self.check_state(rule, &replica.machine, range.end)?;
        self.check_bookmark(BOOKMARK_APPLY, replica)
    }

    fn restore(&self, rule: Rule, replica: &mut Replica<S>, bytes: &[u8], at: usize) -> Checked {
        replica.rig = self.history[at].rig.clone();
        rule.ok("restore", replica.rig.restore(&mut replica.machine, bytes))?;
        self.check_state(rule, &replica.machine, at)?;
        self.check_bookmark(BOOKMARK_RESTORE, replica)
    }

    async fn check_snapshots(&self, at: usize) -> Checked {
        let (end, mut source) = (self.log.len(), self.replica()?);
        self.apply(BATCHING, &mut source, 0..at).await?;
        let prompt = ROUND_TRIP.ok("snapshot", source.machine.snapshot().and_then(Rig::write))?;
        let held = ROUND_TRIP.ok("snapshot", source.machine.snapshot())?;
        self.apply(POINT_IN_TIME, &mut source, at..end).await?;
        let late = POINT_IN_TIME.ok("snapshot", Rig::write(held))?;

        // Going on from the snapshot shows up state that `view` does not reach.
        let (mut first, mut second) = (self.replica()?, self.replica()?);
        let restores = [
            (ROUND_TRIP, &mut first, &prompt),
            (POINT_IN_TIME, &mut second, &late),
            (REPLACE, &mut source, &prompt),
        ];
        for (rule, replica, bytes) in restores {
            self.restore(rule, replica, bytes, at)?;
            self.apply(rule, replica, at..end).await?;
        }
        Ok(())
    }

    /// Unsynced transactions may be lost, so any earlier moment will do, if it is a whole one.
    async fn check_reopening(&self) -> Checked {
        let mut replica = self.replica()?;
        self.apply(BATCHING, &mut replica, 0..self.log.len() / 2).await?;
        let Replica { machine, dir, .. } = replica;
        drop(machine);
        let machine = (self.open)(dir.path());
        let stored = bookmark(REOPEN, &machine)?;
        let found = self.history.iter().position(|moment| moment.rig.bookmark() == stored);
        let at = found.or(stored.is_empty().then_some(0));
        let at = at.ok_or_else(|| REOPEN.broken("its bookmark is not one that it was given"))?;
        self.check_state(REOPEN, &machine, at)?;
        let mut replica = Replica { machine, rig: self.history[at].rig.clone(), dir };
        self.apply(REOPEN, &mut replica, at..self.log.len()).await
    }
}

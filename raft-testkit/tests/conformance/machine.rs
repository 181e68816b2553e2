use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use raft_actor::{Applied, Batch, BoxError, Encoding, Replicated, Restore, Snapshot, StateMachine};
use raft_testkit::conformance::{BrokenRule, check_state_machine};
use serde::{Deserialize, Serialize};

use crate::assert_breaks;

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    Random,
    DependsOnBatches,
    SkipsCommands,
    SnapshotsLate,
    MergesOnRestore,
    KeepsEvictedSessions,
    KeepsFiredTimers,
    RandomWhenTimerFires,
    KeepsBookmarkOnRestore,
    SavesOnlyTheBookmark,
}

/// A command from here up is a timer's.
const FIRED: u64 = 100;
/// The bookmark has timers under the keys above this.
const TIMER_KEYS: u64 = 1 << 62;

type Values = BTreeMap<u64, u64>;

/// A map that is saved to a file when it is dropped.
struct OnDisk {
    flaw: Flaw,
    path: PathBuf,
    values: Arc<Mutex<Values>>,
    bookmark: BTreeMap<u64, Vec<u8>>,
}

impl OnDisk {
    fn open(flaw: Flaw, dir: &Path) -> OnDisk {
        let path = dir.join("state");
        let saved = std::fs::read(&path).map(|bytes| Encoding::Bincode.decode(&bytes).unwrap());
        let (values, bookmark) = saved.unwrap_or_default();
        OnDisk { flaw, path, values: Arc::new(Mutex::new(values)), bookmark }
    }

    fn values(&self) -> Values {
        self.values.lock().unwrap().clone()
    }
}

impl Drop for OnDisk {
    fn drop(&mut self) {
        let (mut values, mut bytes) = (self.values(), Vec::new());
        values.retain(|_, _| self.flaw != Flaw::SavesOnlyTheBookmark);
        Encoding::Bincode.encode(&(values, &self.bookmark), &mut bytes).unwrap();
        std::fs::write(&self.path, bytes).unwrap();
    }
}

impl StateMachine for OnDisk {
    type Command = u64;
    type Output = usize;

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        let (mut values, mut taken) = (self.values.lock().unwrap(), 0);
        while !(self.flaw == Flaw::SkipsCommands && taken == 3)
            && let Some((key, mut reply)) = batch.next_command()
        {
            taken += 1;
            let value = match self.flaw {
                Flaw::Random => fastrand::u64(..),
                Flaw::RandomWhenTimerFires if key >= FIRED => fastrand::u64(..),
                Flaw::DependsOnBatches => taken,
                _ => key * 2,
            };
            values.insert(key, value);
            if key < FIRED {
                reply.context().set_timer(key, Duration::from_secs(3), FIRED + key);
            }
            reply.send(values.len());
        }
        let applied = batch.finish()?;
        for (key, value) in applied.bookmark() {
            match value {
                Some(value) => drop(self.bookmark.insert(key, value)),
                None if self.flaw == Flaw::KeepsEvictedSessions && key < TIMER_KEYS => {}
                None if self.flaw == Flaw::KeepsFiredTimers && key > TIMER_KEYS => {}
                None => drop(self.bookmark.remove(&key)),
            }
        }
        Ok(applied)
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let values = match self.flaw {
            Flaw::SnapshotsLate => self.values.clone(),
            _ => Arc::new(Mutex::new(self.values())),
        };
        Ok(Snapshot::new(move |out| Ok(serde_json::to_writer(out, &*values)?)))
    }

    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<(), BoxError> {
        let mut values = self.values.lock().unwrap();
        values.retain(|_, _| self.flaw == Flaw::MergesOnRestore);
        values.extend(serde_json::from_reader::<_, Values>(&mut snapshot)?);
        self.bookmark.retain(|_, _| self.flaw == Flaw::KeepsBookmarkOnRestore);
        self.bookmark.extend(snapshot.bookmark().map(|(key, value)| (key, value.to_vec())));
        Ok(())
    }

    fn bookmark(&self) -> Result<Vec<(u64, Vec<u8>)>, BoxError> {
        Ok(self.bookmark.clone().into_iter().collect())
    }
}

async fn check(flaw: Flaw) -> Result<(), BrokenRule> {
    check_state_machine(|dir| OnDisk::open(flaw, dir), 0..20, OnDisk::values).await
}

#[tokio::test]
async fn each_flaw_in_a_state_machine_is_named() {
    check(Flaw::None).await.unwrap();
    assert_breaks(check(Flaw::Random).await, "the same commands");
    assert_breaks(check(Flaw::DependsOnBatches).await, "split into batches");
    assert_breaks(check(Flaw::SkipsCommands).await, "takes every command");
    assert_breaks(check(Flaw::SnapshotsLate).await, "not changed by later commands");
    assert_breaks(check(Flaw::MergesOnRestore).await, "replaces the whole state");
    assert_breaks(check(Flaw::KeepsEvictedSessions).await, "Applied::bookmark");
    assert_breaks(check(Flaw::KeepsFiredTimers).await, "Applied::bookmark");
    assert_breaks(check(Flaw::RandomWhenTimerFires).await, "the same commands");
    assert_breaks(check(Flaw::KeepsBookmarkOnRestore).await, "Restore::bookmark");
    assert_breaks(check(Flaw::SavesOnlyTheBookmark).await, "that its bookmark names");
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Forgetful {
    total: u64,
    #[serde(skip)]
    calls: u64,
}

impl Replicated for Forgetful {
    type Command = u64;
    type Output = u64;

    fn apply(&mut self, add: u64) -> u64 {
        self.total += add;
        self.calls += 1;
        self.calls
    }
}

#[tokio::test]
async fn a_field_that_the_snapshot_and_the_view_both_leave_out_shows_in_the_outputs() {
    let outcome = check_state_machine(|_| Forgetful::default(), 0..20, |state| state.total).await;
    assert_breaks(outcome, "holds the whole state");
}

#[tokio::test]
async fn too_few_commands_do_not_pass_for_a_check() {
    let outcome = check_state_machine(|_| Forgetful::default(), [1], |state| state.total).await;
    assert_breaks(outcome, "at least two commands");
}

/// Bincode reads `Deposit` back as `Withdraw`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Op {
    Nested(Vec<Op>),
    #[serde(skip)]
    #[expect(dead_code)]
    Local,
    Deposit(u64),
    Withdraw(u64),
}

fn nested(lists: usize) -> Op {
    (0..lists).fold(Op::Nested(vec![]), |op, _| Op::Nested(vec![op]))
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Teller(Vec<Op>);

#[derive(Clone, Serialize, Deserialize)]
enum Errand {
    Carry(Op),
    KeepDeposit,
    AnswerDeposit,
}

impl Replicated for Teller {
    type Command = Errand;
    type Output = Option<Op>;

    fn apply(&mut self, errand: Errand) -> Option<Op> {
        self.0.extend(matches!(errand, Errand::KeepDeposit).then_some(Op::Deposit(5)));
        matches!(errand, Errand::AnswerDeposit).then_some(Op::Deposit(5))
    }
}

#[tokio::test]
async fn a_value_that_is_too_deep_or_comes_back_different_is_named_wherever_it_is() {
    // The view would not show the change.
    let check = |errand| check_state_machine(|_| Teller::default(), vec![errand; 3], |t| t.0.len());
    check(Errand::Carry(nested(3))).await.unwrap();
    assert_breaks(check(Errand::Carry(nested(500))).await, "a command survives");
    assert_breaks(check(Errand::Carry(Op::Deposit(5))).await, "a command survives");
    assert_breaks(check(Errand::AnswerDeposit).await, "an output survives");
    assert_breaks(check(Errand::KeepDeposit).await, "holds the whole state");
}

//! The contract of `LogStore`, checked against a model of the log.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use raft_actor::proto::{Entry, LogId, Membership, Payload, Replica, SnapshotMeta};
use raft_actor::storage::{Identity, LogState, LogStore, SnapshotHeader};
use raft_actor::{BoxError, ClusterId, Index};

use super::{BrokenRule, Checked, Rule};

const EMPTY: Rule = Rule("a store that was never written loads `None`");
const READ_BACK: Rule = Rule("`read` returns consecutive entries as they were written");
const READ_LIMIT: Rule = Rule("`read` returns at least one entry, then stays within `max_bytes`");
const READ_RANGE: Rule = Rule("`read` stays within its range");
const DURABLE: Rule = Rule("the whole state and the entries of a write survive reopening");
const REPLACE: Rule = Rule("written entries replace stored ones with the same indexes");
const COMPACT: Rule = Rule("moving `base` or `last` keeps the entries between them");
const ATOMIC: Rule = Rule("a dropped `write` takes effect wholly or not at all");
const SOUND: Rule = Rule("`check` passes while nothing else touches the data");
const SNAPSHOTS: Rule = Rule("snapshots last as long as the log");

const RANDOM_WRITES: usize = 40;
/// How often a store is tried while an abandoned one may still hold its lock.
const REOPEN_TRIES: usize = 3000;

/// Checks a [`LogStore`]. Each call of `open` returns a store on the same data, at first empty.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), raft_testkit::conformance::BrokenRule> {
/// let store = raft_actor::MemoryStore::default();
/// raft_testkit::conformance::check_log_store(|| store.clone()).await
/// # }
/// ```
pub async fn check_log_store<L: LogStore>(open: impl FnMut() -> L) -> Result<(), BrokenRule> {
    let replica = Replica::new(1, 7);
    let identity = Identity::new(replica);
    let model = Model { state: LogState::new(identity), log: BTreeMap::new() };
    let mut run = Run { open, store: None, model };
    for _ in 0..2 {
        EMPTY.same("the state", &run.reopen(EMPTY).await?, &None)?;
    }
    run.write(DURABLE, Vec::new()).await?;
    run.check_reopened(DURABLE).await?;

    let entries = run.model.append(Index(1), &[0, 10, 300, 0, 70_000, 5, 5, 5, 3 << 20, 1]);
    run.write(READ_BACK, entries).await?;
    run.check_limits().await?;
    let state = &mut run.model.state;
    (state.hard_state.vote, state.hard_state.commit) = (Some(Replica::new(2, u64::MAX)), Index(3));
    state.identity.cluster = Some(ClusterId(9));
    state.identity.parent = Some((ClusterId(8), Index(2)));
    run.write(DURABLE, Vec::new()).await?;
    run.check_reopened(DURABLE).await?;

    for (from, sizes) in [(7, &[9, 9][..]), (5, &[1, 2, 3, 4, 5, 6, 7, 8])] {
        let entries = run.model.append(Index(from), sizes);
        run.write(REPLACE, entries).await?;
        run.check_reopened(REPLACE).await?;
    }
    // Within the log, then all of it, then far beyond it as a snapshot from a leader does.
    for base in [3, 12, 1000] {
        run.compact(Index(base)).await?;
        run.check_reopened(COMPACT).await?;
    }
    run.write_at_random().await?;
    run.abandon_write().await?;
    run.close(DURABLE).await
}

#[derive(Clone)]
struct Model {
    state: LogState,
    log: BTreeMap<Index, Entry>,
}

impl Model {
    /// Replaces the log from `from` on by entries of a new term with payloads of these sizes.
    fn append(&mut self, from: Index, sizes: &[usize]) -> Vec<Entry> {
        let term = self.state.hard_state.term.next();
        let entry = |(offset, &size): (usize, &usize)| {
            let id = LogId::new(term, from + offset as u64);
            let byte = (id.index.0 * 31 + term.0) as u8;
            match size {
                0 if id.index == Index(1) => Entry::membership(id, membership()),
                0 => Entry { id, payload: Payload::Empty },
                _ => Entry { id, payload: Payload::Command(vec![byte; size].into()) },
            }
        };
        let entries: Vec<Entry> = sizes.iter().enumerate().map(entry).collect();
        self.log.split_off(&from);
        self.log.extend(entries.iter().map(|entry| (entry.id.index, entry.clone())));
        self.state.hard_state.term = term;
        self.state.last = from + sizes.len() as u64 - 1;
        entries
    }
}

fn membership() -> Membership {
    Membership::of_voters(Membership::FOUNDING, [(Replica::new(1, 7), "here".into())])
}

struct Run<L, F> {
    open: F,
    store: Option<L>,
    model: Model,
}

impl<L: LogStore, F: FnMut() -> L> Run<L, F> {
    fn store(&mut self) -> &mut L {
        self.store.get_or_insert_with(&mut self.open)
    }

    async fn close(&mut self, rule: Rule) -> Checked {
        let Some(mut store) = self.store.take() else { return Ok(()) };
        rule.ok("close", store.close().await)
    }

    async fn reopen(&mut self, rule: Rule) -> Checked<Option<LogState>> {
        self.close(rule).await?;
        rule.ok("load", self.store().load().await)
    }

    async fn write(&mut self, rule: Rule, entries: Vec<Entry>) -> Checked {
        let state = self.model.state;
        rule.ok("write", self.store().write(state, entries).await)?;
        SOUND.ok("check", self.store().check().await)?;
        self.check_entries(rule).await
    }

    async fn check_entries(&mut self, rule: Rule) -> Checked {
        let mut unread = self.model.state.indexes();
        while !unread.is_empty() {
            let page = rule.ok("read", self.store().read(unread.clone(), 16 << 20).await)?;
            rule.require(!page.is_empty(), format_args!("entry {} is missing", unread.start))?;
            for entry in page {
                READ_RANGE.require(!unread.is_empty(), format_args!("it gave {}", entry.id))?;
                rule.same("an entry", &entry, &self.model.log[&unread.start])?;
                unread.start = unread.start + 1;
            }
        }
        Ok(())
    }

    async fn check_reopened(&mut self, rule: Rule) -> Checked {
        let loaded = self.reopen(rule).await?;
        DURABLE.same("the state", &loaded, &Some(self.model.state))?;
        self.check_entries(rule).await?;
        let Some(last) = self.model.state.snapshot else { return Ok(()) };
        let snapshots = self.store().snapshots();
        let read = || -> Result<String, BoxError> {
            let (file, mut text) = (snapshots.open(last)?, String::new());
            file.reader().read_to_string(&mut text)?;
            Ok(text)
        };
        SNAPSHOTS.same("its content", &SNAPSHOTS.ok("Snapshots::open", read())?, &last.to_string())
    }

    async fn check_limits(&mut self) -> Checked {
        let last = self.model.state.last.0;
        for (start, length) in (1..=last).flat_map(|start| [(start, 1), (start, 4)]) {
            let range = Index(start)..Index((start + length).min(last + 1));
            for max_bytes in [0, 150, 100_000, usize::MAX] {
                let page = self.store().read(range.clone(), max_bytes).await;
                let page = READ_LIMIT.ok("read", page)?;
                let (count, bytes) = (page.len(), page.iter().map(Entry::size).sum::<usize>());
                let call = format!("read({range:?}, {max_bytes}) gave {count} of {bytes} bytes");
                READ_RANGE.require(count as u64 <= range.end.since(range.start), &call)?;
                READ_LIMIT.require(count == 1 || (count > 1 && bytes <= max_bytes), &call)?;
                for (entry, due) in page.iter().zip(self.model.log.range(range.clone())) {
                    READ_BACK.same("an entry", entry, due.1)?;
                }
            }
        }
        Ok(())
    }

    async fn compact(&mut self, through: Index) -> Checked {
        let beyond = LogId::new(self.model.state.hard_state.term, through);
        let last = self.model.log.get(&through).map_or(beyond, |entry| entry.id);
        let meta = SnapshotMeta { last, membership: Arc::new(membership()) };
        let snapshots = self.store().snapshots();
        let create = || -> Result<_, BoxError> {
            let mut out = snapshots.create(&SnapshotHeader { cluster: ClusterId(9), meta })?;
            write!(out, "{last}")?;
            Ok(out.finish()?)
        };
        SNAPSHOTS.ok("Snapshots::create", create())?;
        let state = &mut self.model.state;
        (state.base, state.snapshot, state.last) = (last, Some(last), state.last.max(through));
        state.hard_state.commit = through;
        self.write(COMPACT, Vec::new()).await
    }

    /// Appends, overwrites, cuts, compacts and reopens in a fixed, mixed order.
    async fn write_at_random(&mut self) -> Checked {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..RANDOM_WRITES {
            let LogState { base, last, .. } = self.model.state;
            let within = Index(rng.u64(base.index.0..=last.0)) + 1;
            let sizes: Vec<_> = (0..rng.usize(1..12)).map(|_| rng.usize(..2000)).collect();
            let (rule, entries) = match rng.u8(..6) {
                0 => {
                    self.compact(within).await?;
                    continue;
                }
                1 => (COMPACT, self.model.append(within, &[])),
                2 => (REPLACE, self.model.append(within, &sizes)),
                _ => (READ_BACK, self.model.append(last + 1, &sizes)),
            };
            self.write(rule, entries).await?;
            if rng.u8(..3) == 0 {
                self.check_reopened(DURABLE).await?;
            }
        }
        Ok(())
    }

    /// Does to the store what `Node::abort` does: drops it in mid-write, without `close`.
    async fn abandon_write(&mut self) -> Checked {
        let before = self.model.clone();
        let entries = self.model.append(before.state.base.index + 1, &[500; 30]);
        let state = self.model.state;
        let mut write = self.store().write(state, entries);
        let _ = std::future::poll_fn(|cx| Poll::Ready(write.as_mut().poll(cx))).await;
        drop(write);
        let mut tries = 0;
        let loaded = loop {
            self.store = None;
            tries += 1;
            match self.store().load().await {
                Err(error) if tries < REOPEN_TRIES && !error.is_corruption() => {
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
                loaded => break ATOMIC.ok("load", loaded)?,
            }
        };
        if loaded == Some(before.state) {
            self.model = before;
        }
        ATOMIC.same("the state", &loaded, &Some(self.model.state))?;
        self.check_entries(ATOMIC).await
    }
}

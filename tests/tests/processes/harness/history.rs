//! Clients that read, write and swap a few keys, and a check that their answers are linearizable.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use super::{Client, Lost, PATIENCE, SetOnDrop, wait_until};

const KEYS: u8 = 6;

#[derive(Clone)]
struct Registers;

#[derive(Clone, Debug)]
enum Op {
    Read(Option<u64>),
    Write(u64),
    Swap { old: u64, new: u64, swapped: Option<bool> },
}

impl Model for Registers {
    type State = Option<u64>;
    type Op = (u8, Op);
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        let mut by_key = BTreeMap::<u8, Vec<_>>::new();
        history.iter().for_each(|call| by_key.entry(call.op.0).or_default().push(call.clone()));
        by_key.into_values().collect()
    }

    fn init() -> Option<u64> {
        None
    }

    fn step(&state: &Option<u64>, (_, op): &(u8, Op)) -> (bool, Option<u64>) {
        match *op {
            Op::Read(seen) => (seen == state, state),
            Op::Write(value) => (true, Some(value)),
            Op::Swap { old, new, swapped } => {
                let matches = state == Some(old);
                (swapped != Some(!matches), if matches { Some(new) } else { state })
            }
        }
    }
}

/// A call with no return time may take effect at any later time, or after all the others.
fn call(key: u8, op: Op, call_time: i64, returned: Option<i64>) -> Operation<Registers> {
    let return_time = returned.unwrap_or(i64::MAX);
    Operation { client_id: None, call_time, return_time, op: (key, op), metadata: None }
}

fn check(history: &[Operation<Registers>]) -> CheckResult {
    check_operations_timeout(history, PATIENCE)
}

#[test]
fn the_checker_rejects_stale_reads_and_double_swaps() {
    let write = |value, at, returned| call(0, Op::Write(value), at, returned);
    let read = |value, at| call(0, Op::Read(Some(value)), at, Some(at + 1));
    let swap = |new, at| call(0, Op::Swap { old: 1, new, swapped: Some(true) }, at, Some(9));
    let first = || write(1, 0, Some(1));
    assert_eq!(check(&[first(), write(2, 2, None), read(1, 4), read(2, 6)]), CheckResult::Ok);
    assert_eq!(check(&[first(), write(2, 2, Some(3)), read(1, 4)]), CheckResult::Illegal);
    assert_eq!(check(&[first(), write(2, 2, None), read(2, 4), read(1, 6)]), CheckResult::Illegal);
    assert_eq!(check(&[first(), swap(2, 2), swap(3, 3)]), CheckResult::Illegal);
}

pub(crate) struct History {
    began: Instant,
    calls: Mutex<Vec<Operation<Registers>>>,
    stop: AtomicBool,
}

impl History {
    pub(crate) fn new() -> History {
        History { began: Instant::now(), calls: Mutex::default(), stop: false.into() }
    }

    /// Ends every call of `act`.
    pub(crate) fn stop_on_drop(&self) -> SetOnDrop<'_> {
        SetOnDrop(&self.stop)
    }

    fn now(&self) -> i64 {
        self.began.elapsed().as_nanos() as i64
    }

    /// Each client keeps to one node, so that a cut-off leader is still asked. A refused write is
    /// left out, so the check fails if its value is ever read.
    pub(crate) fn act(&self, client: u64, node: &Client, writes: bool) {
        let mut seen = [0; KEYS as usize];
        for new in (client << 32..).take_while(|_| !self.stop.load(Ordering::Relaxed)) {
            let key = fastrand::u8(..KEYS);
            let old = seen[usize::from(key)];
            let (line, op) = match fastrand::u8(if writes { 0..4 } else { 0..2 }) {
                0 => (format!("GET /kv/{key}"), Op::Read(None)),
                1 => (format!("GET /kv/{key}?read=lease"), Op::Read(None)),
                2 => (format!("PUT /kv/{key}"), Op::Write(new)),
                _ => (format!("PUT /kv/{key}?prev={old}"), Op::Swap { old, new, swapped: None }),
            };
            let began = self.now();
            let outcome = node.try_send(&line, new.to_string());
            let ended = Some(self.now());
            let known = match (op, outcome.map(|reply| (reply.code, reply.text()))) {
                (_, Err(Lost::BeforeSending) | Ok((503, _))) | (Op::Read(_), Err(_)) => None,
                (op, Err(Lost::AfterSending(_)) | Ok((504, _))) => Some((op, None)),
                (Op::Read(_), Ok((404, _))) => Some((Op::Read(None), ended)),
                (Op::Read(_), Ok((200, text))) => {
                    seen[usize::from(key)] = text.parse().unwrap();
                    Some((Op::Read(Some(seen[usize::from(key)])), ended))
                }
                (op @ Op::Write(_), Ok((204, _))) => Some((op, ended)),
                (Op::Swap { .. }, Ok((code @ (204 | 412), _))) => {
                    Some((Op::Swap { old, new, swapped: Some(code == 204) }, ended))
                }
                (_, Ok(reply)) => panic!("{line}: {reply:?}"),
            };
            self.calls.lock().unwrap().extend(known.map(|(op, end)| call(key, op, began, end)));
            thread::sleep(Duration::from_millis(8));
        }
    }

    /// Waits for acknowledged writes that began after this call.
    #[track_caller]
    pub(crate) fn advance(&self) {
        let now = self.now();
        let fresh = |call: &&Operation<Registers>| {
            call.call_time > now && call.return_time < i64::MAX && matches!(call.op.1, Op::Write(_))
        };
        wait_until("writes", || self.calls.lock().unwrap().iter().filter(fresh).count() >= 8);
    }

    #[track_caller]
    pub(crate) fn assert_linearizable(&self) {
        let mut calls = self.calls.lock().unwrap().clone();
        let unknown = calls.iter().filter(|call| call.return_time == i64::MAX).count();
        println!("{} calls, {unknown} with an unknown outcome", calls.len());
        assert_eq!(check(&calls), CheckResult::Ok);

        // The same history must fail once an early read sees the last write.
        let written = |call: &Operation<Registers>| match call.op {
            (key, Op::Write(value)) => Some((key, value)),
            _ => None,
        };
        let (key, value) = calls.iter().rev().find_map(written).unwrap();
        let read = calls.iter_mut().find(|call| matches!(call.op, (k, Op::Read(_)) if k == key));
        read.unwrap().op.1 = Op::Read(Some(value));
        assert_eq!(check(&calls), CheckResult::Illegal);
    }
}

//! Checks that what clients saw is linearizable, from their view alone.

use std::collections::BTreeMap;

use porcupine_rs::{Model, Operation};

use crate::sim::util::{Check, ensure};

/// One call on one register. Every write has a value of its own, and none has 0.
#[derive(Clone, Copy, Debug)]
pub(super) struct Call {
    pub(super) key: usize,
    pub(super) began: i64,
    pub(super) writes: Option<u64>,
    /// When it returned, and the value that it found; none for a write whose outcome is unknown.
    pub(super) answer: Option<(i64, u64)>,
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = u64;
    type Op = Call;
    type Metadata = ();

    fn partition_operations(history: &[Operation<Register>]) -> Vec<Vec<Operation<Register>>> {
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for operation in history {
            by_key.entry(operation.op.key).or_default().push(operation.clone());
        }
        by_key.into_values().collect()
    }

    fn init() -> u64 {
        0
    }

    fn step(value: &u64, call: &Call) -> (bool, u64) {
        (call.answer.is_none_or(|(_, found)| found == *value), call.writes.unwrap_or(*value))
    }
}

/// The search is exponential in the number of open calls, so none is left open. A write with an
/// unknown outcome is over once a call has returned its value, and if none has, it explains nothing.
pub(super) fn check(calls: &[Call]) -> Check {
    let mut first_seen = BTreeMap::new();
    for (ended, found) in calls.iter().filter_map(|call| call.answer) {
        first_seen.entry(found).and_modify(|at| *at = ended.min(*at)).or_insert(ended);
    }
    let closed = calls.iter().filter_map(|&call| {
        let seen = || first_seen.get(&call.writes?).map(|at| call.began.max(*at));
        let return_time = call.answer.map(|(ended, _)| ended).or_else(seen)?;
        Some(Operation {
            client_id: None,
            call_time: call.began,
            return_time,
            op: call,
            metadata: None,
        })
    });
    let history: Vec<Operation<Register>> = closed.collect();
    ensure!(
        history.is_empty() || porcupine_rs::check_operations(&history),
        "linearizability: no order explains the answers to {} calls",
        history.len()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn swap(began: i64, ended: i64, found: u64, value: u64) -> Call {
        Call { key: 0, began, writes: Some(value), answer: Some((ended, found)) }
    }

    fn read(began: i64, ended: i64, found: u64) -> Call {
        Call { key: 0, began, writes: None, answer: Some((ended, found)) }
    }

    fn unknown(began: i64, value: u64) -> Call {
        Call { key: 0, began, writes: Some(value), answer: None }
    }

    #[test]
    fn overlapping_calls_and_unknown_outcomes_may_take_any_order() {
        check(&[swap(1, 6, 0, 7), read(2, 3, 0), read(4, 5, 7)]).unwrap();
        check(&[unknown(1, 7), read(2, 3, 0), swap(4, 5, 0, 8), read(6, 7, 7)]).unwrap();
        check(&[unknown(1, 7), unknown(2, 8), read(3, 4, 8)]).unwrap();
        check(&[swap(1, 2, 0, 7), Call { key: 1, ..read(3, 4, 0) }]).unwrap();
    }

    #[test]
    fn histories_known_to_be_bad_fail() {
        let bad: [(&str, &[Call]); 6] = [
            ("a stale read", &[swap(1, 2, 0, 7), read(3, 4, 0)]),
            ("a lost write", &[swap(1, 2, 0, 7), swap(3, 4, 0, 8)]),
            ("a read that goes back", &[unknown(1, 7), read(2, 3, 7), read(4, 5, 0)]),
            ("a write applied twice", &[unknown(1, 7), swap(2, 3, 7, 8), read(4, 5, 7)]),
            ("a value read before it is written", &[read(1, 2, 7), unknown(3, 7)]),
            ("a value that no call wrote", &[read(1, 2, 7)]),
        ];
        for (name, history) in bad {
            assert!(check(history).is_err(), "{name} passes");
        }
    }
}

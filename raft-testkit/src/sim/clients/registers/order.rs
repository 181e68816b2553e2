//! Checks the order of the writes that one client has submitted without waiting for their answers.

use std::collections::BTreeMap;

use crate::sim::util::{Check, ensure};

/// A *pipeline* is a few batches, submitted one after the other. A lone write counts as a batch.
#[derive(Default)]
pub(super) struct Order {
    /// For each write, its batch and the writes that its pipeline has submitted since.
    writes: BTreeMap<u64, (Vec<u64>, Vec<u64>)>,
    /// Those that some replica has applied since the last check.
    unchecked: Vec<u64>,
}

impl Order {
    /// `batch` is about to be submitted, behind the `earlier` writes of its pipeline.
    pub(super) fn on_submitting(&mut self, earlier: &[u64], batch: &[u64]) {
        for value in earlier {
            self.writes.get_mut(value).into_iter().for_each(|(_, later)| later.extend(batch));
        }
        self.writes.extend(batch.iter().map(|value| (*value, (batch.to_vec(), Vec::new()))));
    }

    pub(super) fn on_applied(&mut self, value: u64) {
        self.unchecked.extend(self.writes.contains_key(&value).then_some(value));
    }

    /// Call it between two of a replica's batches. `applied` has the step of each write.
    pub(super) fn check(&mut self, applied: &BTreeMap<u64, usize>) -> Check {
        for value in self.unchecked.drain(..) {
            let (batch, later) = &self.writes[&value];
            let steps = Vec::from_iter(batch.iter().map(|value| applied.get(value).copied()));
            ensure!(
                steps[0].is_some_and(|first| (first..).zip(&steps).all(|(at, it)| *it == Some(at))),
                "whole batches: the writes {batch:?} are applied at {steps:?}"
            );
            let overtakes = |it: &&u64| applied.get(it).is_some_and(|at| *at < applied[&value]);
            if let Some(other) = later.iter().find(overtakes) {
                return Err(format!("in order: write {other} is applied before write {value}"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pipeline is the batch of writes 1 and 2, and then write 3. Write 9 is another client's.
    fn check(log: &[u64]) -> Check {
        let mut order = Order::default();
        order.on_submitting(&[], &[1, 2]);
        order.on_submitting(&[1, 2], &[3]);
        log.iter().for_each(|value| order.on_applied(*value));
        order.check(&log.iter().copied().zip(1..).collect())
    }

    #[test]
    fn a_batch_may_be_left_out_but_not_split_or_overtaken() {
        for log in [&[1, 2, 9, 3][..], &[9, 3], &[1, 2]] {
            check(log).unwrap();
        }
        for log in [&[1][..], &[2, 3], &[2, 1], &[1, 9, 2]] {
            assert!(check(log).unwrap_err().starts_with("whole batches"));
        }
        assert!(check(&[3, 1, 2]).unwrap_err().starts_with("in order"));
    }
}

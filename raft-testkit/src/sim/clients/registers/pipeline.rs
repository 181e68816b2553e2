//! A client that submits several writes and batches before it awaits any.

use futures::future::join_all;
use raft_actor::{Error, Node};

use super::ledger::Swapped;
use super::{Machine, Registers, Write};
use crate::sim::tally::Counter;
use crate::sim::util::{lock, sleep};

impl Registers {
    pub(super) async fn write_in_a_pipeline(&self, node: &Node<Machine>) {
        let (world, mut earlier, mut answers) = (&self.world, Vec::new(), Vec::new());
        for _ in 0..world.draw(2..5) {
            let writes = Vec::from_iter((0..world.draw(1..4)).map(|_| self.begin_write(false)));
            let values = Vec::from_iter(writes.iter().map(|write| write.swap.value));
            lock(&self.ledger).order.on_submitting(&earlier, &values);
            earlier.extend(values);
            // It may wait for a version, and then for room.
            let submitted = node.submit_batch(Vec::from_iter(writes.iter().map(Write::command)));
            let proposal = world.bounded(world.plan.config.request_timeout * 2, submitted).await;
            answers.push(async move {
                self.end_batch(writes, async { self.bounded(proposal?).await }.await);
            });
            sleep(world.draw(..300) >> world.draw(..10)).await;
        }
        join_all(answers).await;
    }

    fn end_batch(&self, mut writes: Vec<Write>, outcome: Result<Vec<Swapped>, Error>) {
        match &outcome {
            Ok(answers) if answers.len() != writes.len() => {
                self.world.fail(format!("right answers: {} writes get {answers:?}", writes.len()));
            }
            Ok(_) if writes.len() > 1 => self.world.count(Counter::Batch),
            Ok(_) => {}
            Err(error) => {
                let newest = writes.iter().max_by_key(|write| write.swap.needs);
                newest.expect("no batch is empty").proposal.on_error(&self.world, error);
            }
        }
        for (at, write) in writes.iter_mut().enumerate() {
            self.on_outcome(write, outcome.as_ref().map(|answers| &answers[at]));
        }
        writes.into_iter().for_each(|write| _ = self.end_write(write));
    }
}

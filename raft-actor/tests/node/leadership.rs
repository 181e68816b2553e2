//! A task runs only in a term that its node leads, and its proposals stay within that term.

use std::sync::Mutex;

use raft_actor::{Leadership, Term};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::support::*;

/// What a task has seen at its start, with a channel that closes when it is dropped.
type Begun = (Leadership<Ledger>, Vec<u64>, mpsc::Sender<()>);

fn run_tasks(world: &World) -> (Vec<JoinHandle<StopReason>>, mpsc::Receiver<Begun>) {
    let (begin, begun) = mpsc::channel(8);
    let run = |node: Node<Ledger>| {
        let begin = begin.clone();
        tokio::spawn(async move {
            let task = async move |leadership: Leadership<Ledger>| {
                let (alive, mut never) = mpsc::channel(1);
                let seen = stale(leadership.node()).await;
                begin.send((leadership, seen, alive.clone())).await.unwrap();
                never.recv().await;
            };
            node.while_leading(task).await
        })
    };
    (world.nodes().into_iter().map(run).collect(), begun)
}

#[tokio::test(start_paused = true)]
async fn the_task_follows_the_leadership_and_starts_with_all_earlier_terms_applied() {
    let world = World::of(3).await;
    let (tasks, mut begun) = run_tasks(&world);
    let (mut leadership, _, mut alive) = begun.recv().await.unwrap();
    (1..=3).for_each(|id| world.faults(id).slow = Some((Place::Apply, ms(id * 300))));
    for (value, next) in [(0, 2), (1, 3), (2, 1)] {
        leadership.propose(small(value)).await.unwrap();
        assert!(!alive.is_closed());
        world.node(next).campaign().await.unwrap();
        let (after, seen, next_alive) = begun.recv().await.unwrap();
        assert!(alive.is_closed() && after.term() > leadership.term());
        assert_eq!((after.node().id().0, seen), (next, Vec::from_iter(0..=value)));
        (leadership, alive) = (after, next_alive);
    }
    for (node, task) in world.nodes().iter().zip(tasks) {
        node.abort();
        assert_matches!(task.await.unwrap(), StopReason::Shutdown);
    }
    assert!(alive.is_closed());
}

#[tokio::test(start_paused = true)]
async fn a_proposal_that_its_term_has_lost_is_not_sent_again_though_a_plain_one_is() {
    let world = World::with(3, |config| config.request_timeout = ms(60_000)).await;
    let (_tasks, mut begun) = run_tasks(&world);
    let (old, ..) = begun.recv().await.unwrap();
    world.network().isolate(1);
    let node = world.node(1);
    let failover = async {
        begun.recv().await.unwrap();
        world.network().heal();
    };
    let (before, bound, after, ()) = tokio::join!(
        node.propose(small(1)),
        old.propose(small(2)),
        node.propose(small(3)),
        failover
    );
    assert_matches!((before, after), (Ok(_), Ok(_)));
    assert_matches!(bound, Err(Error::NotApplied(Cause::TermEnded(term))) if term == old.term());
    world.assert_holds([1, 3]).await;
}

#[tokio::test(start_paused = true)]
async fn a_leadership_is_of_no_use_on_a_follower_or_in_a_later_term_of_the_same_node() {
    let world = World::of(3).await;
    let (_tasks, mut begun) = run_tasks(&world);
    let (old, ..) = begun.recv().await.unwrap();
    for leader in [2, 1] {
        world.node(leader).campaign().await.unwrap();
        assert_matches!(old.propose(small(0)).await, Err(Error::NotApplied(Cause::TermEnded(_))));
        let batch = old.propose_batch([0, 1].map(small)).await;
        assert_matches!(batch, Err(Error::NotApplied(Cause::TermEnded(_))));
    }
    world.assert_holds([]).await;
}

#[tokio::test(start_paused = true)]
async fn a_task_that_returns_runs_again_only_in_the_next_term() {
    let world = World::of(2).await;
    let (node, terms) = (world.node(1), Mutex::new(Vec::<Term>::new()));
    let story = async {
        for leader in [2, 1] {
            pass(5000).await;
            world.node(leader).campaign().await.unwrap();
        }
        pass(5000).await;
        node.shutdown().await.unwrap();
    };
    tokio::join!(node.while_leading(async |it| terms.lock().unwrap().push(it.term())), story);
    assert_matches!(&terms.lock().unwrap()[..], [first, second] if first < second);
}

//! Batches, and commands that are submitted now and awaited later.

use futures::FutureExt;
use futures::future::try_join_all;
use raft_actor::Proposal;

use crate::support::*;

async fn submit_all(node: &Node<Ledger>, values: &[u64]) -> Vec<Proposal<(u64, usize)>> {
    let mut proposals = Vec::new();
    for value in values {
        proposals.push(node.submit(small(*value)).await.unwrap());
    }
    proposals
}

#[tokio::test(start_paused = true)]
async fn each_batch_is_applied_in_one_piece_and_gets_its_own_outputs() {
    // No two batches fit in an append, and none may be split for that.
    let world = World::with(3, |config| config.raft.max_append_bytes = 100).await;
    let call = |n: u64| {
        let (node, values) = (world.node(n % 3 + 1), Vec::from_iter(n * 100..n * 100 + 20));
        // A closure over borrowed items must not keep the call off a task.
        tokio::spawn(async move { node.propose_batch(values.iter().map(|it| small(*it))).await })
    };
    let outputs = try_join_all((0..12).map(call)).await.unwrap();
    let held = read(&world.node(1)).await.unwrap();
    assert_eq!(held.len(), 240);
    for (n, outputs) in (0..).zip(outputs) {
        let start = held.iter().position(|value| *value == n * 100).unwrap();
        assert_eq!(outputs.unwrap(), Vec::from_iter((n * 100..n * 100 + 20).zip(start + 1..)));
    }
}

#[tokio::test(start_paused = true)]
async fn callers_of_every_kind_in_one_crowded_bundle_each_get_their_own_answer() {
    let world = World::of(3).await;
    let (node, before) = (world.node(1), world.node(1).status().commit);
    let calls = (0..1000).map(async |n| match n % 3 {
        0 => node.open_session().await.map(|_| Vec::new()),
        1 => node.propose(small(n)).await.map(|output| vec![output.0]),
        _ => Ok(node.propose_batch([n, n].map(small)).await?.iter().map(|it| it.0).collect()),
    });
    let mut calls = Vec::from_iter(calls.map(|call| Box::pin(tokio::task::unconstrained(call))));
    assert!(calls.iter_mut().all(|call| call.now_or_never().is_none()));
    for (n, call) in (0..).zip(calls) {
        assert_eq!(call.await.unwrap(), vec![n; n as usize % 3]);
    }
    assert_eq!(node.status().commit, before + 1);
    assert_eq!(node.status().pending_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_batch_over_the_limit_is_refused_whole_even_if_it_never_ends() {
    let world = World::with(3, |config| config.max_command_bytes = 100).await;
    let node = world.node(2);
    // Each takes two bytes, and each but the first five more.
    let too_many = node.propose_batch((0..16).map(small)).await;
    let error = too_many.unwrap_err();
    assert_matches!(&error, Error::NotApplied(Cause::TooLarge { fitted: Some(15), .. }));
    assert_says(error, "the batch takes 107 bytes by its command 16 and the limit is 100");
    let endless = node.submit_batch((0..).map(small)).await;
    assert_matches!(endless, Err(Error::NotApplied(Cause::TooLarge { limit: 100, .. })));
    node.propose_batch((0..15).map(small)).await.unwrap();
    world.assert_holds(0..15).await;
}

#[tokio::test(start_paused = true)]
async fn a_batch_counts_as_one_caller_with_room_for_each_answer() {
    let world = World::of(1).await;
    world.faults(1).stuck = Some(Place::Write);
    let proposal = world.node(1).submit_batch((0..200).map(small)).await.unwrap();
    pass(300).await;
    let pending = world.node(1).status().pending_bytes;
    assert!((200 * (7 + 16)..200 * (7 + 40)).contains(&pending), "{pending}");
    world.faults(1).stuck = None;
    assert_eq!(proposal.await.unwrap().len(), 200);
}

#[tokio::test(start_paused = true)]
async fn an_empty_batch_needs_no_cluster() {
    let world = World::of(3).await;
    world.network().isolate(2);
    assert_eq!(world.node(2).propose_batch([]).now_or_never().unwrap().unwrap(), []);
    assert_eq!(world.node(2).submit_batch([]).await.unwrap().await.unwrap(), []);
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_times_out_has_one_error_and_is_later_applied_whole() {
    let world = World::of(1).await;
    world.faults(1).stuck = Some(Place::Write);
    let outcome = world.node(1).propose_batch((0..3).map(small)).await;
    assert_matches!(outcome, Err(Error::OutcomeUnknown(Cause::TimedOut)));
    world.faults(1).stuck = None;
    pass(100).await;
    world.assert_holds(0..3).await;
}

#[tokio::test(start_paused = true)]
async fn a_batch_waits_for_the_highest_version_that_any_of_its_commands_needs() {
    let cluster = diaries(3).configure(|config| config.app_version = Some(1)).start().await;
    let orders = |version| [Order::Write(0), Order::WriteIn(version, 1), Order::Write(2)];
    let node = cluster.node(2);
    let early = node.propose_batch(orders(2)).await;
    assert_matches!(early, Err(Error::NotApplied(Cause::NeedsVersion { needed: 2, .. })));
    let early = node.submit(Order::WriteIn(2, 9)).await;
    assert_matches!(early, Err(Error::NotApplied(Cause::NeedsVersion { needed: 2, .. })));
    node.propose_batch(orders(1)).await.unwrap();
    assert_eq!(values(&node).await, [0, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn one_task_submits_far_more_than_there_is_room_for_and_need_not_await_any() {
    let world = World::with(3, |config| {
        (config.max_command_bytes, config.max_pending_bytes) = (2000, 2000);
    })
    .await;
    let node = world.node(2);
    for value in 0..2000 {
        drop(node.submit(small(value)).await.unwrap());
    }
    assert_eq!(node.submit(small(2000)).await.unwrap().await.unwrap(), (2000, 2001));
    world.assert_holds(0..=2000).await;
}

#[tokio::test(start_paused = true)]
async fn a_submission_that_finds_no_room_is_refused_by_the_call_itself() {
    let world = World::with(1, |config| {
        (config.max_command_bytes, config.max_pending_bytes) = (100, 100);
    })
    .await;
    world.faults(1).stuck = Some(Place::Write);
    let node = world.node(1);
    let first = node.submit(small(0)).await.unwrap();
    assert_matches!(node.submit(small(1)).await, Err(Error::NotApplied(Cause::Overloaded)));
    let (waiting, ()) = tokio::join!(biased; node.submit(small(2)), async { node.abort() });
    assert_matches!(waiting, Err(Error::NotApplied(Cause::Stopped(_))));
    assert_matches!(first.await, Err(Error::OutcomeUnknown(Cause::Stopped(_))));
}

#[tokio::test(start_paused = true)]
async fn submitted_commands_keep_their_order_when_a_leader_loses_some() {
    let world = World::of(3).await;
    let node = world.node(2);
    world.network().isolate(1);
    let mut proposals = submit_all(&node, &[0]).await;
    pass(10).await;
    // The next ones come in the new term, before anything of that term has committed.
    for id in [2, 3] {
        world.faults(id).slow = Some((Place::Write, ms(50)));
    }
    node.watch().wait_for(|it| it.leader.is_some_and(|id| id != NodeId(1))).await.unwrap();
    proposals.extend(submit_all(&node, &[1, 2]).await);
    assert_eq!(try_join_all(proposals).await.unwrap(), [(0, 1), (1, 2), (2, 3)]);
}

#[tokio::test(start_paused = true)]
async fn a_proposal_outlives_the_last_handle_of_its_node() {
    let node = Node::builder(1).log_store(MemoryStore::new()).spawn(Ledger::default());
    let node = node.await.unwrap();
    node.propose(small(0)).await.unwrap();
    let (proposal, mut watch) = (node.submit(small(1)).await.unwrap(), node.watch());
    drop(node);
    assert_matches!(watch.wait_for(|_| false).await, Err(StopReason::Shutdown));
    assert_eq!(proposal.await.unwrap(), (1, 2));
}

#[tokio::test(start_paused = true)]
async fn a_loop_of_submissions_lets_the_node_run() {
    let world = World::of(1).await;
    let values = Vec::from_iter(0..5000);
    let first = submit_all(&world.node(1), &values).await.swap_remove(0);
    assert_eq!(tokio::task::unconstrained(first).now_or_never().unwrap().unwrap(), (0, 1));
}

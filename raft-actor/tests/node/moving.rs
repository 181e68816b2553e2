//! Members that move are found again, even all at once.

use crate::support::*;

async fn start_at(world: &mut World, id: u64, at: &str, moved: &[(u64, &str)]) -> Node<Ledger> {
    let builder = world.outsider(id, at).log_store(world.store(id)).moved(moved.iter().copied());
    builder.spawn(Ledger::default()).await.unwrap()
}

async fn stopped_cluster() -> World {
    let mut world = World::of(3).await;
    world.write(1, 0..3).await;
    for id in 1..=3 {
        world.crash(id).await;
    }
    world
}

async fn wait_until_recorded(world: &World, node: &Node<Ledger>, addresses: &[(u64, &str)]) {
    let recorded = |(id, at): &(u64, &str)| node.status().members[&NodeId(*id)].as_str() == *at;
    world.wait_until("the addresses are recorded", || addresses.iter().all(recorded)).await;
}

#[tokio::test(start_paused = true)]
async fn a_whole_cluster_moves_and_then_needs_no_list() {
    let swapped = [(1, "node-2"), (2, "node-3"), (3, "node-1")];
    for moved in [[(1, "new-1"), (2, "new-2"), (3, "new-3")], swapped] {
        let mut world = stopped_cluster().await;
        for list in [&moved[..], &[]] {
            let mut nodes = Vec::new();
            for (id, at) in moved {
                nodes.push(start_at(&mut world, id, at, list).await);
            }
            for node in &nodes {
                assert_eq!(read(node).await.unwrap(), [0, 1, 2]);
                wait_until_recorded(&world, node, &moved).await;
            }
            for node in &nodes {
                node.shutdown().await.unwrap();
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_has_moved_without_the_list_says_what_to_do() {
    let mut world = stopped_cluster().await;
    let node = start_at(&mut world, 1, "new-1", &[]).await;
    pass(1000).await;
    assert_says(node.status().waiting.unwrap(), "as `moved`");
}

#[tokio::test(start_paused = true)]
async fn one_node_that_knows_of_its_own_move_gets_it_recorded() {
    let mut world = World::of(3).await;
    world.crash(3).await;
    let node = start_at(&mut world, 3, "new-3", &[(3, "new-3")]).await;
    ready(&node).await;
    wait_until_recorded(&world, &world.node(1), &[(3, "new-3")]).await;
}

#[tokio::test(start_paused = true)]
async fn a_member_that_arrives_late_and_empty_heals_at_its_new_address() {
    let (mut world, moved) = (stopped_cluster().await, [(1, "a"), (2, "b"), (3, "c")]);
    let first = start_at(&mut world, 1, "a", &moved).await;
    let _second = start_at(&mut world, 2, "b", &moved).await;
    wait_until_recorded(&world, &first, &moved[..2]).await;
    world.wipe(3).await;
    let third = start_at(&mut world, 3, "c", &moved).await;
    ready(&third).await;
    wait_until_recorded(&world, &first, &moved).await;
}

#[tokio::test(start_paused = true)]
async fn a_list_that_is_out_of_date_undoes_no_later_move() {
    let (mut world, stale) = (stopped_cluster().await, [(3, "long-ago")]);
    let mut nodes = Vec::new();
    for id in 1..=3 {
        nodes.push(start_at(&mut world, id, &format!("node-{id}"), &stale).await);
    }
    for node in &nodes {
        ready(node).await;
    }
    pass(5000).await;
    assert_eq!(nodes[0].status().members[&NodeId(3)].as_str(), "node-3");
}

#[tokio::test(start_paused = true)]
async fn nothing_is_sent_to_an_old_address_where_the_original_of_a_copy_may_run() {
    let (mut world, moved) = (stopped_cluster().await, [(1, "a"), (2, "b"), (3, "c")]);
    world.restart(3).await;
    let first = start_at(&mut world, 1, "a", &moved).await;
    let _second = start_at(&mut world, 2, "b", &moved).await;
    first.propose(small(3)).await.unwrap();
    pass(10_000).await;
    assert_eq!(
        (world.node(3).status().leader, stale(&world.node(3)).await.contains(&3)),
        (None, false)
    );
}

#[tokio::test(start_paused = true)]
async fn a_list_that_is_out_of_date_does_not_keep_a_node_from_healing() {
    for stale in [[(1, "long-ago")], [(3, "long-ago")]] {
        let mut world = stopped_cluster().await;
        let first = start_at(&mut world, 1, "node-1", &stale).await;
        world.restart(2).await;
        ready(&first).await;
        first.campaign().await.unwrap();
        world.wipe(3).await;
        world.restart(3).await;
        ready(&world.node(3)).await;
        assert_eq!(first.status().role, Role::Leader);
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_arrives_late_and_without_the_list_is_found() {
    let (mut world, moved) = (stopped_cluster().await, [(1, "a"), (2, "b"), (3, "c")]);
    let first = start_at(&mut world, 1, "a", &moved).await;
    pass(5000).await;
    // Its requests for votes name its old address.
    let third = world.outsider(3, "c").log_store(world.store(3)).moved([(1, "a")]);
    let _third = third.spawn(Ledger::default()).await.unwrap();
    wait_until_recorded(&world, &first, &[(1, "a"), (3, "c")]).await;
}

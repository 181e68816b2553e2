//! Nodes of two protocol versions work together, and none is sent what it cannot read.

use raft_actor::net::{Body, Inbox, LocalEndpoint, NetError, Network, Packet};
use raft_actor::proto::{Change, Entry, HardState, LogId, Membership, Replica};
use raft_actor::storage::{Identity, LogState, LogStore};
use raft_actor::{Address, async_trait};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn no_note_goes_to_a_peer_that_has_not_announced_version_2() {
    let world = World::new(3, |_| ());
    [2, 3].into_iter().for_each(|id| world.faults(id).speaks_1 = true);
    let mut world = world.start().await;
    for leader in [2, 1] {
        world.node(1).transfer_leadership(leader).await.unwrap();
        world.node(1).check_can_stop().await.unwrap();
        world.wipe(3).await;
        pass(3000).await;
        world.restart(3).await;
        ready(&world.node(3)).await;
    }
    assert_eq!(world.faults(1).notes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_membership_with_attributes_takes_in_no_node_that_cannot_read_it() {
    let mut world = World::new(1, |_| ());
    let (id, me) = (LogId::new(1, 1), Replica::new(1, 7));
    let attribute = Change::SetAttribute(Some(me.id), 9, "later".into());
    let membership = Membership::of_voters(id, [(me, "node-1".into())]).changed(&[attribute]);
    let mut state = LogState::new(Identity::new(me));
    (state.identity.cluster, state.last) = (Some(42.into()), id.index);
    state.hard_state = HardState { term: id.term, vote: None, commit: id.index };
    let mut store = world.store(1);
    store.load().await.unwrap();
    store.write(state, vec![Entry::membership(id, membership.unwrap())]).await.unwrap();
    store.close().await.unwrap();
    world.restart(1).await;
    world.write_and_compact(&[1], 0..2).await;

    world.faults(2).speaks_1 = true;
    world.add_empty().await;
    assert_refused(world.node(1).add_voter(2, "node-2").await, "upgrade them");
    world.faults(2).speaks_1 = false;
    world.node(1).add_voter(2, "node-2").await.unwrap();
    world.assert_holds(0..2).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_of_the_first_release_is_the_only_one_that_is_said_to_lag() {
    /// Announces protocol 1, and sends no note.
    struct FirstRelease(LocalEndpoint);

    #[async_trait]
    impl Network for FirstRelease {
        async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
            self.0.start(inbox).await
        }

        fn send(&mut self, address: &Address, mut packet: Packet) {
            packet.announce(1);
            if !matches!(&packet.body, Body::Control(bytes) if bytes[0] == NOTE) {
                self.0.send(address, packet);
            }
        }
    }

    let cluster = diaries(3).wire(|id, node, store, endpoint| match id.0 {
        3 => node
            .log_store(store)
            .network(FirstRelease(endpoint))
            .configure(|it| it.app_version = Some(0)),
        _ => node.log_store(store).network(endpoint),
    });
    let cluster = cluster.start().await;
    pass(10_000).await;
    for id in [1, 2] {
        assert_matches!(
            cluster.node(id).propose(Order::WriteIn(1, 0)).await,
            Err(Error::NotApplied(Cause::NeedsVersion { lagging, .. })) if lagging == ids([3])
        );
        assert_eq!(cluster.node(id).status().warnings, [""; 0]);
    }
}

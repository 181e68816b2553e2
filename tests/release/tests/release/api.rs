//! What a program may rely on that no signature shows.

use raft_actor::net::{Inbox, NetError, Network, Packet};
use raft_actor::proto::{LogId, Membership, RawNode, Replica};
use raft_actor::storage::{Entry, Identity, LogState, LogStore, StorageError, Wal};
use raft_actor::*;

fn shareable<T: Send + Sync + 'static>() {}
fn sendable(_: impl Send) {}

/// It holds for any state machine, so the compiler is the test.
#[expect(dead_code)]
fn handles_and_futures_cross_threads<S: StateMachine>(
    node: Node<S>,
    machine: S,
    command: S::Command,
) {
    shareable::<(Node<S>, Status, Watch, Event, Events, Config, RawNode)>();
    shareable::<(Error, StartError, StopReason, StorageError, NetError)>();
    shareable::<(Wal, MemoryStore, TcpNetwork, LocalNetwork, Tls, Inbox, Packet)>();
    sendable(Node::builder(1).spawn(machine));
    sendable((node.propose(command), node.read(|_| ()), node.open_session(), node.backup("b")));
    sendable((node.add_voter(1, "a"), node.set_voters(&node.status().voters), node.shutdown()));
    sendable((node.watch().wait_for(|_| true), node.events().next(), node.wait_for_leader()));
    shareable::<(Leadership<S>, StateWatch<u8>, Update<u8>, net::StreamAcceptor)>();
    sendable((node.watch_state(|_| 0), node.wait_until(|_| true), node.leave()));
    sendable((node.wait_for(|_| Some(0)), node.wait_until_ready()));
    let fresh = Consistency::Linearizable;
    sendable((node.read_blocking(fresh, |_| ()), node.read_async(fresh, |_| Box::pin(async {}))));
    sendable((node.read_barrier(fresh), node.while_leading(async |_| ())));
}

#[expect(dead_code)]
fn a_leaders_task_can_be_spawned_however_it_captures(node: Node<Echo>, name: String) {
    async fn task(_: Leadership<Echo>, _: &str) {}
    tokio::spawn(async move {
        node.while_leading(|leader| task(leader, &name)).await;
        node.while_leading(async |leader| task(leader, &name).await).await;
        node.while_leading(async move |leader| task(leader, &name).await).await;
    });
}

#[expect(dead_code)]
fn the_futures_of_calls_are_sync_if_their_arguments_are(node: Node<Echo>, session: SessionId) {
    fn sync(_: impl Sync) {}
    sync((node.propose(1), node.propose_once(session, 1, 1), node.open_session()));
    sync((node.read(|_| ()), node.add_voter(1, "a"), node.check_ready(), node.shutdown()));
}

#[derive(Clone, serde::Serialize, serde::Deserialize)]
struct Echo;

impl Replicated for Echo {
    type Command = u8;
    type Output = u8;
    fn apply(&mut self, number: u8) -> u8 {
        number
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_and_a_network_can_be_chosen_at_run_time() {
    let store: Box<dyn LogStore> = Box::new(MemoryStore::new());
    let network: Box<dyn Network> = Box::new(LocalNetwork::new().endpoint("a"));
    let builder = Node::builder(1).log_store(store).network(network).founders([(1, "a")]);
    assert_eq!(builder.spawn(Echo).await.unwrap().propose(7).await.unwrap(), 7);
}

/// A membership with attributes. The file's lines are never changed.
#[test]
fn the_second_form_of_a_membership_is_read_in_every_encoding() {
    let (replica, id) = (Replica::new(1, 7), LogId::new(3, 300));
    let changes = [(None, "all"), (Some(replica.id), "one")]
        .map(|(owner, value)| proto::Change::SetAttribute(owner, 9, value.into()));
    let plain = Membership::of_voters(id, [(replica, "h:1".into())]);
    let membership = plain.changed(&changes).unwrap();
    assert_eq!((plain.version(), membership.version()), (1, 2));
    // What follows a membership must be found, in either form.
    let both = (plain, membership, 5_u8);
    let mut lines = String::new();
    for encoding in [Encoding::Bincode, Encoding::MessagePack, Encoding::Json] {
        let mut bytes = Vec::new();
        encoding.encode(&both, &mut bytes).unwrap();
        assert_eq!(encoding.decode::<(Membership, Membership, u8)>(&bytes).unwrap(), both);
        lines += &format!("{encoding:?} {}\n", bytes.escape_ascii());
    }
    assert!(lines == include_str!("../../fixtures/serde-2.txt"), "the bytes are now:\n{lines}");
}

/// What users' own stores hold. The file's lines are never changed.
#[test]
fn the_serde_form_of_a_log_is_read_in_every_encoding() {
    let (replica, id) = (Replica::new(1, 7), LogId::new(3, 300));
    let mut state = LogState::new(Identity::new(replica));
    (state.identity.cluster, state.identity.parent) = (Some(8.into()), Some((9.into(), id.index)));
    (state.hard_state.term, state.hard_state.vote) = (id.term, Some(replica));
    (state.snapshot, state.base, state.last) = (Some(id), id, id.index);
    let log = (
        state,
        vec![
            Entry { id, payload: proto::Payload::Empty },
            Entry { id, payload: proto::Payload::Command("go".into()) },
            Entry::membership(id, Membership::of_voters(id, [(replica, "h:1".into())])),
        ],
    );
    let mut lines = String::new();
    for encoding in [Encoding::Bincode, Encoding::MessagePack, Encoding::Json] {
        let mut bytes = Vec::new();
        encoding.encode(&log, &mut bytes).unwrap();
        assert_eq!(encoding.decode::<(LogState, Vec<Entry>)>(&bytes).unwrap(), log);
        lines += &format!("{encoding:?} {}\n", bytes.escape_ascii());
    }
    assert!(lines == include_str!("../../fixtures/serde-1.txt"), "the bytes are now:\n{lines}");
}

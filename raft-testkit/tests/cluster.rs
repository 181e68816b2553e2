//! What an application can test with `TestCluster`, under paused time.

use std::time::Duration;

use raft_actor::{Cause, Context, NodeId, ReplicatedWithContext, StartError};
use raft_testkit::TestCluster;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Counter(u64);

#[derive(Serialize, Deserialize)]
enum Command {
    Add(u64),
    AddInAnHour(u64),
    Double,
}

impl ReplicatedWithContext for Counter {
    type Command = Command;
    type Output = u64;

    const APP_VERSION: u32 = 1;

    fn version_needed(command: &Command) -> u32 {
        matches!(command, Command::Double).into()
    }

    fn apply(&mut self, command: Command, context: &mut Context<'_, Self>) -> u64 {
        match command {
            Command::Add(amount) => self.0 += amount,
            Command::AddInAnHour(amount) => context.set_timer("add", HOUR, Command::Add(amount)),
            Command::Double => self.0 *= 2,
        }
        self.0
    }
}

fn three() -> TestCluster<Counter> {
    TestCluster::new(3, |_| Counter::default())
}

#[tokio::test(start_paused = true)]
async fn a_node_joins_leaves_and_returns() {
    let mut cluster = three().configure(|config| config.join = true).start().await;
    let (first, id) = (cluster.node(1), cluster.add_empty().await);
    cluster.wait_until("it votes", || first.status().voters.contains(&id)).await;

    cluster.node(id).leave().await.unwrap();
    first.propose(Command::Add(5)).await.unwrap();
    assert_eq!(first.status().members.len(), 3);

    cluster.restart(id).await;
    cluster.wait_until("it votes again", || first.status().voters.contains(&id)).await;
    assert_eq!(cluster.node(id).read(|counter| counter.0).await.unwrap(), 5);
}

#[tokio::test(start_paused = true)]
async fn nodes_are_upgraded_one_by_one_and_cannot_go_back() {
    let mut cluster = three().configure(|config| config.app_version = Some(0)).start().await;
    for id in [1, 2] {
        cluster.restart_with(id, |config| config.app_version = None).await.unwrap();
    }
    cluster.converge().await;
    let refusal = cluster.node(1).propose(Command::Double).await.unwrap_err();
    let Cause::NeedsVersion { lagging, .. } = refusal.cause() else { panic!("{refusal}") };
    assert!(lagging.contains(&NodeId(3)), "{refusal}");

    cluster.restart_with(3, |config| config.app_version = None).await.unwrap();
    cluster.wait_until("it has risen", || cluster.node(3).status().app_version == 1).await;
    cluster.node(3).propose(Command::Double).await.unwrap();
    let downgrade = cluster.restart_with(3, |_| {}).await;
    assert!(matches!(downgrade, Err(StartError::TooOld { declared: 0, cluster: 1, .. })));
}

#[tokio::test(start_paused = true)]
async fn a_cluster_is_founded_by_an_import() {
    let cluster = three().wire(|_, node, store, endpoint| {
        node.log_store(store).network(endpoint).import(|| Ok(Counter(40)))
    });
    for node in cluster.start().await.nodes() {
        assert_eq!(node.read(|counter| counter.0).await.unwrap(), 40);
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_timer_fires_after_a_failover_and_not_early() {
    let slow = |config: &mut raft_actor::Config| {
        config.raft.heartbeat_interval = Duration::from_secs(2);
        config.raft.election_timeout = Duration::from_secs(10);
        config.request_timeout = Duration::from_secs(60);
    };
    let mut cluster = three().configure(slow).start().await;
    let (leader, began) = (cluster.leader().await, Instant::now());
    leader.propose(Command::AddInAnHour(7)).await.unwrap();
    cluster.crash(leader.id()).await;

    let successor = cluster.leader().await;
    let fired = tokio::time::timeout(HOUR * 2, successor.wait_until(|counter| counter.0 == 7));
    fired.await.unwrap().unwrap();
    assert!(began.elapsed() >= HOUR, "it fired after {:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_witness_is_waited_for_and_is_never_given_as_the_leader() {
    let cluster = three().wire(|id, node, store, endpoint| {
        node.log_store(store).network(endpoint).configure(|it| it.witness = id == NodeId(3))
    });
    let mut cluster = cluster.start().await;
    cluster.crash(2).await;
    cluster.crash(3).await;
    cluster.restart(3).await;
    cluster.leader().await.propose(Command::Add(5)).await.unwrap();
    cluster.converge().await;
    assert_eq!(cluster.node(3).status().commit, cluster.node(1).status().commit);

    // Only the witness has the write now, so it is elected first.
    cluster.wipe(1).await;
    cluster.restart(2).await;
    let leader = cluster.leader().await;
    assert_eq!((leader.id(), leader.read(|counter| counter.0).await.unwrap()), (NodeId(2), 5));
}

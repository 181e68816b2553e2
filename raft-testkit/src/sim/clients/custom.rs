//! The workload for a user's state machine: it compares replicas with each other.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use futures::FutureExt;
use raft_actor::{
    Cause, Config, Consistency, Encoding, Error, Index, Leadership, Node, NodeId, SessionId,
    StateMachine,
};

use super::upgrades::Proposal;
use crate::contrast::contrast;
use crate::sim::fleet::{Fleet, Workload};
use crate::sim::host::process::Process;
use crate::sim::tally::Counter;
use crate::sim::util::lock;
use crate::sim::world::World;

type Generate<C> = dyn Fn(&mut Rng) -> C + Send + Sync;
/// The first view taken at an index, whose it is, and the nodes that have been compared with it.
type FirstView<V> = (V, NodeId, Vec<NodeId>);

/// What the user supplies.
pub(crate) struct UserCode<S: StateMachine, V> {
    pub(crate) machine: Box<dyn Fn() -> S + Send + Sync>,
    pub(crate) command: Box<Generate<S::Command>>,
    pub(crate) view: Box<dyn Fn(&S) -> V + Send + Sync>,
}

pub(crate) struct Custom<S: StateMachine, V> {
    user: Arc<UserCode<S, V>>,
    world: Arc<World>,
    views: Mutex<BTreeMap<Index, FirstView<V>>>,
    session: Mutex<Option<(SessionId, u64)>>,
}

impl<S, V> Custom<S, V>
where
    S: StateMachine<Output: PartialEq + Debug>,
    V: PartialEq + Debug + Send + 'static,
{
    pub(crate) fn new(world: &Arc<World>, user: Arc<UserCode<S, V>>) -> Custom<S, V> {
        Custom { user, world: world.clone(), views: Mutex::default(), session: Mutex::default() }
    }

    /// The same seed gives the same command, so commands need not be `Clone`.
    fn command(&self, seed: u64) -> S::Command {
        (self.user.command)(&mut Rng::with_seed(seed))
    }

    async fn bounded<T>(&self, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let outcome = self.world.bounded(self.world.plan.config.request_timeout * 2, call).await;
        if let Err(cause @ (Cause::Encoding(_) | Cause::TooLarge { .. })) =
            outcome.as_ref().map_err(Error::cause)
        {
            self.world.fail(format!("a command cannot be proposed: {cause}"));
        }
        outcome
    }

    /// Proposes a command through `node`, or as part of a term that some node has led.
    async fn write(&self, node: &Node<S>, term: Option<Leadership<S>>) -> Result<(), Error> {
        let (world, command) = (&self.world, self.command(self.world.draw(..)));
        let proposal = Proposal::begin(world, S::version_needed(&command));
        let outcome = match &term {
            Some(leadership) => self.bounded(leadership.propose(command)).await.map(drop),
            None => self.bounded(node.propose(command)).await.map(drop),
        };
        if outcome.is_ok() {
            world.count(Counter::Write);
            term.iter().for_each(|_| world.count(Counter::BoundWrite));
        }
        outcome.inspect_err(|error| proposal.on_error(world, error))
    }

    /// Each replica keeps the output that it computed itself, so a repeat elsewhere shows that one.
    async fn compare_outputs(&self, first: &Node<S>, second: &Node<S>) {
        let next = lock(&self.session).as_mut().map(|(session, used)| {
            *used += 1;
            (*session, *used)
        });
        let Some((session, sequence)) = next else {
            if let Ok(session) = self.bounded(first.open_session()).await {
                lock(&self.session).get_or_insert((session, 0));
            }
            return;
        };
        let seed = self.world.draw(..);
        let ask =
            |node| self.bounded(Node::propose_once(node, session, sequence, self.command(seed)));
        let one = match ask(first).await {
            Ok(output) => output,
            Err(error) => {
                lock(&self.session).take_if(|_| matches!(error.cause(), Cause::UnknownSession));
                return;
            }
        };
        let Ok(other) = ask(second).await else { return };
        self.world.count(Counter::SessionRepeat);
        if one != other {
            let ([one, other], mut command) = (contrast(&one, &other), Vec::new());
            let _ = Encoding::Json.encode(&self.command(seed), &mut command);
            let command = String::from_utf8_lossy(&command);
            self.world.fail(format!(
                "equal outputs: the command {command:.300} gives {one} on node {} and {other} on node {}; \
                 {ADVICE}",
                first.id(),
                second.id()
            ));
        }
    }

    fn compare_state(&self, node: &Node<S>, machine: &S) {
        let (id, index) = (node.id(), node.status().applied);
        let mut views = lock(&self.views);
        let (first, owner, nodes) =
            views.entry(index).or_insert_with(|| ((self.user.view)(machine), id, vec![id]));
        if nodes.contains(&id) {
            return;
        }
        nodes.push(id);
        let view = (self.user.view)(machine);
        if view != *first {
            let [first, view] = contrast(&*first, &view);
            self.world.fail(format!(
                "equal states: at index {index}, node {owner} has {first} and node {id} has \
                 {view}; {ADVICE}"
            ));
        }
    }
}

const ADVICE: &str = "either `apply` is not deterministic, or a snapshot leaves something out";

impl<S, V> Workload for Custom<S, V>
where
    S: StateMachine<Output: PartialEq + Debug>,
    V: PartialEq + Debug + Send + 'static,
{
    type Machine = S;

    const REST_TIME: u64 = 70_000;

    /// Commands and snapshots may be of any size.
    fn adjust(config: &mut Config) {
        let default = Config::default();
        config.max_command_bytes = default.max_command_bytes;
        config.max_pending_bytes = default.max_pending_bytes;
        config.snapshot_chunk_bytes = default.snapshot_chunk_bytes;
    }

    fn machine(&self, process: &Arc<Process>) -> S {
        // A restart may have changed what the node holds at an index that it has shown before.
        for (.., nodes) in lock(&self.views).values_mut() {
            nodes.retain(|id| *id != process.host.id);
        }
        (self.user.machine)()
    }

    fn rewind(&self, common: Index) {
        lock(&self.views).retain(|index, _| *index <= common);
        *lock(&self.session) = None;
    }

    async fn call(fleet: &Fleet<Self>, node: Node<S>) {
        let this = &fleet.workload;
        match fleet.any_node().filter(|_| this.world.one_in(2)) {
            Some(other) => this.compare_outputs(&node, &other).await,
            None => {
                let term = fleet.leadership(&node).filter(|_| this.world.one_in(4));
                _ = this.write(&node, term).await;
            }
        }
        Self::inspect(fleet);
    }

    async fn probe(&self, node: &Node<S>) -> bool {
        if self.bounded(node.read(|_| ())).await.is_err() {
            return false;
        }
        match self.write(node, None).await {
            // Every command may need a higher version, so the write is one that needs none.
            Err(Error::NotApplied(Cause::NeedsVersion { .. })) => {
                self.bounded(node.open_session()).await.is_ok()
            }
            outcome => outcome.is_ok(),
        }
    }

    fn inspect(fleet: &Fleet<Self>) {
        for (node, _) in lock(&fleet.running).values() {
            let compare = |machine: &S| fleet.workload.compare_state(node, machine);
            // A node that is applying or has stopped is looked at another time.
            node.read_with(Consistency::Stale, compare).now_or_never();
        }
    }
}

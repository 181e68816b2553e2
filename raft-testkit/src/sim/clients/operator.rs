//! An operator who changes the membership, moves the leadership, sets priorities and takes
//! snapshots, at any time and through any node.

use std::sync::Arc;
use std::time::Duration;

use raft_actor::proto::Membership;
use raft_actor::{Error, Node, NodeId};
use tokio::time::timeout;

use crate::sim::fleet::supervisor::add_host;
use crate::sim::fleet::{FIRST_DUPLICATE, Fleet, Workload};
use crate::sim::host::HostKind;
use crate::sim::plan::Rollout;
use crate::sim::plan::faults::{MAX_FAULT_TIME, Stop};
use crate::sim::tally::Counter;
use crate::sim::util::{ALL_HOSTS, HostSet, lock, sleep};
use crate::sim::world::journal::Moment;
use crate::sim::world::network::{Cut, Effect};
use crate::sim::world::{Phase, World};

const MAX_MEMBERS: usize = 6;

/// How a call ended, or `None` if it could not be made.
type Outcome = Option<Result<(), Error>>;

#[derive(Debug)]
enum Call {
    Add {
        id: u64,
        voter: bool,
    },
    Promote(u64),
    Demote(u64),
    Remove(u64),
    /// The node itself is asked.
    Leave(u64),
    SetVoters(Vec<u64>),
    SetAddress {
        id: u64,
        alias: bool,
    },
}

pub(crate) async fn run<W: Workload>(fleet: Arc<Fleet<W>>) {
    let world = &fleet.world;
    loop {
        let is_adding = !world.state().to_add.is_empty();
        sleep(world.draw(1..if is_adding { 200 } else { world.plan.operator_gap * 2 })).await;
        let awaited = world.state().to_add.first().copied();
        match (world.phase(), awaited) {
            (Phase::Faults | Phase::Over, Some(id)) => operate(&fleet, add_voter(&fleet, id)).await,
            (Phase::Faults, None) => {
                operate(&fleet, act(&fleet)).await;
                if is_anyone_out(&fleet) && !world.is_calm() && world.one_in(2) {
                    operate(&fleet, remove_newcomer(&fleet)).await;
                }
            }
            (Phase::Over, None) => return,
            _ => {}
        }
    }
}

async fn operate<W: Workload>(fleet: &Fleet<W>, call: impl Future<Output = Outcome>) {
    let (world, config) = (&fleet.world, &fleet.world.plan.config);
    world.state().operating = true;
    let outcome = world.bounded(config.request_timeout * 2 + config.operation_timeout, call).await;
    world.state().operating = false;
    if let Some(outcome) = outcome {
        tracing::info!("the operator's call ends: {outcome:?}");
        world.journal.trace(&[outcome.is_ok().into()]);
    }
}

/// One try at making a voter of a node that must become one.
async fn add_voter<W: Workload>(fleet: &Fleet<W>, id: u64) -> Outcome {
    let world = &fleet.world;
    let leader = lock(&world.oracle).leader()?;
    let outcome = change(fleet, &fleet.node(leader)?, Call::Add { id, voter: true }).await;
    world.state().to_add.retain(|awaited| *awaited != id || outcome.is_err());
    Some(outcome)
}

async fn act<W: Workload>(fleet: &Arc<Fleet<W>>) -> Outcome {
    let world = &fleet.world;
    let (node, membership) = (fleet.any_node()?, lock(&world.oracle).membership()?);
    let members: Vec<_> = membership.members().map(|(id, _)| id.0).collect();
    let member = world.pick(&members)?;
    if world.plan.leadership.has_priorities && world.one_in(5) {
        let priority = fleet.process(member)?.change_priority();
        let outcome = fleet.node(member)?.set_priority(priority).await;
        return Some(outcome.inspect(|()| world.count(Counter::PriorityChanged)));
    }
    Some(match world.draw(..if world.plan.changes_members { 16 } else { 8 }) {
        0 | 1 => node.transfer_leadership(member).await,
        2 => node.replace_leader().await.map(drop),
        3 => node.campaign().await,
        4 => node.snapshot().await.map(drop),
        5 => node.compare_digests().await.map(|digests| {
            // A mismatch comes as an event, like one from a periodic comparison.
            if digests.digests.len() > 1 {
                world.count(Counter::DigestComparison);
            }
        }),
        6 => check_ready(fleet, member).await?,
        7 => wipe_if_spared(fleet, member).await?,
        8 if world.plan.joins && fleet.hosts().len() < MAX_MEMBERS => {
            spare(fleet);
            return None;
        }
        9..12 if world.plan.joins && members.len() > 1 => {
            let leader = lock(&world.oracle).leader().filter(|_| world.one_in(3));
            let id = leader.unwrap_or(member);
            change(fleet, &fleet.node(id).filter(|_| may_dismiss(fleet, id))?, Call::Leave(id))
                .await
        }
        _ => change(fleet, &node, choose(fleet, &members, member)).await,
    })
}

fn is_anyone_out<W: Workload>(fleet: &Fleet<W>) -> bool {
    let Some(membership) = lock(&fleet.world.oracle).membership() else { return false };
    fleet.hosts().iter().any(|host| host.joins && membership.member(host.id).is_none())
}

/// Removes the next node that is taken in, at once. Often the leader has yet to hear from it.
async fn remove_newcomer<W: Workload>(fleet: &Fleet<W>) -> Outcome {
    let world = &fleet.world;
    let admitted = world.journal.watch_for(Moment::Admitted);
    let id = timeout(Duration::from_millis(MAX_FAULT_TIME), admitted).await.ok()?.ok()?;
    let leader = lock(&world.oracle).leader().filter(|_| !world.is_calm())?;
    let node = fleet.node(leader).filter(|_| may_dismiss(fleet, id))?;
    if world.one_in(2) {
        let until = world.now() + world.draw(..MAX_FAULT_TIME);
        lock(&world.net).cut(Cut { from: 1 << id, to: ALL_HOSTS, until, effect: Effect::Drop });
    }
    let outcome = change(fleet, &node, Call::Remove(id)).await;
    Some(outcome.inspect(|()| world.count(Counter::NewcomerRemoved)))
}

/// A second process that asks to join would be let in, once its id was out.
fn may_dismiss<W: Workload>(fleet: &Fleet<W>, id: u64) -> bool {
    let duplicates = fleet.duplicates();
    !duplicates.iter().any(|it| it.id.0 == id && it.joins && (it.is_up() || !it.is_retired()))
}

/// A node is ready only once this very incarnation has had its place.
async fn check_ready<W: Workload>(fleet: &Fleet<W>, id: u64) -> Outcome {
    let (world, node) = (&fleet.world, fleet.node(id)?);
    let (me, before) =
        (lock(&fleet.host(id).expected).replica()?, lock(&world.oracle).commit.index);
    let outcome = node.check_ready().await;
    let has_place = |membership: &Membership| {
        membership.contains(me)
            && (membership.is_voter(me.id)
                || membership.member(me.id).is_some_and(|it| !it.aspiring))
    };
    if outcome.is_ok() && !lock(&world.oracle).was_in_force(before, has_place) {
        world.fail(format!("true signals: node {id} says that it is ready, and has no place"));
    }
    Some(outcome)
}

/// Wipes a node on its word that it can stop. If that was wrong, the cluster will not recover.
async fn wipe_if_spared<W: Workload>(fleet: &Fleet<W>, id: u64) -> Outcome {
    let (world, node) = (&fleet.world, fleet.node(id)?);
    let losses = lock(&world.oracle).losses;
    let outcome = node.check_can_stop().await;
    if outcome.is_ok() {
        world.count(Counter::TrustedWipe);
        fleet.host(id).stop(Stop::WipeIfSpared(losses), world.draw(..500));
    }
    Some(outcome)
}

fn choose<W: Workload>(fleet: &Arc<Fleet<W>>, members: &[u64], member: u64) -> Call {
    let world = &fleet.world;
    match world.draw(..9) {
        0..3 if members.len() < MAX_MEMBERS
            && (!world.plan.joins || fleet.hosts().len() < MAX_MEMBERS) =>
        {
            Call::Add { id: spare(fleet), voter: world.one_in(2) }
        }
        3 => Call::Promote(member),
        4 => Call::Demote(member),
        5 if members.len() > 2 && may_dismiss(fleet, member) => Call::Remove(member),
        6 => Call::SetAddress { id: member, alias: world.one_in(2) },
        _ => {
            let chosen = |id: &u64| *id == member || world.one_in(2);
            Call::SetVoters(members.iter().copied().filter(chosen).collect())
        }
    }
}

/// The id of an empty node that has never been a member. It is started if there is none.
fn spare<W: Workload>(fleet: &Arc<Fleet<W>>) -> u64 {
    let last = fleet.newest_host();
    let used = lock(&fleet.world.oracle).membership().is_none_or(|membership| {
        membership.member(last.id).is_some() || membership.retired().contains(&last.id)
    });
    let next = last.number + 1;
    if (used || last.is_retired()) && next < FIRST_DUPLICATE {
        // It may be made from an old image: during an upgrade, or after one if it joins by itself.
        let (plan, versions) = (&fleet.world.plan, &mut lock(&fleet.world.versions));
        let is_old = (plan.rollout == Rollout::Rolling || plan.joins) && !fleet.world.one_in(3);
        let version = versions.target.saturating_sub(is_old.into());
        versions.install(next, version);
        add_host(fleet, next, next, HostKind::Member).number
    } else {
        last.number
    }
}

async fn change<W: Workload>(
    fleet: &Fleet<W>,
    node: &Node<W::Machine>,
    change: Call,
) -> Result<(), Error> {
    let world = &fleet.world;
    tracing::info!("the operator asks node {} for {change:?}", node.id());
    let before = lock(&world.oracle).commit.index;
    let leads = node.status().leader == Some(node.id());
    let hosts = fleet.hosts().iter().fold(0, |set: HostSet, host| set | 1 << host.number);
    world.state().demoted |= change.may_demote() & hosts;
    if let Call::Remove(id) | Call::Leave(id) = change {
        world.state().dismissed |= 1 << id;
    }
    let outcome = match change {
        Call::Add { id, voter: true } => node.add_voter(id, world.address(id, false)).await,
        Call::Add { id, voter: false } => node.add_learner(id, world.address(id, false)).await,
        Call::Promote(id) => node.promote(id).await,
        Call::Demote(id) => node.demote(id).await,
        Call::Remove(id) => node.remove(id).await,
        Call::Leave(_) => node.leave().await.inspect(|()| {
            world.count(if leads { Counter::LeaderLeave } else { Counter::Leave });
        }),
        Call::SetVoters(ref ids) => node.set_voters(ids.iter().copied()).await,
        Call::SetAddress { id, alias } => node.set_address(id, world.address(id, alias)).await,
    };
    if outcome.is_ok() && !lock(&world.oracle).was_in_force(before, |m| change.holds_in(world, m)) {
        world.fail(format!("membership: {change:?} is reported done, and never held"));
    }
    outcome
}

impl Call {
    /// The nodes that it may leave as learners, if only because it is cut short.
    fn may_demote(&self) -> HostSet {
        match *self {
            Call::Add { id, .. } | Call::Demote(id) | Call::Remove(id) | Call::Leave(id) => 1 << id,
            Call::SetVoters(ref ids) => !ids.iter().fold(0, |set, id| set | 1 << id),
            Call::Promote(_) | Call::SetAddress { .. } => 0,
        }
    }

    fn holds_in(&self, world: &World, membership: &Membership) -> bool {
        let member = |id| membership.member(NodeId(id));
        match *self {
            Call::Add { id, voter: false } => member(id).is_some(),
            Call::Add { id, voter: true } | Call::Promote(id) => membership.is_voter(id.into()),
            Call::Demote(id) => !membership.is_voter(id.into()),
            Call::Remove(id) | Call::Leave(id) => membership.retired().contains(&id.into()),
            Call::SetVoters(ref ids) => {
                !membership.is_joint() && membership.voters().iter().map(|id| &id.0).eq(ids)
            }
            Call::SetAddress { id, alias } => {
                member(id).is_some_and(|member| member.address == world.address(id, alias))
            }
        }
    }
}

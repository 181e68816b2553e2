//! An operator who changes the membership, moves the leadership and takes snapshots, at any time
//! and through any node.

use std::sync::Arc;

use raft_actor::proto::Membership;
use raft_actor::{Error, Node, NodeId};

use super::fleet::{Fleet, Workload};
use super::net::address;
use super::tally::Seen;
use super::world::{lock, sleep};

const MAX_MEMBERS: usize = 6;
/// Longer than any packet is delayed or any node is paused.
const ECHO_TIME: u64 = 4000;

#[derive(Debug)]
enum Change {
    Add { id: u64, voter: bool },
    Promote(u64),
    Demote(u64),
    Remove(u64),
    SetVoters(Vec<u64>),
    SetAddress { id: u64, alias: bool },
}

pub(super) async fn run<W: Workload>(fleet: Arc<Fleet<W>>) {
    let world = &fleet.world;
    let config = &world.plan.config;
    loop {
        sleep(world.draw(1..world.plan.operator_gap * 2)).await;
        if world.is_calm() {
            return;
        }
        let membership = lock(&world.oracle).membership();
        let (Some(node), Some(membership)) = (fleet.any_node(), membership) else { continue };
        let members: Vec<_> = membership.members().map(|(id, _)| id.0).collect();
        let member = world.pick(&members).expect("a cluster has a member");
        let call = async {
            match world.draw(..if world.plan.changes_members { 14 } else { 6 }) {
                0 | 1 => node.transfer_leadership(member).await,
                2 => node.replace_leader().await.map(drop),
                3 => node.campaign().await,
                4 => node.snapshot().await.map(drop),
                5 => node.compare_digests().await.map(|digests| {
                    // A mismatch comes as an event, like one from a periodic comparison.
                    if digests.digests.len() > 1 {
                        world.count(Seen::DigestComparison);
                    }
                }),
                _ => change(&fleet, &node, choose(&fleet, &members, member)).await,
            }
        };
        let deadlines = config.request_timeout * 2 + config.operation_timeout;
        let outcome = world.resolved(deadlines, call).await;
        tracing::info!("the operator's call through node {} ends: {outcome:?}", node.id());
        world.trace(&[outcome.is_ok().into()]);
    }
}

fn choose<W: Workload>(fleet: &Arc<Fleet<W>>, members: &[u64], member: u64) -> Change {
    let world = &fleet.world;
    match world.draw(..9) {
        0..3 if members.len() < MAX_MEMBERS => {
            Change::Add { id: fleet.spare(), voter: world.one_in(2) }
        }
        3 => Change::Promote(member),
        4 => Change::Demote(member),
        5 if members.len() > 2 => Change::Remove(member),
        6 => Change::SetAddress { id: member, alias: world.one_in(2) },
        _ => {
            let chosen = |id: &u64| *id == member || world.one_in(2);
            Change::SetVoters(members.iter().copied().filter(chosen).collect())
        }
    }
}

async fn change<W: Workload>(
    fleet: &Fleet<W>,
    node: &Node<W::Machine>,
    change: Change,
) -> Result<(), Error> {
    let world = &fleet.world;
    tracing::info!("the operator asks node {} for {change:?}", node.id());
    let echoes_until = std::mem::replace(&mut world.state().changing_until, u64::MAX);
    let before = lock(&world.oracle).commit.index;
    let outcome = match change {
        Change::Add { id, voter: true } => node.add_voter(id, address(id, false)).await,
        Change::Add { id, voter: false } => node.add_learner(id, address(id, false)).await,
        Change::Promote(id) => node.promote(id).await,
        Change::Demote(id) => node.demote(id).await,
        Change::Remove(id) => node.remove(id).await,
        Change::SetVoters(ref ids) => node.set_voters(ids.iter().copied()).await,
        Change::SetAddress { id, alias } => node.set_address(id, address(id, alias)).await,
    };
    let open = matches!(outcome, Err(Error::OutcomeUnknown(_)));
    world.state().changing_until = if open { world.now() + ECHO_TIME } else { echoes_until };
    if outcome.is_ok() && !lock(&world.oracle).was_in_force(before, |m| change.holds_in(m)) {
        world.fail(format!("membership: {change:?} is reported done, and never held"));
    }
    outcome
}

impl Change {
    fn holds_in(&self, membership: &Membership) -> bool {
        let member = |id| membership.member(NodeId(id));
        match *self {
            Change::Add { id, voter: false } => member(id).is_some(),
            Change::Add { id, voter: true } | Change::Promote(id) => membership.is_voter(id.into()),
            Change::Demote(id) => !membership.is_voter(id.into()),
            Change::Remove(id) => membership.retired().contains(&id.into()),
            Change::SetVoters(ref ids) => {
                !membership.is_joint() && membership.voters().iter().map(|id| &id.0).eq(ids)
            }
            Change::SetAddress { id, alias } => {
                member(id).is_some_and(|member| member.address == address(id, alias))
            }
        }
    }
}

//! A run of hosts: each keeps replicas of several groups, on one log and one end of the network.
//!
//! Each group has the oracle and the workload that a lone cluster has. So has the directory, but
//! for the workload. The parts, each of which uses only those below it:
//!
//! | Part | Subject |
//! |---|---|
//! | `nemesis`, `lasting` | The faults |
//! | `rest` | What must come about by itself once the faults are over |
//! | `clients`, `operator` | Those who call the groups, and the hosts |
//! | `supervisor`, `damage` | Keeping a host running, and harming its files between two runs |
//! | `application` | What a program runs beside each replica |
//! | `hooks` | What a host and its replicas tell the simulator |
//! | `cluster`, `group` | All the hosts, and all that is known of one group |

mod application;
mod clients;
mod cluster;
mod damage;
mod group;
mod hooks;
mod lasting;
mod nemesis;
mod operator;
mod rest;
mod supervisor;

use std::sync::Arc;

use raft_actor::StateMachine;

use self::cluster::Cluster;
use super::clients::registers::Machine;
use super::fleet::Workload;
use super::plan::{LOAD_TIME, Plan};
use super::report::{Failure, Report};
use super::run::{on_virtual_time, play};
use super::util::{Check, sleep};
use super::world::{Phase, World};

pub(super) fn run(seed: u64) -> Result<Report, Failure> {
    on_virtual_time(seed, async {
        let world = World::new(seed, Machine::APP_VERSION, Plan::draw_for_hosts);
        tracing::info!("{:#?}", world.plan);
        let cluster = Cluster::new(&world);
        play(&world, scenario(&cluster)).await;
        for group in cluster.groups().iter().filter(|_| !world.journal.has_ended()) {
            group.world.check(group.registers.finish());
        }
        cluster.forget_processes();
        world.journal.verdict()
    })
}

async fn scenario(cluster: &Arc<Cluster>) -> Check {
    let world = &cluster.world;
    for _ in 0..world.plan.grows_to {
        supervisor::add_host(cluster);
    }
    world.spawn(nemesis::run(cluster.clone()));
    world.spawn(operator::run(cluster.clone()));
    world.spawn(clients::run(cluster.clone()));
    // The time in which a lasting fault has the cluster to itself does not count.
    let mut left = LOAD_TIME;
    while left > 0 || world.is_calm() {
        sleep(100).await;
        left = left.saturating_sub(if world.is_calm() { 0 } else { 100 });
    }
    tracing::info!("the faults stop");
    cluster.calm(Phase::Over);
    rest::await_recovery(cluster).await
}

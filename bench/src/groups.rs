//! Three hosts in one process, with their logs in memory and the in-process network.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use peers::load::{Command, Run, Service, drive, expect_applied_by_groups, group_of, two_threads};
use raft_actor::{Consistency, GroupId, Host, LocalNetwork, NodeId};

use crate::calls::for_each_group;
use crate::machines::{Counting, Measured};

type Machine = Counting<u128>;

/// For each group, the host that leads it.
#[derive(Clone)]
struct Leaders(Arc<[Host<Machine>]>);

impl Service for Leaders {
    const SLOW: bool = true;

    async fn call(&self, command: Command) -> Result<()> {
        let group = group_of(command, self.0.len());
        let node = self.0[group].group(GroupId(group as u64)).await?;
        node.propose(Machine::command(command, 16)).await?;
        Ok(())
    }
}

pub fn run(groups: usize, clients: u64, time: Duration) -> Result<Run> {
    two_threads()?.block_on(async {
        let (network, founders) = (LocalNetwork::new(), [(1, "a"), (2, "b"), (3, "c")]);
        let mut hosts = Vec::new();
        for (id, address) in founders {
            let builder = Host::builder(id).in_memory().founders(founders);
            let builder = builder.network(network.endpoint(address));
            hosts.push(builder.spawn(|_| async { Ok(Machine::default()) }).await?);
        }
        hosts[0].wait_until_ready().await?;
        for_each_group(&hosts[0], groups as u64, |host, group| async move {
            host.create(group).await?;
            Ok(host.group(group).await?.read(|_| ()).await?)
        })
        .await?;

        let run = drive(leaders(&hosts, groups).await?, clients, time).await?;
        for host in &hosts {
            expect_applied_by_groups(run.sent, groups, async |group| {
                let node = host.group(GroupId(group as u64)).await?;
                Ok(node.read_with(Consistency::Stale, Measured::tally).await?)
            })
            .await?;
        }
        hosts.iter().for_each(Host::abort);
        Ok(run)
    })
}

async fn leaders(hosts: &[Host<Machine>], groups: usize) -> Result<Leaders> {
    let leader = |group| {
        let NodeId(id) = hosts[0].locate(GroupId(group as u64))?.leader?;
        Some(hosts[id as usize - 1].clone())
    };
    let began = Instant::now();
    loop {
        if let Some(all) = (0..groups).map(leader).collect() {
            return Ok(Leaders(all));
        }
        ensure!(began.elapsed() < Duration::from_secs(30), "a group has no leader");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

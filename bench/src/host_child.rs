//! One host in a process of its own. It takes orders as a node does in `child`.

use std::io::stdin;
use std::net::TcpListener;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use peers::load::two_threads;
use raft_actor::{GroupId, Host, NodeId, TcpNetwork};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::calls::{self, Calls, Machine, for_each_group};
use crate::machines::Measured;
use crate::open_loop;

#[derive(Serialize, Deserialize)]
pub struct Setup {
    pub id: u64,
    pub dir: PathBuf,
    pub founders: Vec<(u64, String)>,
    pub groups: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    AwaitReady,
    /// Creates each group, and writes to it once.
    Create,
    Counts,
    /// The groups that this host leads.
    Led,
    /// The commands that all groups have applied, by linearizable reads.
    Applied,
    Heavy {
        groups: Range<u64>,
        clients: u64,
        size: usize,
        time: Duration,
    },
    /// Puts an open loop on all groups. With no rate, it goes as fast as it can.
    Paced {
        per_second: Option<f64>,
        time: Duration,
    },
    /// Starts a load, which goes on until `Collect`.
    Steady {
        groups: Range<u64>,
        per_second: u32,
    },
    /// Starts a write to each group, at its delay after `origin`.
    Probe {
        origin: SystemTime,
        probes: Vec<(u64, Duration)>,
    },
    /// Ends what has been started, and returns its calls.
    Collect,
}

/// This host's replicas.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Counts {
    pub hosted: u64,
    pub led: u64,
    pub asleep: u64,
    pub unready: u64,
}

struct Child {
    host: Host<Machine>,
    setup: Setup,
    loads: JoinSet<Calls>,
    stop: Arc<AtomicBool>,
}

pub fn serve(listen: &str) -> Result<()> {
    let listener = TcpListener::bind(listen)?;
    println!("{}", json!(listener.local_addr()?));
    let setup: Setup = serde_json::from_str(&stdin().lines().next().context("no setup came")??)?;
    let runtime = two_threads()?;
    let builder = Host::builder(setup.id).data_dir(&setup.dir).founders(setup.founders.clone());
    let builder = builder.network(TcpNetwork::from_listener(listener));
    let host = runtime.block_on(builder.spawn(|_| async { Ok(Machine::default()) }))?;
    let mut child = Child { host, setup, loads: JoinSet::new(), stop: Arc::default() };
    for line in stdin().lines() {
        println!("{}", runtime.block_on(child.carry_out(serde_json::from_str(&line?)?))?);
    }
    Ok(())
}

impl Child {
    async fn carry_out(&mut self, order: Order) -> Result<Value> {
        let (host, all) = (self.host.clone(), self.setup.groups);
        Ok(match order {
            Order::AwaitReady => json!(host.wait_until_ready().await.map(drop)?),
            Order::Create => json!(calls::create(&host, all).await?),
            Order::Counts => serde_json::to_value(host.status().replicas)?,
            Order::Led => {
                let leader = |group| host.locate(GroupId(group))?.leader;
                let led = (0..all).filter(|group| leader(*group) == Some(NodeId(self.setup.id)));
                json!(led.collect::<Vec<_>>())
            }
            Order::Applied => {
                let counts = for_each_group(&host, all, |host, group| async move {
                    Ok(host.group(group).await?.read(Measured::tally).await?.count)
                });
                json!(counts.await?.iter().sum::<u64>())
            }
            Order::Heavy { groups, clients, size, time } => {
                json!(calls::heavy(&host, groups, clients, size, time).await)
            }
            Order::Paced { per_second, time } => {
                let find = |host: Host<Machine>, group| async move { Ok(host.group(group).await?) };
                let nodes = for_each_group(&host, all, find).await?;
                json!(open_loop::drive(nodes, per_second, time).await?)
            }
            Order::Steady { groups, per_second } => {
                self.loads.spawn(calls::steady(host, groups, per_second, self.stop.clone()));
                json!(())
            }
            Order::Probe { origin, probes } => {
                let origin = Instant::now() - origin.elapsed()?;
                self.loads.spawn(async move { calls::probe(&host, origin, &probes).await });
                json!(())
            }
            Order::Collect => {
                std::mem::take(&mut self.stop).store(true, Relaxed);
                json!(Calls::join(std::mem::take(&mut self.loads)).await)
            }
        })
    }
}

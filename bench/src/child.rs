//! One node in a process of its own. It takes orders on standard input, a line of JSON each, and
//! exits when that closes.

use std::io::stdin;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use peers::load::{Service, Slow, Tally, command, drive, two_threads};
use raft_actor::net::Tls;
use raft_actor::{Cause, Error, Node, TcpNetwork};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::machines::{Counting, Growing, Measured, Storing, Writes};
use crate::open_loop;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub enum Machine {
    #[default]
    Small,
    Large,
    Map,
    OnDisk,
}

#[derive(Serialize, Deserialize)]
pub struct Setup {
    pub id: u64,
    pub dir: PathBuf,
    pub founders: Vec<(u64, String)>,
    pub machine: Machine,
    pub tls: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    Lead,
    Load {
        clients: u64,
        size: usize,
        time: Duration,
    },
    /// Starts calls at a rate, whether or not earlier ones have ended.
    Flood {
        per_second: f64,
        size: usize,
        time: Duration,
    },
    /// Puts an open loop on the node. With no rate, it goes as fast as it can.
    Paced {
        per_second: Option<f64>,
        time: Duration,
    },
    Grow {
        mib: u64,
    },
    Snapshot,
    /// Adds a voter while 16 clients write.
    AddUnderLoad {
        id: u64,
        address: String,
    },
    Tally,
    Term,
}

pub fn serve() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("{}", json!(listener.local_addr()?));
    let setup: Setup = serde_json::from_str(&stdin().lines().next().context("no setup came")??)?;
    let mut network = TcpNetwork::from_listener(listener);
    if setup.tls {
        let file = |name: String| setup.dir.join(name);
        let (cert, key) = (file(format!("{}.pem", setup.id)), file(format!("{}.key", setup.id)));
        network = network.tls(Tls::from_files(cert, key, file("ca.pem".into()))?);
    }
    match setup.machine {
        Machine::Small => obey(Counting::<u128>::default(), &setup, network),
        Machine::Large => obey(Counting::<Bytes>::default(), &setup, network),
        Machine::Map => obey(Storing::default(), &setup, network),
        Machine::OnDisk => {
            obey(Growing::new(&setup.dir.join(format!("{}.state", setup.id)))?, &setup, network)
        }
    }
}

fn obey<S: Measured>(machine: S, setup: &Setup, network: TcpNetwork) -> Result<()> {
    let runtime = two_threads()?;
    let builder = Node::builder(setup.id).data_dir(setup.dir.join(setup.id.to_string()));
    let builder = builder.network(network).founders(setup.founders.clone());
    let node = runtime.block_on(builder.spawn(machine))?;
    for line in stdin().lines() {
        println!("{}", runtime.block_on(carry_out(&node, serde_json::from_str(&line?)?))?);
    }
    Ok(())
}

async fn carry_out<S: Measured>(node: &Node<S>, order: Order) -> Result<Value> {
    Ok(match order {
        Order::Lead => json!(node.campaign().await?),
        Order::Load { clients: clients @ ..256, size, time } => {
            json!(drive(Slow(Writes(node.clone(), size)), clients, time).await?)
        }
        Order::Load { clients, size, time } => {
            json!(drive(Writes(node.clone(), size), clients, time).await?)
        }
        Order::Flood { per_second, size, time } => {
            json!(tokio::spawn(flood(Writes(node.clone(), size), per_second, time)).await?)
        }
        Order::Paced { per_second, time } => {
            json!(open_loop::drive(vec![node.clone()], per_second, time).await?)
        }
        Order::Grow { mib } => {
            let mut sent = Tally::default();
            for number in 0..mib {
                Writes(node.clone(), 1 << 20).call(command(0, number)).await?;
                sent.add(&command(0, number));
            }
            json!(sent)
        }
        Order::Snapshot => json!(node.snapshot().await?),
        Order::AddUnderLoad { id, address } => {
            let (adder, mut sent) = (node.clone(), Tally::default());
            let added = tokio::spawn(async move { adder.add_voter(id, address).await });
            while !added.is_finished() {
                sent.merge(
                    drive(Slow(Writes(node.clone(), 16)), 16, Duration::from_millis(200))
                        .await?
                        .sent,
                );
            }
            added.await??;
            json!(sent)
        }
        Order::Tally => json!(node.read(S::tally).await?),
        Order::Term => json!(node.status().term),
    })
}

/// The calls a second that were started, that succeeded, that were refused as overload, and that
/// failed in any other way.
async fn flood(service: impl Service, per_second: f64, time: Duration) -> [f64; 4] {
    let (began, ended) = (Instant::now(), Arc::new([0; 3].map(AtomicU64::new)));
    let mut started = 0;
    while began.elapsed() < time {
        let due = (began.elapsed().as_secs_f64() * per_second) as u64;
        for number in std::mem::replace(&mut started, due)..due {
            let (service, ended) = (service.clone(), ended.clone());
            tokio::spawn(async move {
                let kind = match service.call(command(0, number)).await {
                    Ok(()) => 0,
                    Err(error) => match error.downcast_ref() {
                        Some(Error::NotApplied(Cause::Overloaded)) => 1,
                        _ => 2,
                    },
                };
                ended[kind].fetch_add(1, Relaxed)
            });
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    [started, ended[0].load(Relaxed), ended[1].load(Relaxed), ended[2].load(Relaxed)]
        .map(|count| count as f64 / began.elapsed().as_secs_f64())
}

//! Puts 256-byte values to 1,000 keys, as `wrk` does over HTTP, and prints the same figures.
//!
//! It is a program of its own, so that the other cases build without gRPC. Like `wrk`, it has one
//! thread. Its clients share one connection, as gRPC means them to: more were no faster.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use etcd_client::{Client, KvClient};
use tokio::task::JoinSet;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [address, clients, seconds] = &arguments[..] else {
        bail!("usage: etcd-v3 <address> <clients> <seconds>");
    };
    let kv = Client::connect([address], None).await?.kv_client();
    let (began, time) = (Instant::now(), Duration::from_secs(seconds.parse()?));
    let callers = (0..clients.parse()?).map(|id| put(kv.clone(), id, began + time));
    let tasks = JoinSet::from_iter(callers);
    let mut latencies = tasks.join_all().await.into_iter().collect::<Result<Vec<_>>>()?.concat();
    let seconds = began.elapsed().as_secs_f64();
    ensure!(!latencies.is_empty(), "no put was made");
    latencies.sort();
    let [p50, p99] = [50, 99].map(|share| latencies[latencies.len() * share / 100].as_micros());
    println!("[0, {}, {seconds}, {p50}, {p99}]", latencies.len());
    Ok(())
}

/// Makes one put after another. A failure ends the program.
async fn put(mut kv: KvClient, id: usize, until: Instant) -> Result<Vec<Duration>> {
    let mut latencies = Vec::new();
    while let Some(began) = Some(Instant::now()).filter(|now| *now < until) {
        let key = format!("key{}", (id * 61 + latencies.len()) % 1000);
        kv.put(key, [b'v'; 256], None).await?;
        latencies.push(began.elapsed());
    }
    Ok(latencies)
}

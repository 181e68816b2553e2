//! A coordination service: locks with fencing tokens, leases that expire, and watches.
//! `service.rs` is the whole service, and this file is a demo of it.
//!
//! A holder may act until its lease's `safe_until`. A process can be paused just after it has
//! checked that, so it must also send its token along, and the resource must refuse an older one.
//!
//! Waiters are not served in order. A lease can outlast its time, by an election or an outage.
//!
//! `cargo run --example coordination`

#[path = "../support/cluster.rs"]
mod cluster;
mod service;
#[cfg(test)]
mod tests;

use std::time::Duration;

use raft_actor::BoxError;
use tokio::time::Instant;

use self::cluster::Cluster;
use self::service::{Locks, Service};

async fn three_nodes() -> Result<Cluster<Locks>, BoxError> {
    let mut cluster = Cluster::new(|id, network, peers, dir| {
        Box::pin(async move { Ok(Service::start(id, network, peers, dir).await?.0) })
    })?;
    cluster.start(&[1, 2, 3]).await?;
    Ok(cluster)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let mut cluster = three_nodes().await?;
    cluster.node(1).campaign().await?;
    let (ann, bob) = (Service(cluster.node(2)), Service(cluster.node(3)));
    let mut holders = bob.watch("printer".into()).await?;
    let (began, ttl) = (Instant::now(), Duration::from_secs(4));
    let say = |what: String| println!("{:4.1} s  {what}", began.elapsed().as_secs_f64());

    let lease = ann.acquire("printer", "ann", ttl).await?;
    say(format!("ann has the printer for {ttl:?}, with token {}", lease.token));
    tokio::time::sleep(ttl / 4).await;
    let lease = ann.renew(&lease).await?.unwrap_or(lease);
    say(format!("ann renews, is safe until {:.1?}, and falls silent", lease.safe_until - began));

    cluster.wipe(1).await?;
    say("the leader crashes and loses its disk; bob waits for the printer".into());
    let next = bob.acquire("printer", "bob", Duration::from_secs(60)).await?;
    say(format!("ann's lease has expired, and bob has token {}", next.token));
    assert!(Instant::now() > lease.safe_until && next.token > lease.token);
    assert!(ann.renew(&lease).await?.is_none());
    say("ann wakes up, and cannot renew".into());
    bob.release(next).await?;

    bob.0.shutdown().await?;
    while let Some(update) = holders.next().await {
        let holder = update.value.map_or("no one".into(), |grant| grant.owner);
        println!("the watch saw: {holder}");
    }
    Ok(ann.0.shutdown().await?)
}

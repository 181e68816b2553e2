//! `raft-kv` beside etcd.

use std::time::{Duration, Instant};

use anyhow::Result;
use peers::load::{Run, Tally};

use crate::options::Side;
use crate::servers::{Servers, eventually};

/// How a server is called. Only etcd has gRPC.
pub enum Api {
    Http,
    Grpc,
}

pub fn puts(side: Side, api: Api, clients: u64, time: Duration) -> Result<Run> {
    let (servers, seconds) = (Servers::start(side)?, time.as_secs().max(2));
    let [count, seconds, p50_us, p99_us] = match api {
        Api::Http => servers.wrk(clients, seconds)?,
        Api::Grpc => servers.grpc(clients, seconds)?,
    };
    Ok(Run { per_second: count / seconds, p50_us, p99_us, sent: Tally::default() })
}

/// The time from killing the leader to a write through a follower, as one call's latency.
pub fn failover(side: Side) -> Result<Run> {
    let mut servers = Servers::start(side)?;
    let leader = servers.leader()?;
    let killed = Instant::now();
    servers.processes[leader].0.kill()?;
    servers.processes[leader].0.wait()?;
    // etcd holds a request that it forwarded to the dead leader for seconds, so the client gives
    // up on each try quickly.
    eventually("a new leader", || servers.put((leader + 1) % 3, Duration::from_millis(20)))?;
    let time = killed.elapsed();
    Ok(Run::new(1, time, vec![time], Tally::default()))
}

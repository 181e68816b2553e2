//! An open loop: commands fall due at a steady rate, whether or not earlier ones have been answered.
//!
//! Each is timed from when it was due. So a stall counts against every command that it held up, and
//! not only against the few that were under way.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use peers::load::{Tally, command};
use raft_actor::{Event, Node, Proposal};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::{JoinSet, spawn_blocking};

use crate::machines::Measured;

/// The generator has a thread of its own, since tokio's timers count whole milliseconds.
const PAUSE: Duration = Duration::from_micros(200);
const COMMAND_BYTES: usize = 256;

#[derive(Serialize, Deserialize)]
pub struct Paced {
    pub per_second: f64,
    /// p50, p99, p99.9 and the longest.
    pub latencies: [Duration; 4],
    /// How many the nodes took meanwhile.
    pub snapshots: u64,
    pub sent: Tally,
}

type Sent<S> = (Instant, Proposal<<S as raft_actor::StateMachine>::Output>);

/// Submits to the `nodes` in turn. With no rate, it goes as fast as they accept. Any failure ends it.
pub async fn drive<S: Measured>(
    nodes: Vec<Node<S>>,
    per_second: Option<f64>,
    time: Duration,
) -> Result<Paced> {
    let (mut collectors, mut lanes) = (JoinSet::new(), Vec::new());
    for node in nodes {
        let (lane, sent) = mpsc::unbounded_channel();
        collectors.spawn(collect(node.clone(), sent));
        lanes.push((node, lane));
    }
    let (began, runtime) = (Instant::now(), Handle::current());
    let generate = move || runtime.block_on(generate(&lanes, per_second, time));
    let sent = spawn_blocking(generate).await??;

    let (mut latencies, mut snapshots) = (Vec::new(), 0);
    for collected in collectors.join_all().await {
        let (part, taken) = collected?;
        latencies.extend(part);
        snapshots += taken;
    }
    let per_second = sent.count as f64 / began.elapsed().as_secs_f64();
    ensure!(!latencies.is_empty(), "no command fell due");
    latencies.sort_unstable();
    let at = |share: f64| latencies[((latencies.len() - 1) as f64 * share) as usize];
    let latencies = [0.5, 0.99, 0.999, 1.0].map(|share| Duration::from_micros(at(share).into()));
    Ok(Paced { per_second, latencies, snapshots, sent })
}

async fn generate<S: Measured>(
    lanes: &[(Node<S>, mpsc::UnboundedSender<Sent<S>>)],
    per_second: Option<f64>,
    time: Duration,
) -> Result<Tally> {
    let (began, mut now, mut sent) = (Instant::now(), Instant::now(), Tally::default());
    for (node, lane) in lanes.iter().cycle() {
        let due = match per_second {
            Some(rate) => began + Duration::from_secs_f64(sent.count as f64 / rate),
            None => Instant::now(),
        };
        if due >= began + time {
            break;
        }
        while due > now {
            now = Instant::now();
            std::thread::sleep(if due > now { PAUSE } else { Duration::ZERO });
        }
        let head = command(0, sent.count);
        let proposal = node.submit(S::command(head, COMMAND_BYTES)).await?;
        sent.add(&head);
        if lane.send((due, proposal)).is_err() {
            break;
        }
    }
    Ok(sent)
}

/// Returns each command's latency in microseconds, and the number of snapshots.
async fn collect<S: Measured>(
    node: Node<S>,
    mut sent: mpsc::UnboundedReceiver<Sent<S>>,
) -> Result<(Vec<u32>, u64)> {
    let (mut events, mut latencies) = (node.events(), Vec::new());
    while let Some((due, proposal)) = sent.recv().await {
        proposal.await?;
        latencies.push(due.elapsed().as_micros().try_into()?);
    }
    let mut snapshots = 0;
    while let Ok(Some(event)) = tokio::time::timeout(Duration::ZERO, events.next()).await {
        snapshots += u64::from(matches!(event, Event::SnapshotTaken { .. }));
    }
    Ok((latencies, snapshots))
}

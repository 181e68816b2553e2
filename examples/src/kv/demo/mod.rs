//! Starts three nodes, kills the leader, and checks that nothing is lost.

mod cluster;

use std::time::Instant;

use raft_actor::BoxError;
use tokio::signal::unix::{SignalKind, signal};

use self::cluster::{Cluster, IDS};
use super::console::Console;
use super::signals;

const KEYS_PER_ROUND: u64 = 50;

pub(super) async fn run(keep: bool, console: &Console) -> Result<(), BoxError> {
    let stop_requested = signals::stop_requested()?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut interrupted = Box::pin(async move {
        tokio::select! {
            () = stop_requested => {}
            _ = hangup.recv() => {}
        }
    });

    // However this function ends, dropping the cluster kills its nodes and deletes their files.
    let mut cluster = Cluster::new()?;
    tokio::select! {
        outcome = fail_over(&mut cluster, console) => outcome.map_err(|error| cluster.explain(error))?,
        () = &mut interrupted => return Err("interrupted".into()),
    }
    if keep {
        suggest(&cluster, console);
        interrupted.await;
    }
    Ok(())
}

async fn fail_over(cluster: &mut Cluster, console: &Console) -> Result<(), BoxError> {
    for id in IDS {
        cluster.start(id)?;
        console.say(format_args!("Started node {id} at {}", cluster.url(id)));
    }
    let (old, term) = cluster.leader(&IDS).await?;
    console.say(format_args!("Node {old} leads in term {term}."));
    for n in 0..KEYS_PER_ROUND {
        put(cluster, IDS[n as usize % IDS.len()], n).await?;
    }
    console.say(format_args!("Wrote {KEYS_PER_ROUND} keys, through all three nodes."));

    console.say(format_args!("Killing node {old} with SIGKILL."));
    let survivors: Vec<u64> = IDS.into_iter().filter(|id| *id != old).collect();
    let killed_at = Instant::now();
    cluster.kill(old);
    put(cluster, survivors[0], KEYS_PER_ROUND).await?;
    let pause = killed_at.elapsed().as_millis();
    let (new, term) = cluster.leader(&survivors).await?;
    console.say(format_args!(
        "Node {new} leads in term {term}. Writes resumed {pause} ms after the kill."
    ));
    for n in KEYS_PER_ROUND + 1..2 * KEYS_PER_ROUND {
        put(cluster, survivors[n as usize % survivors.len()], n).await?;
    }
    console.say(format_args!("Wrote {KEYS_PER_ROUND} more keys while node {old} was down."));

    cluster.start(old)?;
    console.say(format_args!("Restarted node {old}."));
    for id in IDS {
        for n in 0..2 * KEYS_PER_ROUND {
            let value = cluster.request(id, "GET", &format!("/kv/key-{n}"), "").await?;
            if value != format!("value-{n}") {
                return Err(format!("node {id} has {value:?} for key-{n}").into());
            }
        }
    }
    console.say(format_args!(
        "All three nodes return all {} values. Nothing was lost.",
        2 * KEYS_PER_ROUND
    ));
    Ok(())
}

async fn put(cluster: &mut Cluster, id: u64, n: u64) -> Result<String, BoxError> {
    cluster.request(id, "PUT", &format!("/kv/key-{n}"), &format!("value-{n}")).await
}

fn suggest(cluster: &Cluster, console: &Console) {
    let [one, two, three] = IDS.map(|id| cluster.url(id));
    console.say(format_args!(
        "
The cluster runs until you press Ctrl-C. Open {one}/ in a browser, or try:

  curl -X PUT {one}/kv/greeting -d hello
  curl {two}/kv/greeting
  curl -X POST {three}/kv/visits/incr
  curl -X POST {one}/leader/2
  curl {one}/status"
    ));
}

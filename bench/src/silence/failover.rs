//! The time from freezing the leader to a write through a follower.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use serde_json::json;

use super::Contender;
use crate::cluster::let_disk_settle;
use crate::options::{Effort, Side};
use crate::servers::Servers;

/// etcd draws its timeouts at random, so a median of a few rounds would say little.
const ROUNDS: u8 = 21;
const TRY_EVERY: Duration = Duration::from_millis(5);
const TRY_TIMEOUT: Duration = Duration::from_secs(1);
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

pub fn run(as_json: bool, only: Option<Side>, effort: Effort) -> Result<()> {
    let contenders = Contender::chosen(only);
    let mut times = vec![Vec::new(); contenders.len()];
    for _ in 0..effort.runs_or(ROUNDS) {
        for (contender, times) in contenders.iter().zip(&mut times) {
            times.push(round(contender)?);
            let_disk_settle()?;
        }
    }
    let spreads = contenders.iter().zip(times.into_iter().map(Spread::of)).collect::<Vec<_>>();
    let median = |key| Some(spreads.iter().find(|(one, _)| one.key == key)?.1.median());
    let ratio = |key| Some(median(key)? / median("ours")?);
    if as_json {
        let mut line = json!({
            "case": "silent-failover", "ratio": ratio("peer"), "tuned_ratio": ratio("tuned_peer"),
        });
        for (contender, spread) in &spreads {
            // As in every other case, the headline figure is a rate.
            line[contender.key] = json!(1000.0 / spread.median());
            line[format!("{}_detail", contender.key)] =
                json!({ "median_ms": spread.median(), "rounds_ms": spread.sorted_ms });
        }
        println!("{line}");
    } else {
        match ratio("peer").zip(ratio("tuned_peer")) {
            Some((ratio, tuned)) => {
                println!("silent-failover: ratio {ratio:.2}, or {tuned:.2} beside the tuned etcd");
            }
            None => println!("silent-failover:"),
        }
        for (contender, spread) in &spreads {
            println!("  {}: {spread}", contender.label);
        }
    }
    Ok(())
}

/// Each round has a cluster of its own, and its leader is never resumed. One that came back could
/// count as wrongly suspected, and make our followers wait longer in later rounds.
fn round(contender: &Contender) -> Result<Duration> {
    let servers = contender.start()?;
    // The freeze must fall anywhere between two heartbeats, and not just after the last write.
    thread::sleep(Duration::from_micros(fastrand::u64(1_000_000..1_500_000)));
    let leader = servers.leader()?;
    let follower = (leader + fastrand::usize(1..3)) % 3;
    let term = servers.term(follower)?;

    let frozen = Instant::now();
    servers.processes[leader].freeze()?;
    let written = first_write(&servers, follower)?;
    ensure!(
        servers.term(follower)? > term,
        "{} took a write with no election, so the frozen server was not its leader",
        contender.label
    );
    Ok(written - frozen)
}

/// When a write first succeeded.
///
/// etcd holds a request that it forwarded to the frozen leader for seconds, so a client must try
/// again. But one that gave up on each try quickly would never see a slow write succeed. So tries
/// overlap, and the result depends on no choice of timeout.
fn first_write(servers: &Servers, at: usize) -> Result<Instant> {
    let (began, (succeeded, successes)) = (Instant::now(), mpsc::channel());
    thread::scope(|scope| {
        while began.elapsed() < GIVE_UP_AFTER {
            scope.spawn(|| servers.put(at, TRY_TIMEOUT).map(|_| succeeded.send(Instant::now())));
            if let Ok(written) = successes.recv_timeout(TRY_EVERY) {
                return Ok(written);
            }
        }
        bail!("no write succeeded within {GIVE_UP_AFTER:?} of the freeze")
    })
}

/// The times of one contender's rounds. There is at least one.
struct Spread {
    sorted_ms: Vec<f64>,
}

impl Spread {
    fn of(mut times: Vec<Duration>) -> Spread {
        times.sort();
        Spread { sorted_ms: times.iter().map(|time| time.as_micros() as f64 / 1000.0).collect() }
    }

    /// From 0 for the fastest round to 4 for the slowest.
    fn quartile(&self, which: usize) -> f64 {
        self.sorted_ms[((self.sorted_ms.len() - 1) * which + 2) / 4]
    }

    fn median(&self) -> f64 {
        self.quartile(2)
    }
}

impl std::fmt::Display for Spread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [fastest, low, median, high, slowest] = std::array::from_fn(|at| self.quartile(at));
        write!(
            f,
            "median {median:.0} ms, middle half {low:.0} to {high:.0}, all {} rounds {fastest:.0} \
             to {slowest:.0}",
            self.sorted_ms.len()
        )
    }
}

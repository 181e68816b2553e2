//! The elections that healthy clusters hold while every core is busy.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::json;

use super::Contender;
use crate::options::{Effort, Side};
use crate::servers::Servers;

const WINDOW: Duration = Duration::from_secs(600);
const WRITE_EVERY: Duration = Duration::from_millis(50);
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);

/// What one cluster's client saw.
#[derive(Default, Serialize)]
struct Seen {
    writes: usize,
    failed_writes: usize,
    /// The longest that any of our nodes would have waited for a silent leader. A cluster that has
    /// backed off holds fewer elections, but no longer fails over as fast.
    #[serde(skip_serializing_if = "Option::is_none")]
    max_suspect_after_ms: Option<u64>,
}

pub fn run(as_json: bool, only: Option<Side>, effort: Effort) -> Result<()> {
    let (contenders, window) = (Contender::chosen(only), effort.time_or(WINDOW));
    let cores = thread::available_parallelism()?.get();
    let clusters = contenders.iter().map(Contender::start).collect::<Result<Vec<_>>>()?;
    let terms = || clusters.iter().map(highest_term).collect::<Result<Vec<_>>>();

    let before = terms()?;
    let end = Instant::now().checked_add(window).context("--seconds is too large")?;
    let seen: Vec<Seen> = thread::scope(|scope| {
        for _ in 0..cores {
            scope.spawn(|| while Instant::now() < end {});
        }
        let clients: Vec<_> =
            clusters.iter().map(|servers| scope.spawn(move || write_until(servers, end))).collect();
        clients.into_iter().map(|client| client.join().expect("a client panicked")).collect()
    });
    let after = terms()?;

    let seconds = window.as_secs_f64();
    let mut line = json!({ "case": "needless-elections", "seconds": seconds, "busy_cores": cores });
    let mut text = format!("needless-elections: {seconds} s with {cores} cores busy");
    for (at, (Contender { key, label, .. }, seen)) in contenders.iter().zip(seen).enumerate() {
        let Seen { writes, failed_writes, max_suspect_after_ms } = seen;
        ensure!(failed_writes < writes, "{label} took no write");
        let passed = after[at] - before[at];
        line[key] = json!(passed);
        line[format!("{key}_detail")] = json!(seen);
        text += &format!(
            "\n  {label}: {passed} terms passed, {failed_writes} of {writes} writes failed"
        );
        if let Some(ms) = max_suspect_after_ms {
            text += &format!(", suspect_after was {ms} ms at most");
        }
    }
    println!("{}", if as_json { line.to_string() } else { text });
    Ok(())
}

/// Fails unless all three servers are running.
fn highest_term(servers: &Servers) -> Result<u64> {
    (0..3).try_fold(0, |highest, at| Ok(servers.term(at)?.max(highest)))
}

/// Writes through each server in turn. Every cluster is asked for its status too, so that all have
/// the same load.
fn write_until(servers: &Servers, end: Instant) -> Seen {
    let mut seen = Seen::default();
    while Instant::now() < end {
        let (began, at) = (Instant::now(), seen.writes % 3);
        seen.failed_writes += usize::from(servers.put(at, WRITE_TIMEOUT).is_none());
        // Ten has no factor in common with three, so this too reaches each server in turn.
        if seen.writes % 10 == 0 {
            let patience =
                servers.status(at).and_then(|status| status["suspect_after_ms"].as_u64());
            seen.max_suspect_after_ms = seen.max_suspect_after_ms.max(patience);
        }
        seen.writes += 1;
        thread::sleep(WRITE_EVERY.saturating_sub(began.elapsed()));
    }
    seen
}

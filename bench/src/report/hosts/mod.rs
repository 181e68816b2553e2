//! The life of three hosts with many groups: creation, idling, a death, a return and a flood.

mod fleet;

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};

pub use self::fleet::Fleet;
use crate::cluster::cpu_shares;
use crate::host_child::{Counts, Order};

const IDLE_TIME: Duration = Duration::from_secs(10);
/// So many of a dead host's groups are called at the kill. As many others are called one by one
/// over `LATE_PROBE_TIME`, while the survivors are busy with elections.
const PROBES: usize = 100;
const LATE_PROBE_TIME: Duration = Duration::from_secs(2);
/// Writes a second through each host, while one returns and beside a flood.
const RETURN_RATE: u32 = 20;
const BYSTANDER_RATE: u32 = 200;
/// The flooded group and its bystanders. All other groups may sleep.
const ACTIVE_GROUPS: u64 = 100;
const FLOOD_CLIENTS: u64 = 4096;
const FLOOD_TIME: Duration = Duration::from_secs(4);

pub fn run(groups: u64) -> Result<()> {
    let (mut fleet, small) = live(groups / 10)?;
    fleet.expect_applied()?;
    drop(fleet);
    let (mut fleet, large) = live(groups)?;
    println!(
        "from {} groups to {groups}: memory grows {:.1} times, and the time to restart {:.1} times",
        groups / 10,
        large.memory_mib / small.memory_mib,
        large.restart.div_duration_f64(small.restart)
    );
    flood(&mut fleet)?;
    fleet.expect_applied()?;
    println!("every acknowledged write was applied");
    Ok(())
}

struct Cost {
    memory_mib: f64,
    restart: Duration,
}

fn live(groups: u64) -> Result<(Fleet, Cost)> {
    println!("three hosts with {groups} groups");
    let (mut fleet, began) = (Fleet::start(groups)?, Instant::now());
    let calls = fleet.load(0, Order::Create)?;
    ensure!(calls.done == groups, "not every group has served a write: {calls}");
    println!("  created, and each has served a write: {:.1?}; {calls}", began.elapsed());
    let memory_mib = idle(&mut fleet)?;
    let share = kill(&mut fleet)?;
    let restart = bring_back(&mut fleet, share)?;
    Ok((fleet, Cost { memory_mib, restart }))
}

/// Returns the most memory that a host takes.
fn idle(fleet: &mut Fleet) -> Result<f64> {
    let counts = fleet.wait_for_rest()?;
    let processes: Vec<_> = fleet.hosts.iter().map(|host| &host.process).collect();
    let (shares, mut most) = (cpu_shares(&processes, IDLE_TIME)?, 0.0_f64);
    for ((process, share), Counts { led, .. }) in processes.iter().zip(shares).zip(counts) {
        let memory = process.memory_mib("VmRSS")?;
        println!(
            "  idle, leading {led}: {share:.2}% of a core, {memory:.0} MiB ({:.0} at its peak), {} \
             threads, {} descriptors",
            process.memory_mib("VmHWM")?,
            process.count("task")?,
            process.count("fd")?
        );
        most = most.max(memory);
    }
    Ok(most)
}

/// Kills the last host while all groups sleep. Returns how many it led.
fn kill(fleet: &mut Fleet) -> Result<u64> {
    fleet.wait_for_sleep()?;
    let mut orphans: Vec<u64> = fleet.hosts[2].order(Order::Led)?;
    ensure!(!orphans.is_empty(), "the host that is to die leads nothing");
    fastrand::shuffle(&mut orphans);
    let each = PROBES.min(orphans.len().div_ceil(2));
    let delay = |at: usize| LATE_PROBE_TIME * (at + 1).saturating_sub(each) as u32 / each as u32;
    let probes = orphans.iter().take(2 * each).enumerate().map(|(at, group)| (*group, delay(at)));

    let mut victim = fleet.hosts.pop().context("no host")?;
    let origin = SystemTime::now();
    victim.process.0.kill()?;
    for (at, host) in fleet.hosts.iter_mut().enumerate() {
        let probes = probes.clone().skip(at).step_by(2).collect();
        host.tell(&Order::Probe { origin, probes })?;
    }
    fleet.hosts.iter_mut().try_for_each(|host| host.hear::<()>())?;
    let groups = fleet.groups;
    let counts = fleet.wait_for("all are led", |hosts| hosts[0].led + hosts[1].led >= groups)?;
    let (elected, calls) = (origin.elapsed()?, fleet.collect()?);
    let led = fleet.order_all::<Vec<u64>>(&Order::Led)?.into_iter().flatten();
    let leaderless = groups - led.collect::<BTreeSet<_>>().len() as u64;

    println!(
        "  kill -9 of a host that led {}: {} of those served a write after p50 {:.0} ms, {:.0} ms \
         at most; {calls}",
        orphans.len(),
        calls.done,
        calls.percentile(50),
        calls.percentile(100)
    );
    let split = 100.0 * counts[0].led as f64 / groups as f64;
    println!(
        "  every group has a leader after {elected:.1?}, split {split:.0} to {:.0}; {leaderless} \
         have lost theirs since",
        100.0 - split
    );
    Ok(orphans.len() as u64)
}

/// Restarts the dead host under a light load, and waits until it leads `share` groups. Returns how
/// long it took to be ready.
fn bring_back(fleet: &mut Fleet, share: u64) -> Result<Duration> {
    let groups = fleet.groups;
    let load = Order::Steady { groups: 0..groups, per_second: RETURN_RATE };
    fleet.order_all::<()>(&load)?;
    let began = Instant::now();
    fleet.restart()?;
    fleet.wait_for("it is ready", |hosts| hosts[2].hosted == groups && hosts[2].unready == 0)?;
    let restart = began.elapsed();
    println!("  it restarts, and all its replicas are ready: {restart:.2?}");
    fleet.hosts[2].order::<()>(load)?;
    fleet.wait_for("it leads its share", |hosts| hosts[2].led >= share)?;
    let (balanced, calls) = (began.elapsed(), fleet.collect()?);
    println!(
        "  it leads {share} again after {balanced:.1?}; {calls}; p99 {:.0} ms, {:.0} ms at most",
        calls.percentile(99),
        calls.percentile(100)
    );
    Ok(restart)
}

fn flood(fleet: &mut Fleet) -> Result<()> {
    fleet.wait_for_sleep()?;
    let led = fleet.order_all::<Vec<u64>>(&Order::Led)?;
    let leader = led.iter().position(|led| led.contains(&0)).context("group 0 has no leader")?;
    let all = fleet.groups;
    let mut beside = |groups: Range<u64>, clients, size| {
        let heavy = Order::Heavy { groups: groups.clone(), clients, size, time: FLOOD_TIME };
        let bystanders = Order::Steady { groups: 1..ACTIVE_GROUPS, per_second: BYSTANDER_RATE };
        fleet.order_all::<()>(&bystanders)?;
        let load = fleet.load(leader, heavy)?;
        let others = fleet.collect()?;
        println!(
            "  {clients} clients write {size} bytes to groups {groups:?}: {:.0}/s, {load}\n    the \
             others: p50 {:.1} ms, p99 {:.1} ms, {others}",
            load.done as f64 / FLOOD_TIME.as_secs_f64(),
            others.percentile(50),
            others.percentile(99)
        );
        anyhow::Ok(others.percentile(99))
    };
    println!("one group flooded, beside {} others under a light load", ACTIVE_GROUPS - 1);
    beside(0..1, 1, 16)?;
    for size in [16, 1 << 10] {
        let flooded = beside(0..1, FLOOD_CLIENTS, size)?;
        let spread = beside(0..ACTIVE_GROUPS, FLOOD_CLIENTS, size)?;
        println!("  the others' p99 is {:.2} times that beside an even load", flooded / spread);
    }
    // This wakes every group, so it comes last.
    beside(0..all, FLOOD_CLIENTS, 16)?;
    let began = Instant::now();
    fleet.wait_for_sleep()?;
    println!("  all groups sleep again after {:.1?}", began.elapsed());
    Ok(())
}

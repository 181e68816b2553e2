//! Memory, disk and CPU: overloaded, idle, and after a long life.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use peers::load::Run;

use crate::child::{Machine, Order};
use crate::cluster::{Cluster, Shape, cpu_shares};
use crate::options::Side;
use crate::servers::{Servers, eventually};

pub fn overload() -> Result<()> {
    let (size, time) = (1 << 10, Duration::from_secs(5));
    let mut cluster = Cluster::start(Shape { machine: Machine::Large, ..Shape::default() })?;
    let leader = &mut cluster.members[0];
    let peak = leader.order::<Run>(Order::Load { clients: 4096, size, time })?.per_second;
    println!("overload with 1 KiB commands: 4096 closed-loop clients commit {peak:.0}/s");
    for round in 1..=4 {
        let [offered, done, refused, failed]: [f64; 4] =
            leader.order(Order::Flood { per_second: peak * 2.0, size, time })?;
        ensure!(failed == 0.0, "{failed} calls a second failed for another reason than overload");
        println!(
            "  to {} s: offered {offered:.0}/s, committed {done:.0}/s ({:.0}% of that peak), refused \
             {refused:.0}/s; the leader's process, with its waiting callers, has had {:.0} MiB at most",
            round * time.as_secs(),
            100.0 * done / peak,
            leader.process.memory_mib("VmHWM")?
        );
    }
    eventually("equal replicas", || {
        let applied = cluster.members[0].order(Order::Tally).ok()?;
        cluster.expect_applied(applied).ok()
    })
}

pub fn idle() -> Result<()> {
    let (servers, time) = (Servers::start(Side::Ours)?, Duration::from_secs(5));
    std::thread::sleep(Duration::from_secs(1));
    let shares = cpu_shares(&Vec::from_iter(&servers.processes), time)?;
    let leader = servers.leader()?;
    for (at, (process, share)) in servers.processes.iter().zip(shares).enumerate() {
        let role = if at == leader { "leader" } else { "follower" };
        println!(
            "idle raft-kv {role}: {share:.2}% of a core, {:.1} MiB",
            process.memory_mib("VmRSS")?
        );
    }
    Ok(())
}

/// Disk use rises and falls with each snapshot, so each stage reports its highest.
pub fn longevity() -> Result<()> {
    let (mut servers, mut writes) = (Servers::start(Side::Ours)?, 0.0);
    for goal in [300_000.0, 3_000_000.0] {
        let follower = (servers.leader()? + 1) % 3;
        let (mut memory, mut disk) = (0.0_f64, 0);
        while writes < goal {
            writes += servers.wrk(256, 1)?[0];
            for process in &servers.processes {
                memory = memory.max(process.memory_mib("VmRSS")?);
            }
            let files = fs::read_dir(servers.dir.path().join((follower + 1).to_string()))?;
            disk = disk.max(files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum());
        }
        let began = Instant::now();
        servers.restart(follower)?;
        eventually("a restart", || {
            servers.request(follower, "GET /kv/key1", "", Duration::from_secs(5))
        })?;
        println!(
            "after {writes:.0} puts to 1,000 keys: at most {memory:.0} MiB of memory and {} MiB of disk; \
             from kill to a linearizable read, {} ms",
            disk >> 20,
            began.elapsed().as_millis()
        );
    }
    Ok(())
}

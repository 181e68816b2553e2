//! A large state on disk reaches a new node under steady writes, over a link that breaks half way.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use peers::load::Tally;

use crate::child::{Machine, Order, Setup};
use crate::cluster::{Cluster, Member, Shape};

/// Relays to `target`, and breaks the connection that carries byte number `cut_at`.
fn proxy(target: String, cut_at: u64, relayed: Arc<AtomicU64>) -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?.to_string();
    let relay = move |mut near: TcpStream| -> io::Result<()> {
        let mut far = TcpStream::connect(&target)?;
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let (mut from_far, mut to_near) = (far.try_clone()?, near.try_clone()?);
        thread::spawn(move || io::copy(&mut from_far, &mut to_near));
        let mut buffer = vec![0; 256 << 10];
        while let count @ 1.. = near.read(&mut buffer)? {
            let before = relayed.fetch_add(count as u64, Relaxed);
            if (before..before + count as u64).contains(&cut_at) {
                break;
            }
            far.write_all(&buffer[..count])?;
        }
        far.shutdown(Shutdown::Both).and(near.shutdown(Shutdown::Both))
    };
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let relay = relay.clone();
            thread::spawn(move || relay(near));
        }
    });
    Ok(address)
}

pub fn run(mib: u64) -> Result<()> {
    let machine = Machine::OnDisk;
    let mut cluster = Cluster::start(Shape { machine, ..Shape::default() })?;
    let leader = &mut cluster.members[0];
    // The log is dropped through the snapshot before the latest, so it takes two.
    let mut sent = Tally::default();
    for mib in [1, mib - 1] {
        sent.merge(leader.order(Order::Grow { mib })?);
        leader.order::<u64>(Order::Snapshot)?;
    }

    let mut joiner = Member::spawn()?;
    joiner.tell(&Setup {
        id: 4,
        dir: cluster.dir.path().into(),
        founders: Vec::new(),
        machine,
        tls: false,
    })?;
    joiner.order::<u64>(Order::Term)?;
    let relayed = Arc::new(AtomicU64::new(0));
    let address = proxy(joiner.address.clone(), mib << 19, relayed.clone())?;
    let term: u64 = leader.order(Order::Term)?;
    let before = [leader.process.memory_mib("VmRSS")?, joiner.process.memory_mib("VmRSS")?];

    let began = Instant::now();
    let meanwhile: Tally = leader.order(Order::AddUnderLoad { id: 4, address })?;
    sent.merge(meanwhile);
    ensure!(leader.order::<u64>(Order::Term)? == term, "there was an election");
    cluster.members.push(joiner);
    crate::servers::eventually("the restore", || cluster.expect_applied(sent).ok())?;
    let time = began.elapsed();
    let extra = |at: usize, before: f64| {
        anyhow::Ok(cluster.members[at].process.memory_mib("VmHWM")? - before)
    };
    println!(
        "a state of {mib} MiB reached a new voter in {time:.0?} with no election, during {} writes; \
         cut half way, the link carried {} MiB in all; extra memory {:.0} MiB on the leader and \
         {:.0} MiB on the new node",
        meanwhile.count,
        relayed.load(Relaxed) >> 20,
        extra(0, before[0])?,
        extra(3, before[1])?
    );
    Ok(())
}

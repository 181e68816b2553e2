//! What the machine itself can do.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use peers::load::{Run, Tally};

use crate::cluster::scratch;

fn repeat(time: Duration, mut step: impl FnMut(u64) -> Result<()>) -> Result<Run> {
    let (began, mut latencies) = (Instant::now(), Vec::new());
    while began.elapsed() < time {
        let start = Instant::now();
        step(latencies.len() as u64)?;
        latencies.push(start.elapsed());
    }
    Ok(Run::new(latencies.len() as u64, began.elapsed(), latencies, Tally::default()))
}

/// One of three threads that each write `size` bytes and sync, again and again. Small writes go
/// over zeros, which is the fastest way; large ones extend the file.
pub fn sync_writers(size: usize, time: Duration) -> Result<Run> {
    let (dir, bytes) = (scratch()?, vec![7; size]);
    let zeros = if size < 4096 { 4 << 20 } else { 0 };
    let mut files = Vec::new();
    for name in ["a", "b", "c"] {
        let mut file = File::create(dir.path().join(name))?;
        (0..zeros / 4096).try_for_each(|_| file.write_all(&[0; 4096]))?;
        file.sync_all()?;
        files.push(file);
    }
    let write = |file: &File| {
        repeat(time, |count| {
            let offset = count * size as u64;
            file.write_all_at(&bytes, offset.checked_rem(zeros).unwrap_or(offset))?;
            Ok(file.sync_data()?)
        })
    };
    thread::scope(|scope| {
        for file in &files[1..] {
            scope.spawn(|| write(file).expect("the disk works"));
        }
        write(&files[0])
    })
}

fn round_trip(time: Duration) -> Result<Run> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut near = TcpStream::connect(listener.local_addr()?)?;
    let (mut far, _) = listener.accept()?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    let mut bytes = [0; 128];
    thread::spawn(
        move || while far.read_exact(&mut bytes).and_then(|()| far.write_all(&bytes)).is_ok() {},
    );
    repeat(time, |_| Ok(near.write_all(&bytes).and_then(|()| near.read_exact(&mut bytes))?))
}

/// A small sync beside two others, plus a round trip on loopback.
pub fn latency(time: Duration) -> Result<Run> {
    let (sync, trip) = (sync_writers(128, time)?, round_trip(time / 4)?);
    let per_second = 1.0 / (1.0 / sync.per_second + 1.0 / trip.per_second);
    Ok(Run {
        per_second,
        p50_us: sync.p50_us + trip.p50_us,
        p99_us: sync.p99_us + trip.p99_us,
        ..sync
    })
}

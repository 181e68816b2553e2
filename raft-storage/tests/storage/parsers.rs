//! The fuzzers' entry points, on seeded input. Each asserts its own properties.

fn inputs() -> impl Iterator<Item = Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..3000).map(move |_| {
        let largest = [3, 16, 255][rng.usize(..3)];
        (0..rng.usize(1..60)).map(|_| rng.u8(..=largest)).collect()
    })
}

#[test]
fn recovery_gives_the_same_log_or_an_error() {
    inputs().for_each(|input| raft_storage::fuzz::wal(&input));
}

#[test]
fn a_snapshot_gives_the_same_bytes_or_an_error() {
    inputs().for_each(|input| raft_storage::fuzz::snapshot(&input));
}

#[test]
fn a_hosts_recovery_gives_each_group_the_same_log_or_an_error() {
    inputs().for_each(|input| raft_storage::fuzz::host_log(&input));
}

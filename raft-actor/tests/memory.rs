//! Counts every allocation, so it is a program of its own with one test.

use std::time::Duration;

use peak_alloc::PeakAlloc;
use raft_actor::{Error, Replicated};
use raft_testkit::TestCluster;
use serde::{Deserialize, Serialize};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const LIMIT: usize = 1 << 20;
const COMMAND_BYTES: usize = 32 << 10;
const CLIENTS: u64 = 120;
const ROUNDS: usize = 40;

#[derive(Clone, Serialize, Deserialize)]
struct Sink;

impl Replicated for Sink {
    type Command = String;
    type Output = ();

    fn apply(&mut self, _: String) {}
}

#[tokio::test(start_paused = true)]
async fn a_flood_with_no_quorum_takes_no_more_memory_than_the_limits_allow() {
    let cluster = TestCluster::new(3, |_| Sink).configure(|config| {
        (config.max_command_bytes, config.max_pending_bytes) = (LIMIT, LIMIT);
        (config.raft.max_uncommitted_bytes, config.raft.max_inflight_bytes) = (LIMIT, LIMIT);
        config.request_timeout = Duration::from_millis(200);
        // The leader then stays, and goes on taking proposals.
        config.raft.check_quorum = false;
    });
    let cluster = cluster.start().await;
    (1..=3).for_each(|id| cluster.network().isolate(id));
    HEAP.reset_peak_usage();
    let before = HEAP.current_usage();

    let client = |number| {
        let node = cluster.node(number % 3 + 1);
        tokio::spawn(async move {
            let mut refused = 0;
            for _ in 0..ROUNDS {
                let error = node.propose("x".repeat(COMMAND_BYTES)).await.unwrap_err();
                refused += usize::from(matches!(error, Error::NotApplied(_)));
            }
            refused
        })
    };
    let refused = futures::future::try_join_all((0..CLIENTS).map(client)).await.unwrap();
    assert!(refused.iter().sum::<usize>() > 0, "the flood never reached a limit");

    // 150 MiB were offered. Each caller holds its own command, and each node its two queues,
    // whose buffers may have a quarter to spare.
    let allowed = CLIENTS as usize * COMMAND_BYTES + 3 * 2 * LIMIT * 5 / 4 + LIMIT;
    let used = HEAP.peak_usage() - before;
    assert!((LIMIT..=allowed).contains(&used), "{used} bytes were used, of {allowed}");
}

//! Collects the node's metrics for `/metrics`, and adds those of the process.

use std::path::{Path, PathBuf};
use std::time::Duration;

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};

use super::console::Console;

/// In seconds. Without buckets the exporter makes summaries, which cannot be added across nodes.
const BUCKETS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0,
];

const DROPPED_LINES: &str = "raft_kv_log_lines_dropped_total";
const DISK_USED: &str = "raft_kv_disk_used_ratio";

pub(super) struct Metrics {
    handle: PrometheusHandle,
    console: Console,
    dropped_lines: Counter,
}

impl Metrics {
    /// Call this before the node starts, because a node registers its metrics only once.
    pub(super) fn install(id: u64, data: &Path, console: Console) -> Result<Metrics, BuildError> {
        let handle = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
        let upkeep = handle.clone();
        // Samples pile up until they are sorted into buckets, also if no one ever scrapes them.
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                upkeep.run_upkeep();
            }
        });

        describe_counter!(
            DROPPED_LINES,
            "Lines of output dropped because they could not be written."
        );
        describe_gauge!(DISK_USED, "How full the data directory's file system is, from 0 to 1.");
        let labels = [("node", id.to_string())];
        tokio::spawn(watch_disk(data.to_owned(), gauge!(DISK_USED, &labels)));
        Ok(Metrics { handle, console, dropped_lines: counter!(DROPPED_LINES, &labels) })
    }

    pub(super) fn render(&self) -> String {
        self.dropped_lines.absolute(self.console.dropped_lines());
        self.handle.render()
    }
}

async fn watch_disk(data: PathBuf, gauge: Gauge) {
    loop {
        let data = data.clone();
        if let Ok(Ok(disk)) = tokio::task::spawn_blocking(|| rustix::fs::statvfs(data)).await {
            // As `df` has it: the blocks that are kept for root count as neither used nor free.
            let used = disk.f_blocks.saturating_sub(disk.f_bfree) as f64;
            gauge.set(used / (used + disk.f_bavail as f64).max(1.0));
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}

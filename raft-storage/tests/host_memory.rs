//! What a host's log costs for each group. It counts every allocation, so it has its own process.

use std::io::Write;
use std::sync::Arc;

use peak_alloc::PeakAlloc;
use raft_proto::{ClusterId, Entry, GroupId, Index, LogId, NodeId, Payload, Replica, SnapshotMeta};
use raft_storage::{HostLog, Identity, LogState, LogStore, SnapshotHeader};
use tokio::task::JoinSet;

#[global_allocator]
static MEMORY: PeakAlloc = PeakAlloc;

const GROUPS: usize = 10_000;

async fn write(mut store: Box<dyn LogStore>) {
    let last = LogId::new(1, 1);
    let meta = SnapshotMeta { last, membership: Arc::default() };
    let mut out =
        store.snapshots().create(&SnapshotHeader { cluster: ClusterId(7), meta }).unwrap();
    out.write_all(&[1; 2000]).unwrap();
    out.finish().unwrap();
    let mut state = LogState::new(Identity::new(Replica::new(1, 2)));
    (state.snapshot, state.base, state.last) = (Some(last), last, Index(2));
    let entry = Entry { id: LogId::new(1, 2), payload: Payload::Empty };
    store.write(state, vec![entry]).await.unwrap();
}

#[tokio::test]
async fn a_group_with_an_open_store_and_snapshot_takes_under_1700_bytes() {
    let dir = tempfile::tempdir().unwrap();
    let log = HostLog::new(dir.path());
    let before = MEMORY.current_usage();
    log.open(NodeId(1), false).await.unwrap();
    JoinSet::from_iter((0..GROUPS).map(|id| write(log.store(GroupId(id as u64))))).join_all().await;

    for when in ["as written", "after a restart"] {
        let mut held = Vec::with_capacity(GROUPS);
        for group in log.groups() {
            let mut store = log.store(group);
            let last = store.load().await.unwrap().unwrap().snapshot.unwrap();
            let snapshots = store.snapshots();
            held.push((snapshots.open(last).unwrap(), snapshots, store));
        }
        let each = (MEMORY.current_usage() - before) / GROUPS;
        println!("{each} bytes for each group, {when}");
        assert!(held.len() == GROUPS && each < 1700);
        log.close().await.unwrap();
        log.open(NodeId(1), false).await.unwrap();
    }
    log.close().await.unwrap();
}

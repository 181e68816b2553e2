use std::path::Path;
use std::{env, fs};

use raft_actor::{Node, StopReason};

use crate::support::*;

#[tokio::test]
async fn an_idle_node_stops_with_the_cause_once_its_files_are_gone() {
    for lost in ["data", "data/raft.manifest"] {
        let root = tempfile::tempdir().unwrap();
        let builder = Node::builder(1).data_dir(root.path().join("data"));
        let node = builder.spawn(Highest::default()).await.unwrap();
        commit(&node, 1).await;
        fs::rename(root.path().join(lost), root.path().join("bin")).unwrap();
        let reason = soon(node.stopped()).await;
        assert!(matches!(reason, StopReason::Storage(_)), "{reason}");
        assert!(reason.to_string().contains(&format!("{lost} was deleted or moved")), "{reason}");
    }
}

#[tokio::test]
async fn a_relative_directory_stays_put_when_the_process_moves() {
    if !runs_alone() {
        return;
    }
    let (first, second) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    env::set_current_dir(&first).unwrap();
    let node = busy_node(1, Path::new("data")).spawn(Highest::default()).await.unwrap();
    env::set_current_dir(&second).unwrap();
    for number in 1..=30 {
        commit(&node, number).await;
    }
    node.snapshot().await.unwrap();
    node.shutdown().await.unwrap();
    assert_eq!(fs::read_dir(&second).unwrap().count(), 0);

    let node = busy_node(1, &first.path().join("data")).spawn(Highest::default()).await.unwrap();
    assert_eq!(node.read(|highest| highest.0).await.unwrap(), 30);
}

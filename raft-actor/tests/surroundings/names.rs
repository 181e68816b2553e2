use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, RwLock};

use raft_actor::TcpNetwork;

use crate::support::*;

#[tokio::test]
async fn followers_that_never_talked_elect_a_leader_while_the_name_server_is_silent() {
    let (root, (listeners, sockets)) = (tempfile::tempdir().unwrap(), listeners());
    let name = |id: u64| format!("node-{id}.test:{id}");
    // A lookup hangs while this is held. Each that ends notes who asked, and for whom.
    let (silence, answered) = (Arc::new(RwLock::new(())), Arc::new(Mutex::new(BTreeSet::new())));
    let mut nodes = Vec::new();
    for (id, listener) in (1..).zip(listeners) {
        let (silence, answered) = (silence.clone(), answered.clone());
        let network =
            TcpNetwork::from_listener(listener).advertise(name(id)).resolver(move |_, port| {
                drop(silence.read());
                answered.lock().unwrap().insert((id, u64::from(port)));
                Ok(vec![sockets[usize::from(port) - 1]])
            });
        let builder = busy_node(id, &root.path().join(id.to_string())).network(network);
        let builder = if id == 1 { builder.founders([(1, name(1))]) } else { builder };
        nodes.push(builder.spawn(Highest::default()).await.unwrap());
    }
    commit(&nodes[0], 1).await;
    for id in [2, 3] {
        nodes[0].add_voter(id, name(id)).await.unwrap();
    }
    commit(&nodes[1], 2).await;
    commit(&nodes[2], 3).await;
    until(|| answered.lock().unwrap().is_superset(&[(2, 3), (3, 2)].into())).await;

    let _silent = silence.write();
    nodes[0].abort();
    commit(&nodes[1], 4).await;
}

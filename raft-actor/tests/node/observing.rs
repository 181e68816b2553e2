//! Status, events, logs, metrics and digests.

use std::sync::Arc;

use metrics_exporter_prometheus::PrometheusBuilder;
use raft_actor::Replicated;

use futures::FutureExt;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn events_tell_of_peers_members_leaders_and_the_end() {
    let mut world = World::of(3).await;
    let mut events = world.node(1).events();
    world.network().isolate(3);
    pass(2000).await;
    assert_matches!(&drain(&mut events)[..], [Event::PeerUnreachable { peer: NodeId(3), .. }]);
    world.network().heal();
    pass(500).await;
    assert_matches!(&drain(&mut events)[..], [Event::PeerReachable { peer: NodeId(3), .. }]);

    world.node(2).demote(3).await.unwrap();
    assert_matches!(
        &drain(&mut events)[..],
        [.., Event::MembershipChanged { voters, learners, .. }]
            if (voters, learners) == (&ids([1, 2]), &ids([3]))
    );
    world.node(1).transfer_leadership(2).await.unwrap();
    let now = world.node(2).status().term;
    assert_matches!(
        &drain(&mut events)[..],
        [.., Event::LeaderChanged { leader: Some(NodeId(2)), term, .. }] if *term == now
    );

    world.shutdown(1).await;
    assert_matches!(
        &drain(&mut events)[..],
        [Event::LeaderChanged { leader: None, .. }, Event::Stopped(StopReason::Shutdown)]
    );
    assert_matches!(events.next().await, None);
    assert_matches!(&drain(&mut world.node(1).events())[..], [Event::Stopped(_)]);
}

#[tokio::test(start_paused = true)]
async fn a_listener_that_falls_behind_is_told_and_holds_up_nothing() {
    let world = World::of(1).await;
    let mut events = world.node(1).events();
    for n in 0..300 {
        world.write(1, n..n + 1).await;
        world.node(1).snapshot().await.unwrap();
    }
    assert_matches!(&drain(&mut events)[..], [Event::Missed(lost), rest @ ..] if *lost as usize + rest.len() == 300);
}

#[tokio::test(start_paused = true)]
async fn a_watch_is_quiet_at_rest_and_follows_writes_and_roles() {
    let world = World::of(3).await;
    pass(500).await;
    let mut watches = [1, 2].map(|id| world.node(id).watch());
    pass(3000).await;
    assert!(watches.iter_mut().all(|watch| watch.changed().now_or_never().is_none()));

    world.write(2, 0..3).await;
    assert_eq!(world.node(2).status().commands, 3);
    pass(60).await;
    let status = watches[0].get();
    assert_eq!((status.commands, status.applied), (3, status.last_index));
    assert!(status.peers.values().all(|peer| peer.live && peer.matched == status.last_index));
    assert_eq!(serde_json::to_value(&status).unwrap()["role"], "leader");

    world.node(2).campaign().await.unwrap();
    assert_eq!(watches.map(|mut watch| watch.get().role), [Role::Follower, Role::Leader]);
}

#[tokio::test(start_paused = true)]
async fn every_log_line_names_its_node() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let logger = tracing_subscriber::fmt().with_ansi(false).with_max_level(tracing::Level::DEBUG);
    // With only one subscriber, tracing lets other tests' threads switch off its log statements.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let logger = logger.with_writer(Arc::new(file.reopen().unwrap())).finish();
    let _logging = tracing::subscriber::set_default(logger);

    let mut world = World::of(3).await;
    world.crash(3).await;
    world.write_and_compact(&[1], 0..3).await;
    world.restart(3).await;
    world.assert_holds(0..3).await;
    world.shutdown(2).await;
    let log = std::fs::read_to_string(file.path()).unwrap();
    log.lines().for_each(|line| assert_says(line, "raft{node="));
    for (id, text) in [(1, "sending a snapshot"), (2, "stopping"), (3, "installing a snapshot")] {
        let span = format!("raft{{node={id}}}");
        assert!(log.lines().any(|line| line.contains(&span) && line.contains(text)), "{log}");
    }
}

#[tokio::test(start_paused = true)]
async fn metrics_follow_the_cluster() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _recording = metrics::set_default_local_recorder(&recorder);
    let value = |name: &str| -> f64 {
        let page = recorder.handle().render();
        let found = page.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
        found.unwrap_or_else(|| panic!("{name} is not in:\n{page}"))
    };
    let mut world = World::of(3).await;
    world.faults(2).skew = 1;
    world.node(1).compare_digests().await.unwrap();
    world.crash(3).await;
    world.write(1, 0..4).await;
    world.node(1).snapshot().await.unwrap();
    pass(1500).await;
    let status = world.node(1).status();
    for (name, due) in [
        (r#"raft_role{node="1",role="leader"}"#, 1),
        (r#"raft_role{node="2",role="leader"}"#, 0),
        (r#"raft_term{node="2"}"#, status.term.0),
        (r#"raft_applied_index{node="2"}"#, status.commit.0),
        (r#"raft_commands_total{node="1"}"#, 4),
        (r#"raft_follower_lag_entries{node="1",peer="3"}"#, 4),
        (r#"raft_follower_unreachable{node="1",peer="3"}"#, 1),
        (r#"raft_snapshots_taken_total{node="1"}"#, 1),
        (r#"raft_diverged_total{node="1",peer="2"}"#, 1),
        (r#"raft_up{node="3"}"#, 0),
    ] {
        assert_eq!(value(name), due as f64, "{name}");
    }
    for stage in ["commit", "sync", "apply"] {
        assert!(value(&format!(r#"raft_{stage}_seconds_count{{node="1"}}"#)) >= 4.0);
    }
    let before = value(r#"raft_elections_total{node="2"}"#);
    world.node(2).campaign().await.unwrap();
    assert_eq!(value(r#"raft_elections_total{node="2"}"#), before + 1.0);
}

#[tokio::test(start_paused = true)]
async fn digests_are_taken_at_one_index_and_name_the_odd_node() {
    let mut world = World::of(3).await;
    world.faults(3).slow = Some((Place::Apply, ms(100)));
    let (asker, mut events) = (world.node(2), world.node(2).events());
    let (agreed, ()) = tokio::join!(asker.compare_digests(), world.write(1, 0..20));
    assert_matches!(agreed, Ok(found) if found.digests.len() == 3 && found.diverged.is_empty());

    world.faults(3).skew = 1;
    let found = asker.compare_digests().await.unwrap();
    assert_eq!(found.diverged, ids([3]));
    assert_matches!(&drain(&mut events)[..], [Event::Diverged(told)] if *told == found);

    world.crash(1).await;
    assert_eq!(asker.compare_digests().await.unwrap().diverged, ids([2, 3]), "a tie");
}

#[tokio::test(start_paused = true)]
async fn the_leader_compares_digests_periodically() {
    let world = World::with(3, |config| config.digest_interval = Some(ms(1000))).await;
    let mut events = world.node(1).events();
    pass(3000).await;
    assert_matches!(&drain(&mut events)[..], []);
    world.faults(2).skew = 1;
    pass(1100).await;
    assert_matches!(&drain(&mut events)[..], [Event::Diverged(found), ..] if found.diverged == ids([2]));
}

#[tokio::test(start_paused = true)]
async fn comparing_without_a_digest_says_so() {
    #[derive(Clone, serde::Serialize, serde::Deserialize)]
    struct Plain;
    impl Replicated for Plain {
        type Command = ();
        type Output = ();
        fn apply(&mut self, (): ()) {}
    }
    let cluster = TestCluster::new(3, |_| Plain).start().await;
    assert_refused(cluster.node(1).compare_digests().await, "no `digest`");
}

#[tokio::test(start_paused = true)]
async fn a_status_from_a_watch_holds_nothing_up_and_a_stop_ends_every_wait() {
    let world = World::of(1).await;
    let mut watch = world.node(1).watch();
    let kept = watch.wait_for(|status| status.leader.is_some()).await.unwrap();
    world.write(1, 0..3).await;
    assert!(watch.wait_for(|status| status.commands == 3).await.unwrap().commit > kept.commit);

    world.node(1).shutdown().await.unwrap();
    assert_matches!(watch.changed().await.unwrap().stopped, Some(StopReason::Shutdown));
    assert_matches!(watch.changed().await, None);
    assert_matches!(
        watch.wait_for(|status| status.leader.is_some()).await,
        Err(StopReason::Shutdown)
    );
}

#[tokio::test(start_paused = true)]
async fn a_digest_that_panics_stops_no_node() {
    let world = World::of(3).await;
    (1..=3).for_each(|id| world.faults(id).panics = Some(Place::Digest));
    assert_refused(world.node(1).compare_digests().await, "digest");
    world.write(2, 0..1).await;
}

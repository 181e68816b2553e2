use std::time::Duration;

use rustls::HandshakeKind;
use tokio::io::AsyncReadExt;

use super::*;
use crate::descriptors::{Hog, runs_alone};
use crate::support::*;

#[tokio::test]
async fn an_authority_is_replaced_without_a_restart() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let files = Files::of(&old.issue(1), &old.pem());
    let tls = files.load().unwrap();
    let (mut a, mut early) = (Node::start(1, network(tls.clone())).await, old.node(2).await);
    a.reach(&mut early, 0).await;

    files.write("ca.pem", old.pem() + &new.pem());
    files.replace(&new.issue(1));
    tls.reload().unwrap();
    let veteran = client(&new, Some(&old.issue(4)));
    for _ in 0..2 {
        let mut stream = call(&veteran, 4, &a).await;
        assert_eq!(read_handshake(&mut stream).await, ACCEPTED);
        assert_eq!(stream.get_ref().1.handshake_kind(), Some(HandshakeKind::Full));
    }

    files.write("ca.pem", new.pem());
    tls.reload().unwrap();
    assert_says(soon(call(&veteran, 4, &a).await.read_u8()).await.unwrap_err(), "UnknownCA");
    let mut late = new.node(3).await;
    a.reach(&mut late, 1).await;
    late.reach(&mut a, 2).await;
    a.reach(&mut early, 3).await;
}

#[tokio::test]
async fn changed_files_are_noticed_without_being_asked() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let files = Files::of(&old.issue(1), &old.pem());
    let (mut a, mut b) = (Node::start(1, network(files.load().unwrap())).await, new.node(2).await);
    files.replace(&new.issue(1));
    // The first look at the files finds them half replaced.
    tokio::time::sleep(Duration::from_millis(1200)).await;
    a.send(&b, 0);
    a.refusal(2).await;
    files.write("ca.pem", new.pem());
    a.reach(&mut b, 1).await;
}

#[tokio::test]
async fn bad_new_files_leave_the_last_good_ones_in_force() {
    let ca = Authority::new("ca");
    let good = ca.issue(1);
    let files = Files::of(&good, &ca.pem());
    let tls = files.load().unwrap();
    let mut a = Node::start(1, network(tls.clone())).await;
    let mut peers = Vec::new();
    for (peer, (identity, words)) in (2..).zip([
        (Identity { cert: good.cert[..200].into(), ..good.clone() }, "cut short"),
        (Identity { key: String::new(), ..good.clone() }, "empty"),
        (Identity { cert: ca.issue(1).cert, ..good.clone() }, "does not match"),
        (ca.expired(1), "has expired"),
        (ca.issue(9), "not for this node id"),
        (Authority::new("other").issue(1), "trusted authority"),
    ]) {
        files.replace(&identity);
        assert_says(tls.reload().unwrap_err(), words);
        let mut b = ca.node(peer).await;
        a.reach(&mut b, peer).await;
        b.reach(&mut a, peer).await;
        peers.push(b);
    }
}

#[tokio::test]
async fn a_certificate_renewed_before_the_start_is_used() {
    let ca = Authority::new("ca");
    let files = Files::of(&ca.expired(1), &ca.pem());
    let tls = files.load().unwrap();
    files.replace(&ca.issue(1));
    Node::start(1, network(tls)).await.reach(&mut ca.node(2).await, 0).await;
}

#[tokio::test]
async fn files_that_cannot_be_opened_for_now_are_loaded_later() {
    if !runs_alone() {
        return;
    }
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let files = Files::of(&old.issue(1), &old.pem());
    let (mut a, mut b) = (Node::start(1, network(files.load().unwrap())).await, new.node(2).await);
    files.replace(&new.issue(1));
    files.write("ca.pem", new.pem());
    let (log, mut hogs) = (crate::logs::Log::capture(), Vec::new());
    soon(async {
        while !log.text().contains("keeping the last good TLS files") {
            hogs.push(Hog::all());
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
    drop(hogs);
    a.reach(&mut b, 0).await;
}

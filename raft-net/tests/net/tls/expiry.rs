use std::time::{Duration, UNIX_EPOCH};

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use super::*;
use crate::logs::Log;
use crate::support::*;

const DAY: u64 = 24 * 60 * 60;

fn in_days(days: u64) -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs() + days * DAY + DAY / 2
}

fn end_at(params: &mut CertificateParams, time: u64) {
    params.not_after = date_time_ymd(1970, 1, 1) + Duration::from_secs(time);
}

fn authority(name: &str, end: u64, above: Option<&Authority>) -> Authority {
    let (mut params, key) = (authority_params(name), KeyPair::generate().unwrap());
    end_at(&mut params, end);
    Authority(match above {
        Some(above) => CertifiedIssuer::signed_by(params, key, &above.0).unwrap(),
        None => CertifiedIssuer::self_signed(params, key).unwrap(),
    })
}

/// The gauges of node 1, for its own chain and for its authorities.
fn ends(metrics: &PrometheusHandle) -> [u64; 2] {
    let page = metrics.render();
    assert_says(&page, "# HELP raft_certificate_expiry_timestamp_seconds When");
    ["node", "authority"].map(|kind| {
        let series =
            format!("raft_certificate_expiry_timestamp_seconds{{node=\"1\",kind=\"{kind}\"}} ");
        page.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse().unwrap()
    })
}

#[tokio::test]
async fn the_metric_and_the_warning_follow_the_files() {
    let (recorder, log) = (PrometheusBuilder::new().build_recorder(), Log::capture());
    let (metrics, _recording) = (recorder.handle(), metrics::set_default_local_recorder(&recorder));
    let (far, near, nearer) = (in_days(20_000), in_days(20), in_days(10));
    let ca = authority("ca", far, None);
    let files = Files::of(&ca.issue_with(1, |params| end_at(params, far - 1)), &ca.pem());
    let _node = Node::start(1, network(files.load().unwrap())).await;
    assert_eq!((ends(&metrics), log.text()), ([far - 1, far], String::new()));

    files.replace(&ca.issue_with(1, |params| end_at(params, near)));
    files.write("ca.pem", ca.pem() + &authority("old", nearer, None).pem());
    soon(async {
        while ends(&metrics) != [near, nearer] {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
    assert_says(log.text(), "cert.pem expires within 21 days");
    assert_says(log.text(), "an authority's certificate in");
}

#[tokio::test]
async fn an_intermediate_counts_and_a_certificate_that_nothing_uses_does_not() {
    let (recorder, log) = (PrometheusBuilder::new().build_recorder(), Log::capture());
    let (metrics, _recording) = (recorder.handle(), metrics::set_default_local_recorder(&recorder));
    let (far, near) = (in_days(400), in_days(5));
    let ca = authority("ca", far, None);
    let (middle, stray) = (authority("middle", near, Some(&ca)), ca.expired(9).cert);
    let Identity { cert, key } = middle.issue(1);
    let files = Files::new(format!("{stray}{}{cert}", middle.pem()), key, ca.pem() + &stray);
    let _node = Node::start(1, network(files.load().unwrap())).await;
    assert_eq!(ends(&metrics), [near, far]);
    assert_says(log.text(), "an intermediate certificate in");
    assert_eq!(log.text().lines().count(), 1);
}

#[tokio::test]
async fn an_application_with_no_network_is_warned_when_it_accepts_a_client() {
    let (ca, port, log) = (Authority::new("ca"), Port::new(), Log::capture());
    let own = ca.issue_with(1, |params| end_at(params, in_days(3)));
    let (tls, listener) = (Files::of(&own, &ca.pem()).load().unwrap(), port.listen().await);
    for _ in 0..3 {
        drop(TcpStream::connect(port.socket).await.unwrap());
        assert!(tls.accept(listener.accept().await.unwrap().0).await.is_err());
    }
    assert_says(log.text(), "cert.pem expires within");
}

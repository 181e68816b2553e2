//! Mistakes on the command line, on disk and on the peer port.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::harness::{
    Cluster, Load, PATIENCE, Process, files_in, flip_bit_in, raft_kv, wait_until, wire,
};

const ANY: &str = "127.0.0.1:0";

#[test]
fn bad_flags_get_one_line_and_touch_no_directory() {
    let dir = tempfile::tempdir().unwrap();
    let listener = TcpListener::bind(ANY).unwrap();
    let taken = listener.local_addr().unwrap().to_string();
    let usual = format!("--listen {ANY} --http {ANY}");
    let unusable = [
        (format!("--listen {taken} --http {ANY}"), &["--listen", &taken, "in use"][..]),
        (format!("--listen {ANY} --http {taken}"), &["--http", &taken, "in use"]),
        (format!("--listen 0.0.0.0:0 --http {ANY}"), &["--listen", "--insecure"]),
        (format!("--listen {ANY} --http 0.0.0.0:0"), &["--http", "--insecure"]),
        (format!("{usual} --tls-cert c.pem --tls-key c.pem --tls-ca c.pem"), &["c.pem"]),
        (format!("{usual} --witness --peers 1={taken}"), &["witness", "by itself"]),
        (format!("{usual} --witness --peers 1={taken} --shards 2"), &["witness", "only host"]),
    ];
    let malformed = [
        (format!("--listen 7001 --http {ANY}"), &["--listen", "write HOST:PORT"][..]),
        (format!("--listen :7001 --http {ANY}"), &["--listen", "write HOST:PORT"]),
        (format!("--listen 127.0.0.1:65536 --http {ANY}"), &["--listen", "write HOST:PORT"]),
        (format!("--listen 127.0.0.256:1 --http {ANY}"), &["--listen", "write HOST:PORT"]),
        (format!("--listen {ANY} --http http://{ANY}"), &["--http", "write HOST:PORT"]),
        (format!("--listen {ANY}"), &["--http"]),
        (format!("{usual} --insecure --tls-cert c --tls-key k --tls-ca a"), &["--insecure"]),
        (format!("{usual} --tls-cert c"), &["--tls-key", "--tls-ca"]),
        (format!("{usual} --snapshot-every 0"), &["--snapshot-every"]),
        (format!("{usual} --election-timeout-ms 0"), &["--election-timeout-ms"]),
        (format!("{usual} --digest-every-secs 99999999999"), &["digest", "a year"]),
        (format!("{usual} --priority 4294967296"), &["--priority"]),
        (format!("{usual} --max-witness-bytes 0"), &["--max-witness-bytes"]),
        (format!("{usual} --suspect-after-ms 9"), &["suspect_after", "at least 10 ms"]),
        (format!("{usual} --suspect-after-ms 1000"), &["suspect_after", "election_timeout"]),
        (format!("{usual} --suspect-after-ms 100 --lease-reads"), &["cannot work with lease"]),
        (format!("{usual} --advertise nowhere"), &["--advertise", "no port"]),
        (format!("{usual} --advertise {ANY}"), &["--advertise", "port 0"]),
        (format!("{usual} --peers 2={taken}"), &["not among the founders", "--join"]),
        (format!("{usual} --peers 1={taken},1=localhost:1"), &["twice"]),
        (format!("{usual} --peers 1={taken},2={taken}"), &["same address"]),
        (format!("{usual} --peers {taken}"), &["--peers", "no id"]),
        (format!("{usual} --peers 1=::1:7001"), &["brackets"]),
        (format!("{usual} --moved 1=nowhere"), &["--moved", "no port"]),
        (format!("{usual} --pears 1={taken}"), &["--pears"]),
    ];
    for (code, cases) in [(1, &unusable[..]), (2, &malformed)] {
        for (flags, words) in cases {
            let mut command = raft_kv();
            command.current_dir(&dir).args(["serve", "--id", "1", "--data", "d"]);
            let mut process = Process::spawn(command.args(flags.split(' ')));
            assert_eq!(process.wait().code(), Some(code), "{flags}");
            process.assert_refused(words);
            assert!(!dir.path().join("d").exists(), "{flags}");
        }
    }
}

#[test]
fn a_peer_list_may_have_spaces_names_ipv6_and_a_trailing_comma() {
    let mut cluster = Cluster::plan(3, &[Cluster::BRISK]);
    let [one, two, three] = [1, 2, 3].map(|id| cluster.nodes[&id].address.port());
    // Not every machine has ::1, so this is the IPv6 form of 127.0.0.1 if it has IPv6 at all.
    let ipv6 = TcpListener::bind("[::ffff:127.0.0.1]:0").is_ok();
    let host = if ipv6 { "[::ffff:127.0.0.1]" } else { "127.0.0.1" };
    let peers = format!(" 1=localhost:{one}, 2 = 127.0.0.1:{two} ,3={host}:{three}, ");
    cluster.founders.clear();
    for id in [1, 2, 3] {
        cluster.start_with(id, cluster.command(id).args(["--peers", &peers]));
    }
    cluster.node(3).put("k", "v");
    assert_eq!(cluster.node(1).get("k").unwrap(), "v");
    assert_eq!(cluster.node(2).status()["members"]["1"], format!("localhost:{one}"));
}

#[test]
fn a_directory_that_is_in_use_or_another_nodes_is_refused_and_kept() {
    let mut cluster = Cluster::new(1, &[Cluster::BRISK]);
    let data = cluster.path(1);
    cluster.node(1).put("k", "v");
    Process::spawn(&mut cluster.stray(1, &data, ANY, ANY)).assert_refused(&["in use"]);
    cluster.stop(1);
    Process::spawn(&mut cluster.stray(2, &data, ANY, ANY)).assert_refused(&["node 1", "node 2"]);
    cluster.start(1);
    assert_eq!(cluster.node(1).get("k").unwrap(), "v");

    let file = cluster.path("file");
    fs::write(&file, "mine").unwrap();
    Process::spawn(&mut cluster.stray(1, &file, ANY, ANY))
        .assert_refused(&[file.to_str().unwrap()]);
    assert_eq!(fs::read(file).unwrap(), b"mine");
}

#[test]
fn without_self_healing_a_corrupt_directory_is_refused_and_kept() {
    let mut cluster = Cluster::new(1, &[Cluster::BRISK, "--no-self-heal"]);
    cluster.node(1).put("k", "a value to damage");
    cluster.stop(1);
    flip_bit_in(&cluster.path(1), "a value to damage");
    let before = files_in(&cluster.path(1));
    Process::spawn(&mut cluster.command(1)).assert_refused(&["corrupt"]);
    assert!(files_in(&cluster.path(1)) == before);
}

#[test]
fn a_newer_format_is_refused_and_not_taken_for_damage() {
    let mut cluster = Cluster::new(1, &[Cluster::BRISK]);
    cluster.stop(1);
    // A header is a magic, a version, a length, a checksum of the rest, and a body.
    let path = cluster.path(1).join("raft.manifest");
    let mut bytes = fs::read(&path).unwrap();
    bytes[8..12].copy_from_slice(&99u32.to_le_bytes());
    let length = u32::from_le_bytes(bytes[12..16].try_into().unwrap()) as usize;
    let checksum = crc32fast::hash(&[&bytes[..16], &bytes[20..20 + length]].concat());
    bytes[16..20].copy_from_slice(&checksum.to_le_bytes());
    fs::write(path, bytes).unwrap();

    let before = files_in(&cluster.path(1));
    Process::spawn(&mut cluster.command(1)).assert_refused(&["newer format", "99"]);
    assert!(files_in(&cluster.path(1)) == before);
}

#[test]
fn a_node_of_another_cluster_is_refused_and_keeps_its_data() {
    let mut ours = Cluster::new(3, &[Cluster::BRISK]);
    let mut theirs = Cluster::new(3, &[Cluster::BRISK]);
    ours.node(3).put("owner", "ours");
    theirs.node(3).put("owner", "theirs");
    ours.stop(3);
    theirs.stop(3);

    let slot = &ours.nodes[&3];
    let [listen, http] = [&slot.listen, &slot.http].map(|port| port.address.to_string());
    ours.start_with(3, &mut ours.stray(3, &theirs.path(3), &listen, &http));
    ours.process(3).wait_to_say("belongs to cluster");
    wait_until("a refusal", || ours.node(3).metric("raft_peers_refused_total") > 0.0);
    assert_eq!(ours.node(1).get("owner").unwrap(), "ours");
    ours.stop(3);

    // With node 1 gone, this read needs node 3 to vote in its old name.
    theirs.kill(&[1]);
    theirs.start(3);
    assert_eq!(theirs.node(3).get("owner").unwrap(), "theirs");
}

#[test]
fn garbage_on_the_peer_port_is_hung_up_on_and_disturbs_no_one() {
    let cluster = Cluster::new(3, &[Cluster::STEADY]);
    let term = cluster.node(1).status()["term"].clone();
    let load = Load::start(cluster.clients());
    let mut rng = fastrand::Rng::with_seed(1);
    let noise: Vec<u8> = (0..4096).map(|_| rng.u8(..)).collect();
    for id in [1, 2] {
        let hello = wire::hello(1, 9, id);
        for (bytes, words) in [
            (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "does not speak"),
            (noise.clone(), "does not speak"),
            ([wire::MAGIC, &[0xff; 8]].concat(), "over the limit"),
            (wire::hello(99, 9, id), "protocol versions 99"),
            (wire::hello(1, 9, 7), "wants node 7"),
            ([&hello[..], &[0xff; 8]].concat(), "RAFTACTR"),
            ([&hello[..], &[0; 64]].concat(), "RAFTACTR"),
        ] {
            let mut stream = TcpStream::connect(cluster.address(id)).unwrap();
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            stream.write_all(&bytes).unwrap();
            let mut answer = Vec::new();
            if let Err(error) = stream.read_to_end(&mut answer) {
                assert_eq!(error.kind(), ErrorKind::ConnectionReset);
            }
            let answer = String::from_utf8_lossy(&answer);
            assert!(answer.contains(words), "{answer:?} lacks {words:?}");
        }
    }
    load.advance(20);
    load.finish().assert_none_failed();
    assert_eq!(cluster.node(1).status()["term"], term);
}

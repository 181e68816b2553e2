//! Clients that are idle, slow or many.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;
use std::{fs, io, thread};

use rustix::process::{Resource, Rlimit, getrlimit, prlimit, setrlimit};

use crate::harness::{Client, Cluster, PATIENCE, SetOnDrop, under_shell, wait_until};

const LARGE: usize = 4_000_000;
/// How many large bodies or values fit in the node's memory for them.
const ROOM: usize = (256 << 20) / LARGE;

/// A connection that stays open.
struct Open(BufReader<TcpStream>);

impl Open {
    fn to(node: &Client) -> Open {
        let tcp = TcpStream::connect(node.address).unwrap();
        tcp.set_read_timeout(Some(PATIENCE)).unwrap();
        tcp.set_write_timeout(Some(PATIENCE)).unwrap();
        Open(BufReader::new(tcp))
    }

    /// Reads the head of the answer, which must be a 200, and returns the length of its body.
    fn ask(&mut self, line: &str) -> io::Result<u64> {
        self.0.get_mut().write_all(format!("{line} HTTP/1.1\r\nHost: kv\r\n\r\n").as_bytes())?;
        let head = (&mut self.0).lines().take_while(|line| !matches!(line.as_deref(), Ok("")));
        let head = head.collect::<io::Result<Vec<_>>>()?;
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
        let length = length.ok_or(ErrorKind::UnexpectedEof)?.parse().unwrap();
        assert!(head[0].contains(" 200 "), "{head:?}");
        Ok(length)
    }

    /// Whether a body of this length arrives whole.
    fn takes(&mut self, length: u64) -> bool {
        io::copy(&mut (&mut self.0).take(length), &mut io::sink()).is_ok_and(|got| got == length)
    }

    fn was_closed_without_a_word(&self) -> bool {
        self.0.get_ref().set_nonblocking(true).unwrap();
        match self.0.get_ref().peek(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() != ErrorKind::WouldBlock,
        }
    }
}

fn crowd(node: &Client, count: usize) -> Vec<Open> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    (0..count).map(|_| Open::to(node)).collect()
}

fn start_under(size: u64, ulimit: &str) -> Cluster {
    let mut cluster = Cluster::plan(size, &[]);
    for id in 1..=size {
        cluster.start_with(id, &mut under_shell(ulimit, &cluster.command(id)));
    }
    cluster.elect(1);
    cluster
}

fn resident_mib(cluster: &mut Cluster) -> u64 {
    let pid = cluster.process(1).pid().as_raw_nonzero();
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() >> 10
}

#[test]
fn idle_clients_leave_the_node_its_files_and_a_new_client_its_place() {
    let mut cluster = start_under(3, "ulimit -n 400");
    let mut first = Open::to(&cluster.node(1));
    let _idle: Vec<_> = cluster.clients().iter().map(|node| crowd(node, 450)).collect();
    // This is enough for a new segment of the log, and for a snapshot.
    (0..5).for_each(|n| cluster.node(1).put(&n.to_string(), vec![7; LARGE]));
    wait_until("snapshots", || {
        cluster.clients().iter().all(|node| !node.status()["snapshot"].is_null())
    });
    assert!(first.ask("GET /status").is_err(), "the longest idle makes room");
    for id in [1, 2, 3] {
        let log = cluster.process(id).output();
        assert!(log.contains("room for 200 clients") && !log.contains("Too many open"), "{log}");
    }
}

#[test]
fn a_low_soft_limit_on_open_files_is_raised() {
    let cluster = start_under(1, "ulimit -Sn 64");
    let mut open = crowd(&cluster.node(1), 200);
    for _ in 0..2 {
        for connection in &mut open {
            let length = connection.ask("GET /status").unwrap();
            assert!(connection.takes(length));
        }
    }
}

#[test]
fn clients_make_room_when_the_limit_is_lowered_under_them() {
    let mut cluster = Cluster::new(1, &[]);
    let _idle = crowd(&cluster.node(1), 200);
    cluster.node(1).put("all", "accepted");
    let limit = Rlimit { current: Some(100), maximum: Some(100) };
    prlimit(Some(cluster.process(1).pid()), Resource::Nofile, limit).unwrap();
    cluster.node(1).send("GET /status", "").is(200);
}

#[test]
fn clients_that_are_never_idle_take_turns_with_the_others() {
    const CLIENTS: usize = 70;
    let cluster = start_under(1, "ulimit -n 64");
    let (stop, served) = (&AtomicBool::new(false), &AtomicUsize::new(0));
    let node = &cluster.node(1);
    thread::scope(|scope| {
        let _stop = SetOnDrop(stop);
        for _ in 0..CLIENTS {
            scope.spawn(move || {
                let (mut open, mut answers) = (Open::to(node), 0);
                while !stop.load(Ordering::Relaxed)
                    && open.ask("GET /status").is_ok_and(|length| open.takes(length))
                {
                    served.fetch_add(usize::from(answers == 0), Ordering::Relaxed);
                    answers += 1;
                    thread::sleep(Duration::from_millis(50));
                }
                // On a busy machine, one can be too slow to ask before it has to make room.
                served.fetch_add(usize::from(answers == 0), Ordering::Relaxed);
            });
        }
        wait_until("each client's turn", || served.load(Ordering::Relaxed) == CLIENTS);
        node.status();
    });
}

#[test]
fn readers_of_a_large_value_hold_no_copy_of_it() {
    let mut cluster = Cluster::new(1, &[]);
    cluster.node(1).put("large", vec![7; LARGE]);
    let before = resident_mib(&mut cluster);
    let mut readers = crowd(&cluster.node(1), 2 * ROOM);
    for reader in &mut readers {
        assert_eq!(reader.ask("GET /kv/large").unwrap(), LARGE as u64);
    }
    let while_slow = resident_mib(&mut cluster);
    assert!(readers.iter_mut().all(|reader| reader.takes(LARGE as u64)));
    let once_idle = resident_mib(&mut cluster);
    assert!(while_slow.max(once_idle) < before + 50, "{before}, {while_slow}, {once_idle} MiB");
}

#[test]
fn slow_readers_keep_only_so_many_old_values_in_memory() {
    let cluster = Cluster::new(1, &[]);
    let readers = (0..ROOM + 3).map(|version| {
        cluster.node(1).put("large", vec![version as u8; LARGE]);
        let mut reader = Open::to(&cluster.node(1));
        reader.ask("GET /kv/large").unwrap();
        reader
    });
    let mut readers: Vec<_> = readers.collect();
    let kept: Vec<_> = readers.iter_mut().map(|reader| reader.takes(LARGE as u64)).collect();
    assert!(kept.iter().filter(|kept| **kept).count() <= ROOM, "{kept:?}");
    assert_eq!(kept.last(), Some(&true));
}

#[test]
fn stalled_uploads_give_their_room_to_one_that_moves() {
    let cluster = Cluster::new(1, &[]);
    let (node, body) = (cluster.node(1), vec![7; LARGE]);
    let head = format!("PUT /kv/k HTTP/1.1\r\nHost: kv\r\nContent-Length: {}\r\n\r\n", LARGE + 1);
    let mut stalled = crowd(&node, ROOM);
    for upload in &mut stalled {
        upload.0.get_mut().write_all(&[head.as_bytes(), &body].concat()).unwrap();
    }
    node.send("PUT /kv/small", "needs no room").is(204);
    wait_until("a stalled upload to be cut off", || {
        node.put("large", &body);
        stalled.iter().any(Open::was_closed_without_a_word)
    });
    assert_eq!(node.get("k"), None);
}

#[test]
fn a_backup_that_no_one_takes_gives_way_to_the_next() {
    let cluster = Cluster::new(1, &[]);
    let node = cluster.node(1);
    (0..3).for_each(|n| node.put(&n.to_string(), vec![7; LARGE]));
    let mut stalled = crowd(&node, 2);
    let lengths: Vec<_> = stalled.iter_mut().map(|one| one.ask("POST /backup").unwrap()).collect();
    assert!(node.insist("POST /backup", "").is(200).body.len() > 3 * LARGE);
    let whole = stalled.iter_mut().zip(lengths).map(|(one, length)| one.takes(length));
    assert!(whole.filter(|whole| *whole).count() < 2);
}

#[test]
fn no_client_holds_up_a_stop_however_long_the_request_timeout() {
    let mut cluster = Cluster::new(1, &["--request-timeout-ms 3600000"]);
    let node = cluster.node(1);
    node.put("large", vec![7; LARGE]);
    let [mut reader, mut mumbler] = [(); 2].map(|()| Open::to(&node));
    mumbler.0.get_mut().write_all(b"GET /sta").unwrap();
    reader.ask("GET /kv/large").unwrap();
    cluster.stop(1);
}

#[test]
fn a_large_head_is_served_and_its_buffer_is_given_up() {
    let cluster = Cluster::new(1, &[]);
    let (node, key) = (cluster.node(1), "k".repeat(60_000));
    node.put(&key, "v");
    let mut open = Open::to(&node);
    assert_eq!(open.ask(&format!("GET /kv/{key}")).unwrap(), 1);
    assert!(open.takes(1) && open.ask("GET /status").is_err());

    // The answer arrives although much of the request is never read.
    let body = vec![7; 3 * LARGE];
    node.send(&format!("PUT /kv/{key}{key}"), &body).is(414);
    node.with_header("Padding", key.repeat(3)).send("PUT /kv/k", &body).is(431);
}

//! Standard output and standard error that no one reads.

use std::io::{self, BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::net::TcpListener;

use rustix::io::ioctl_fionbio;

use crate::harness::{Cluster, Process, wait_until};

const DROPPED: &str = "raft_kv_log_lines_dropped_total";

fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, mut writer) = io::pipe().unwrap();
    ioctl_fionbio(&writer, true).unwrap();
    while writer.write(&[b'\n'; 4096]).is_ok() {}
    ioctl_fionbio(&writer, false).unwrap();
    (reader, writer)
}

/// Starts a cluster whose node 3 writes to `pipe`, and has that node log until it drops a line.
fn start_with_output_to(pipe: PipeWriter) -> Cluster {
    let mut cluster = Cluster::plan(3, &[Cluster::BRISK]);
    cluster.start(1);
    cluster.start(2);
    cluster.adopt(3, Process::spawn_into(&mut cluster.command(3), pipe));
    wait_until("a line to be dropped", || {
        cluster.elect(2);
        cluster.elect(1);
        cluster.node(3).metric(DROPPED) > 0.0
    });
    cluster
}

#[test]
fn a_node_whose_pipe_is_full_still_votes_and_stops() {
    let (_unread, pipe) = full_pipe();
    let mut cluster = start_with_output_to(pipe);
    cluster.kill(&[1]);
    cluster.node(2).put("needs", "the vote of node 3");
    cluster.stop(3);
}

#[test]
fn a_node_whose_pipe_is_closed_counts_what_it_could_not_write() {
    let (_, pipe) = io::pipe().unwrap();
    start_with_output_to(pipe).stop(3);
}

#[test]
fn the_log_goes_on_once_the_pipe_is_read_again() {
    let (reader, pipe) = full_pipe();
    let mut cluster = start_with_output_to(pipe);
    let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
    let reading = std::thread::spawn(move || lines.any(|line| line.contains("learners=[4]")));
    cluster.start(4);
    cluster.node(1).insist("PUT /members/4?learner", cluster.address(4)).is(204);
    wait_until("the new line", || reading.is_finished());
    assert!(reading.join().unwrap());
}

#[test]
fn a_last_line_that_cannot_be_written_does_not_keep_the_process() {
    let (cluster, (_unread, pipe)) = (Cluster::plan(1, &[]), full_pipe());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = listener.local_addr().unwrap().to_string();
    let mut command = cluster.stray(1, &cluster.path(1), &taken, &taken);
    assert_eq!(Process::spawn_into(&mut command, pipe).wait().code(), Some(1));
}

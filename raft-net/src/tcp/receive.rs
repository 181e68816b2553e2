//! Reads an established connection into the inbox.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use raft_proto::NodeId;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::{Instant, sleep_until};

use super::frame::{FrameBuffer, FrameError};
use super::keepalive;
use super::listener::Remote;
use super::security::Stream;
use super::send::IDLE_PERIOD;
use super::shared::{Shared, Topic};
use crate::{Inbox, Packet, lock};

/// A connection is closed after this long with no progress, which is a whole packet or
/// `PROGRESS_BYTES` of a large one. So a trickle of bytes does not hold it open.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(60);
const PROGRESS_BYTES: usize = 64 << 10;
// A live sender closes an idle connection first, within two of its own periods.
const _: () = assert!(2 * IDLE_PERIOD.as_secs() < PROGRESS_TIMEOUT.as_secs());

pub(super) struct Accepted {
    pub(super) stream: Stream,
    pub(super) from: NodeId,
    pub(super) remote: Remote,
    pub(super) version: u16,
}

pub(super) async fn run(Accepted { stream, from, remote, version }: Accepted, shared: Arc<Shared>) {
    // A timeout on each read would set and cancel a timer for every packet.
    let progress = Mutex::new(Instant::now());
    let deadline = || *lock(&progress) + PROGRESS_TIMEOUT;
    let silence = async {
        while Instant::now() < deadline() {
            sleep_until(deadline()).await;
        }
    };
    let reading = async {
        if version < keepalive::VERSION {
            return read_packets(stream, from, &shared.inbox, &progress).await;
        }
        let (reader, writer) = tokio::io::split(stream);
        tokio::select! {
            // First, or a busy stream would use up the task's turn each time.
            biased;
            never = keepalive::send(writer) => match never {},
            ended = read_packets(reader, from, &shared.inbox, &progress) => ended,
        }
    };
    tokio::select! {
        biased;
        ended = reading => if let Err(reason) = ended {
            shared.refused(Topic::Accepting(from), remote, reason);
        },
        () = silence => tracing::debug!(peer = %from, %remote, "closed a silent connection"),
    }
}

/// Returns `Err` if the sender broke the protocol.
async fn read_packets(
    mut stream: impl AsyncRead + Unpin,
    from: NodeId,
    inbox: &Inbox,
    progress: &Mutex<Instant>,
) -> Result<(), String> {
    let mut buffer = FrameBuffer::new(inbox.max_packet_bytes());
    let mut uncounted = 0;
    while let Ok(read @ 1..) = stream.read_buf(buffer.room()).await {
        let mut delivered = false;
        while let Some(payload) = buffer.next_payload().map_err(explain)? {
            let packet = Packet::decode(payload).map_err(|error| error.to_string())?;
            if packet.from.id != from {
                return Err(format!("node {from} sent a packet as node {}", packet.from.id));
            }
            if !inbox.deliver(packet).await {
                return Ok(());
            }
            delivered = true;
        }
        if !delivered {
            inbox.report_progress(from);
        }
        uncounted += read;
        if delivered || uncounted >= PROGRESS_BYTES {
            (*lock(progress), uncounted) = (Instant::now(), 0);
        }
    }
    Ok(())
}

fn explain(error: FrameError) -> String {
    match error {
        FrameError::TooLong { .. } => format!("{error}; give all nodes the same size limits"),
        FrameError::Checksum => error.to_string(),
    }
}

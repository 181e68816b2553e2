//! Reads an established connection into the inbox.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use raft_proto::NodeId;
use tokio::io::AsyncReadExt;
use tokio::time::sleep;

use super::frame::{FrameBuffer, FrameError};
use super::link::IDLE_PERIOD;
use super::security::Stream;
use super::shared::{Shared, Topic};
use crate::{Inbox, Packet};

/// A live sender closes an idle connection within two of its own periods.
const SILENT_PERIOD: Duration = IDLE_PERIOD.saturating_mul(3);

pub(super) struct Accepted {
    pub(super) stream: Stream,
    pub(super) from: NodeId,
    pub(super) remote: SocketAddr,
}

pub(super) async fn run(Accepted { stream, from, remote }: Accepted, shared: Arc<Shared>) {
    // A flag, since a timeout on each read would set and cancel a timer for every packet.
    let heard = AtomicBool::new(true);
    let silence = async {
        while heard.swap(false, Ordering::Relaxed) {
            sleep(SILENT_PERIOD).await;
        }
    };
    tokio::select! {
        biased;
        ended = read_packets(stream, from, &shared.inbox, &heard) => if let Err(reason) = ended {
            shared.refused(Topic::Accepting(from), remote, reason);
        },
        () = silence => tracing::debug!(peer = %from, %remote, "closed a silent connection"),
    }
}

/// Returns `Err` if the sender broke the protocol.
async fn read_packets(
    mut stream: Stream,
    from: NodeId,
    inbox: &Inbox,
    heard: &AtomicBool,
) -> Result<(), String> {
    let mut buffer = FrameBuffer::new(inbox.max_packet_bytes());
    while let Ok(1..) = stream.read_buf(buffer.room()).await {
        heard.store(true, Ordering::Relaxed);
        while let Some(payload) = buffer.next_payload().map_err(explain)? {
            let packet = Packet::decode(payload).map_err(|error| error.to_string())?;
            if packet.from.id != from {
                return Err(format!("node {from} sent a packet as node {}", packet.from.id));
            }
            if !inbox.deliver(packet).await {
                return Ok(());
            }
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

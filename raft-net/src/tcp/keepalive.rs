//! Finds out that a stream leads nowhere.
//!
//! When a host vanishes, writes to it go on succeeding until a buffer is full, and heartbeats take
//! hours to fill one. On a socket of our own, the kernel is told to give up sooner. The
//! application's stream has no such option. So from framing version 2, the side that accepts writes
//! a byte each second, and the side that dials gives up when those stop.

use std::convert::Infallible;
use std::future::pending;
use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::socket::STALL_TIMEOUT;

/// The first framing version that has keepalives.
pub(super) const VERSION: u16 = 2;

const KEEPALIVE: u8 = 0;
const INTERVAL: Duration = Duration::from_secs(1);

/// It does not end if a write fails, since the peer's last packets may still be there to read.
pub(super) async fn send(mut writer: impl AsyncWrite + Unpin) -> Infallible {
    loop {
        sleep(INTERVAL).await;
        if writer.write_u8(KEEPALIVE).await.is_err() || writer.flush().await.is_err() {
            return pending().await;
        }
    }
}

/// Reads what the side that accepts sends after its reply, which is nothing unless keepalives are
/// `expected`. Returns why the connection is of no more use.
pub(super) async fn watch(reader: &mut (impl AsyncRead + Unpin), expected: bool) -> io::Error {
    let unexpected = loop {
        if !expected {
            break reader.read_u8().await;
        }
        match timeout(STALL_TIMEOUT, reader.read_u8()).await {
            Ok(Ok(KEEPALIVE)) => {}
            Ok(read) => break read,
            Err(_) => {
                let problem = format!("its stream has been silent for {STALL_TIMEOUT:?}");
                return io::Error::new(ErrorKind::TimedOut, problem);
            }
        }
    };
    match unexpected {
        Ok(_) => io::Error::new(ErrorKind::InvalidData, "the peer wrote after its handshake"),
        Err(error) => error,
    }
}

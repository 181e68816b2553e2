//! A client's stream, metered.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::budget::{Budget, Claim};
use super::client::Client;

pub(super) const MAX_HEAD_BYTES: usize = 128 << 10;
/// hyper doubles a connection's buffer, for good, whenever a read fills it. This never fills 16 KiB.
const MAX_READ_BYTES: u64 = 16_000;

/// Tells `client` what moves, and charges a large head to `memory`.
pub(super) struct Socket<S> {
    stream: S,
    client: Arc<Client>,
    memory: Arc<Budget>,
    large_head: Option<Claim>,
}

impl<S> Socket<S> {
    pub(super) fn new(stream: S, client: Arc<Client>, memory: Arc<Budget>) -> Socket<S> {
        Socket { stream, client, memory, large_head: None }
    }

    pub(super) fn into_inner(self) -> S {
        self.stream
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.large_head.is_none() && self.client.sent_large_head() {
            // A buffer that grows by doubling can end up twice the size of what it holds.
            let claim = self.memory.try_claim(&self.client, 2 * MAX_HEAD_BYTES);
            self.large_head = Some(claim.ok_or(io::ErrorKind::OutOfMemory)?);
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut (&mut self.stream).take(MAX_READ_BYTES)).poll_read(cx, buffer))?;
        self.client.on_read(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let stream = Pin::new(&mut self.stream);
        let count = ready!(match parts {
            // A plain write is the cheaper system call.
            [only] => stream.poll_write(cx, only),
            _ => stream.poll_write_vectored(cx, parts),
        })?;
        self.client.on_written(count);
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

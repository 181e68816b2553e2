//! The way out for a network over the application's streams: its dial function.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io, iter};

use raft_proto::Address;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use super::security::Stream;

/// It may have to look up a name, connect, and do a handshake or two of its own.
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// How far an error's chain of causes is followed.
const MAX_CAUSES: usize = 16;

type BoxError = Box<dyn Error + Send + Sync>;
type Dialling = Pin<Box<dyn Future<Output = Result<Stream, BoxError>> + Send>>;

#[derive(Clone)]
pub(super) struct Dialler(Arc<dyn Fn(Address) -> Dialling + Send + Sync>);

impl Dialler {
    pub(super) fn new<F, S, E>(dial: impl Fn(Address) -> F + Send + Sync + 'static) -> Dialler
    where
        F: Future<Output = Result<S, E>> + Send + 'static,
        S: AsyncRead + AsyncWrite + Send + 'static,
        E: Into<BoxError>,
    {
        Dialler(Arc::new(move |address| {
            let dialling = dial(address);
            Box::pin(async { Ok(Box::pin(dialling.await.map_err(Into::into)?) as Stream) })
        }))
    }

    /// The error's kind is `ConnectionRefused`, `TimedOut`, or else `Other`.
    pub(super) async fn dial(&self, address: &Address) -> io::Result<Stream> {
        let Ok(dialled) = timeout(DIAL_TIMEOUT, self.0(address.clone())).await else {
            let problem = format!("the dial function did not finish in {DIAL_TIMEOUT:?}");
            return Err(io::Error::new(io::ErrorKind::TimedOut, problem));
        };
        dialled.map_err(|error| flatten(&*error))
    }
}

/// An HTTP client wraps the socket's error in its own, whose text often leaves the cause out.
fn flatten(error: &(dyn Error + 'static)) -> io::Error {
    let (mut kind, mut text) = (io::ErrorKind::Other, String::from("the dial function failed"));
    for cause in iter::successors(Some(error), |error| cause_of(*error)).take(MAX_CAUSES) {
        if let Some(known @ (io::ErrorKind::ConnectionRefused | io::ErrorKind::TimedOut)) =
            cause.downcast_ref().map(io::Error::kind)
        {
            kind = known;
        }
        let words = cause.to_string();
        if !text.ends_with(&words) {
            text = format!("{text}: {words}");
        }
    }
    io::Error::new(kind, text)
}

/// The `source` of an `io::Error` skips the error that it wraps.
fn cause_of<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    match error.downcast_ref::<io::Error>() {
        Some(error) => Some(error.get_ref()?),
        None => error.source(),
    }
}

impl fmt::Debug for Dialler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dialler").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, thiserror::Error)]
    #[error("client error")]
    struct ClientError(#[source] io::Error);

    #[test]
    fn a_wrapped_error_keeps_its_kind_and_says_each_cause_once() {
        let refused = || io::Error::new(io::ErrorKind::ConnectionRefused, "no one listens");
        let error = flatten(&io::Error::other(ClientError(io::Error::other(refused()))));
        assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
        assert_eq!(error.to_string(), "the dial function failed: client error: no one listens");
        assert_eq!(flatten(&*BoxError::from("status 404")).kind(), io::ErrorKind::Other);
    }
}

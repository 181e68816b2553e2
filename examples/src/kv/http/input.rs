//! Reads and checks the parts of a request.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::header::EXPECT;
use hyper::http::request::Parts;
use percent_encoding::percent_decode_str;
use raft_actor::SessionId;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::answer::Failure;

/// The node's own limit for a command, which also counts the key.
pub(in crate::kv) const MAX_BODY_BYTES: usize = 4 << 20;
/// Of all bodies together, except those of at most `SMALL_BODY_BYTES`.
pub(super) const MAX_BYTES_IN_MEMORY: usize = 256 << 20;
const SMALL_BODY_BYTES: usize = 16 << 10;
const MAX_DISCARDED_BYTES: usize = 64 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// Reads the whole body. Keep the permit for as long as the request holds it.
pub(super) async fn body<'a>(
    head: &Parts,
    mut body: Incoming,
    room: &'a Semaphore,
) -> Result<(Bytes, Option<SemaphorePermit<'a>>), Failure> {
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 && head.headers.contains_key(EXPECT) {
        return Err(too_large());
    }
    let read = async {
        let outcome = collect(&mut body, room).await;
        if outcome.is_err() {
            discard(&mut body).await;
        }
        outcome
    };
    let late = |_| Failure::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time");
    timeout(BODY_TIMEOUT, read).await.map_err(late)?
}

async fn collect<'a>(
    body: &mut Incoming,
    room: &'a Semaphore,
) -> Result<(Bytes, Option<SemaphorePermit<'a>>), Failure> {
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(too_large());
    }
    let (mut whole, mut held) = (Vec::new(), None::<SemaphorePermit<'a>>);
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| Failure::malformed(format!("bad body: {error}")))?;
        let Ok(piece) = frame.into_data() else { continue };
        let size = whole.len() + piece.len();
        if size > MAX_BODY_BYTES {
            return Err(too_large());
        }
        if size > SMALL_BODY_BYTES {
            let more = room.try_acquire_many(piece.len() as u32).map_err(|_| {
                Failure::not_applied("not applied: too many large requests; try again later")
            })?;
            match &mut held {
                Some(held) => held.merge(more),
                None => held = Some(more),
            }
        }
        if whole.is_empty() && body.is_end_stream() {
            return Ok((piece, held));
        }
        whole.extend_from_slice(&piece);
    }
    Ok((whole.into(), held))
}

/// Closing on a client that is still sending would reset the connection before it reads why.
async fn discard(body: &mut Incoming) {
    let mut left = MAX_DISCARDED_BYTES.saturating_sub(body.size_hint().lower() as usize);
    while left > 0
        && let Some(Ok(frame)) = body.frame().await
    {
        left = left.saturating_sub(frame.data_ref().map_or(0, Bytes::len));
    }
}

fn too_large() -> Failure {
    let cause = format!("not applied: the body is over the limit of {MAX_BODY_BYTES} bytes");
    Failure::new(StatusCode::PAYLOAD_TOO_LARGE, cause)
}

pub(super) fn key(text: &str) -> Result<Bytes, Failure> {
    if text.is_empty() {
        return Err(Failure::malformed("the key is empty; write /kv/KEY"));
    }
    decode(text)
}

fn decode(text: &str) -> Result<Bytes, Failure> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(is_escape) {
        return Err(Failure::malformed("% needs two hex digits after it; write %25 for % itself"));
    }
    Ok(Vec::from(std::borrow::Cow::from(percent_decode_str(text))).into())
}

/// The values of the query parameters that a route takes. Any other is refused, so that a
/// misspelt `prev` does not turn into an unconditional write.
pub(super) fn query<const N: usize>(
    head: &Parts,
    names: [&str; N],
) -> Result<[Option<Bytes>; N], Failure> {
    let mut values = [const { None }; N];
    for pair in head.uri.query().unwrap_or("").split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let Some(place) = names.iter().position(|known| *known == name) else {
            return Err(Failure::malformed(format!("this request takes no parameter {name:?}")));
        };
        if values[place].replace(decode(&value.replace('+', " "))?).is_some() {
            return Err(Failure::malformed(format!("the parameter {name} is given twice")));
        }
    }
    Ok(values)
}

pub(super) fn number(what: &str, text: &[u8]) -> Result<u64, Failure> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.ok_or_else(|| Failure::malformed(format!("{what} must be a whole number below 2^64")))
}

/// The session and sequence number of a write, if it has them.
pub(super) fn session(head: &Parts) -> Result<Option<(SessionId, u64)>, Failure> {
    match (head.headers.get("raft-session"), head.headers.get("raft-sequence")) {
        (None, None) => Ok(None),
        (Some(session), Some(sequence)) => Ok(Some((
            number("Raft-Session", session.as_bytes())?.into(),
            number("Raft-Sequence", sequence.as_bytes())?,
        ))),
        _ => Err(Failure::malformed("send both Raft-Session and Raft-Sequence, or neither")),
    }
}

//! Reads and checks the parts of a request.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::http::request::Parts;
use percent_encoding::percent_decode_str;
use raft_actor::SessionId;
use tokio::time::timeout;

use super::answer::Failure;
use super::budget::{Budget, Claim};
use super::client::Client;
use crate::kv::store::MAX_VALUE_BYTES;

/// A body or a value up to this size needs no room in the budget, so it is never refused for that.
pub(super) const SMALL_BODY_BYTES: usize = 16 << 10;
/// Bodies over the first size leave the second free, so that a crowd of slow uploads of the largest
/// values does not turn ordinary ones away.
const LARGE_BODY_BYTES: usize = 1 << 20;
const SPARE_BYTES: usize = 32 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// Reads the whole body. Keep the claims for as long as the request holds it.
pub(super) async fn body(
    body: Incoming,
    client: &Arc<Client>,
    memory: &Arc<Budget>,
) -> Result<(Bytes, Vec<Claim>), Failure> {
    let late = |_| Failure::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time");
    timeout(BODY_TIMEOUT, collect(body, client, memory)).await.map_err(late)?
}

async fn collect(
    mut body: Incoming,
    client: &Arc<Client>,
    memory: &Arc<Budget>,
) -> Result<(Bytes, Vec<Claim>), Failure> {
    let declared = body.size_hint().exact();
    let most = match declared {
        Some(length) if length > MAX_VALUE_BYTES as u64 => return Err(too_large()),
        Some(length) => length as usize,
        None => MAX_VALUE_BYTES,
    };
    let (mut whole, mut claims, mut claimed) = (Vec::new(), Vec::new(), 0);
    while let Some(frame) = body.frame().await {
        client.on_parsed();
        let frame = frame.map_err(|error| Failure::malformed(format!("bad body: {error}")))?;
        let Ok(piece) = frame.into_data() else { continue };
        let size = whole.len() + piece.len();
        if size > most {
            return Err(too_large());
        }
        // Room is claimed as the bytes arrive, so that a mere promise of them takes none.
        if size > claimed.max(SMALL_BODY_BYTES) {
            let capacity = size.next_power_of_two().min(most);
            let is_large = declared.map_or(size, |_| most) > LARGE_BODY_BYTES;
            let spare = if is_large { SPARE_BYTES } else { 0 };
            let claim = memory.try_claim_leaving(client, capacity - claimed, spare);
            claims.push(claim.ok_or_else(no_room)?);
            whole.reserve_exact(capacity - whole.len());
            claimed = capacity;
        }
        if whole.is_empty() && body.is_end_stream() {
            return Ok((piece, claims));
        }
        whole.extend_from_slice(&piece);
    }
    Ok((whole.into(), claims))
}

pub(super) fn no_room() -> Failure {
    Failure::not_applied("not applied: too many large requests; try again later")
}

fn too_large() -> Failure {
    let cause = format!("not applied: the body is over the limit of {MAX_VALUE_BYTES} bytes");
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

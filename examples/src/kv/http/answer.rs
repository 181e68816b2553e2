//! Builds responses, and gives each of the node's errors its status code.

use std::io;

use bytes::Bytes;
use futures::stream::BoxStream;
use http_body_util::{Either, Full, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{ALLOW, CONNECTION, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use raft_actor::{Cause, Error};
use serde::Serialize;

use crate::kv::console::one_line;

type Stream = StreamBody<BoxStream<'static, io::Result<Frame<Bytes>>>>;
pub(super) type Response = hyper::Response<Either<Full<Bytes>, Stream>>;
pub(super) type Answer = Result<Response, Failure>;

pub(super) const TEXT: &str = "text/plain; charset=utf-8";
pub(super) const BINARY: &str = "application/octet-stream";

pub(super) fn no_content() -> Response {
    let mut response = Response::new(Either::Left(Full::default()));
    *response.status_mut() = StatusCode::NO_CONTENT;
    response
}

pub(super) fn content(kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Either::Left(Full::new(body.into())));
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    // Otherwise a browser might run a stored value as a page.
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

pub(super) fn json(value: &impl Serialize) -> Response {
    let text = serde_json::to_string(value).expect("the value is plain data");
    content("application/json", text + "\n")
}

/// Makes this the connection's last answer.
pub(super) fn close_after(response: &mut Response) {
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
}

/// A status code and a cause.
pub(super) struct Failure {
    status: StatusCode,
    cause: String,
    allow: Option<&'static str>,
}

impl Failure {
    pub(super) fn new(status: StatusCode, cause: impl ToString) -> Failure {
        Failure { status, cause: cause.to_string(), allow: None }
    }

    pub(super) fn malformed(cause: impl ToString) -> Failure {
        Failure::new(StatusCode::BAD_REQUEST, cause)
    }

    pub(super) fn not_applied(cause: impl ToString) -> Failure {
        Failure::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }

    pub(super) fn wrong_method(allow: &'static str) -> Failure {
        let cause = format!("this route takes {allow}");
        Failure { status: StatusCode::METHOD_NOT_ALLOWED, cause, allow: Some(allow) }
    }

    pub(super) fn into_response(self) -> Response {
        let mut response = content(TEXT, one_line(&self.cause) + "\n");
        *response.status_mut() = self.status;
        if let Some(allow) = self.allow {
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allow));
        }
        response
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        let status = match (&error, error.cause()) {
            // Repeating these cannot help, so they get no code that invites a retry.
            (_, Cause::TooLarge { .. }) => StatusCode::PAYLOAD_TOO_LARGE,
            (_, Cause::Refused(_) | Cause::UnknownSession | Cause::AnswerForgotten) => {
                StatusCode::BAD_REQUEST
            }
            (Error::NotApplied(_), _) => StatusCode::SERVICE_UNAVAILABLE,
            (Error::OutcomeUnknown(_), _) => StatusCode::GATEWAY_TIMEOUT,
        };
        Failure::new(status, error)
    }
}

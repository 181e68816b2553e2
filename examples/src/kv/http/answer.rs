//! Builds responses, and gives each of the node's errors its status code.

use std::io;

use bytes::Bytes;
use futures::stream::BoxStream;
use http_body_util::{Either, Full, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{
    ALLOW, CONNECTION, CONTENT_TYPE, HeaderName, HeaderValue, LOCATION, X_CONTENT_TYPE_OPTIONS,
};
use hyper::http::request::Parts;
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
    header: Option<Box<(HeaderName, HeaderValue)>>,
}

impl Failure {
    pub(super) fn new(status: StatusCode, cause: impl ToString) -> Failure {
        Failure { status, cause: cause.to_string(), header: None }
    }

    pub(super) fn malformed(cause: impl ToString) -> Failure {
        Failure::new(StatusCode::BAD_REQUEST, cause)
    }

    pub(super) fn not_applied(cause: impl ToString) -> Failure {
        Failure::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }

    pub(super) fn wrong_method(allow: &'static str) -> Failure {
        let cause = format!("this route takes {allow}");
        let header = Some(Box::new((ALLOW, HeaderValue::from_static(allow))));
        Failure { status: StatusCode::METHOD_NOT_ALLOWED, cause, header }
    }

    /// Has the client repeat its request, with the same method and body, on the host at `origin`.
    pub(super) fn redirect(origin: &str, head: &Parts) -> Failure {
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let Ok(location) = HeaderValue::try_from(format!("{origin}{target}")) else {
            return Failure::not_applied(format!("not applied: {origin} is no URL to redirect to"));
        };
        let cause = format!("this host does not hold the key's shard; ask {origin}");
        let header = Some(Box::new((LOCATION, location)));
        Failure { status: StatusCode::TEMPORARY_REDIRECT, cause, header }
    }

    pub(super) fn into_response(self) -> Response {
        let mut response = content(TEXT, one_line(&self.cause) + "\n");
        *response.status_mut() = self.status;
        response.headers_mut().extend(self.header.map(|header| *header));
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

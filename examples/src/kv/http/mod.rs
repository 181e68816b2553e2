//! The HTTP interface: `server` takes connections, and this file picks each request's route.

mod answer;
mod cluster;
mod input;
mod keys;
mod server;

use hyper::body::Incoming;
use hyper::{Method, Request, StatusCode};
use metrics_exporter_prometheus::PrometheusHandle;
use raft_actor::Node;
use tokio::sync::Semaphore;

use self::answer::{Answer, Failure, Response};
pub(super) use self::input::MAX_BODY_BYTES;
pub(super) use self::server::Server;
use super::store::Store;

/// What the routes share.
struct App {
    node: Node<Store>,
    metrics: PrometheusHandle,
    /// A permit for each byte of the large request bodies in memory.
    body_bytes: Semaphore,
}

async fn respond(app: &App, request: Request<Incoming>) -> Response {
    route(app, request).await.unwrap_or_else(Failure::into_response)
}

async fn route(app: &App, request: Request<Incoming>) -> Answer {
    let (head, body) = request.into_parts();
    let (body, _room) = input::body(&head, body, &app.body_bytes).await?;
    let (node, path) = (&app.node, head.uri.path());
    let method = if head.method == Method::HEAD { "GET" } else { head.method.as_str() };

    if let Some(key) = path.strip_prefix("/kv/") {
        return match (method, key.strip_suffix("/incr")) {
            ("GET", _) => keys::get(node, &head, key).await,
            ("PUT", _) => keys::put(node, &head, key, body).await,
            ("DELETE", _) => keys::delete(node, &head, key).await,
            ("POST", Some(key)) => keys::increment(node, &head, key).await,
            _ => Err(Failure::wrong_method("GET, PUT, DELETE")),
        };
    }
    // Boxed, so that the rare routes do not add to the size of every request's future.
    Box::pin(async {
        if let Some(id) = path.strip_prefix("/members/") {
            return match method {
                "PUT" => cluster::add_member(node, &head, id, &body).await,
                "DELETE" => cluster::remove_member(node, &head, id).await,
                _ => Err(Failure::wrong_method("PUT, DELETE")),
            };
        }
        if method == "POST" {
            input::query(&head, [])?;
        }
        match (method, path, path.strip_prefix("/leader/")) {
            ("GET", "/", _) => Ok(cluster::page()),
            ("GET", "/status", _) => Ok(answer::json(&node.status())),
            ("GET", "/metrics", _) => Ok(cluster::metrics(&app.metrics)),
            ("POST", "/sessions", _) => keys::open_session(node).await,
            ("POST", "/backup", _) => cluster::backup(node, &head).await,
            ("POST", "/digests", _) => cluster::digests(node).await,
            ("POST", _, Some(id)) => cluster::transfer(node, id).await,
            (_, "/" | "/status" | "/metrics", _) => Err(Failure::wrong_method("GET")),
            (_, "/sessions" | "/backup" | "/digests", _) | (_, _, Some(_)) => {
                Err(Failure::wrong_method("POST"))
            }
            _ => Err(Failure::new(StatusCode::NOT_FOUND, "no such route; keys are under /kv/")),
        }
    })
    .await
}

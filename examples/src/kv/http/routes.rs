//! Reads a request's body, and picks its handler.

use std::sync::Arc;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode};

use super::answer::{self, Answer, Failure, Response};
use super::app::App;
use super::client::Client;
use super::{cluster, input, keys, shards};
use crate::kv::service::Service;

pub(super) async fn respond(
    app: &App,
    client: &Arc<Client>,
    request: Request<Incoming>,
) -> Response {
    let (head, body) = request.into_parts();
    client.on_parsed();
    client.begin_wait();
    let response = match input::body(body, client, &app.memory).await {
        Ok((body, _room)) => {
            client.end_wait();
            route(app, client, head, body).await.unwrap_or_else(Failure::into_response)
        }
        Err(failure) => {
            // The rest of the body stands in the way of any further request.
            let mut response = failure.into_response();
            answer::close_after(&mut response);
            response
        }
    };
    client.begin_wait();
    response
}

async fn route(app: &App, client: &Arc<Client>, head: Parts, body: Bytes) -> Answer {
    let (service, path) = (&app.service, head.uri.path());
    let method = if head.method == Method::HEAD { "GET" } else { head.method.as_str() };

    if let Some(key) = path.strip_prefix("/kv/") {
        return match (method, key.strip_suffix("/incr")) {
            ("GET", _) => keys::get(app, client, &head, key).await,
            ("PUT", _) => keys::put(service, &head, key, body).await,
            ("DELETE", _) => keys::delete(service, &head, key).await,
            ("POST", Some(key)) => keys::increment(service, &head, key).await,
            _ => Err(Failure::wrong_method("GET, PUT, DELETE")),
        };
    }
    // Boxed, so that the rare routes do not add to the size of every request's future.
    Box::pin(async {
        if let Some(id) = path.strip_prefix("/members/") {
            return match method {
                "PUT" => cluster::add_member(service, &head, id, &body).await,
                "DELETE" => cluster::remove_member(service, &head, id).await,
                _ => Err(Failure::wrong_method("PUT, DELETE")),
            };
        }
        if let (Service::Host(shards), Some(key)) = (service, path.strip_prefix("/where/")) {
            return match method {
                "GET" => shards::locate(shards, &head, key).await,
                _ => Err(Failure::wrong_method("GET")),
            };
        }
        if method == "POST" && path != "/sessions" {
            input::query(&head, [])?;
        }
        match (method, path, path.strip_prefix("/leader/")) {
            ("GET", "/", _) => Ok(cluster::page(service)),
            ("GET", "/status", _) => Ok(cluster::status(service)),
            ("GET", "/ready", _) => cluster::verdict(service.check_ready().await, "ready\n"),
            ("GET", "/can-stop", _) => {
                cluster::verdict(service.check_can_stop().await, "can stop\n")
            }
            ("GET", "/metrics", _) => Ok(cluster::metrics(&app.metrics)),
            ("POST", "/sessions", _) => keys::open_session(service, &head).await,
            ("POST", "/backup", _) => cluster::backup(app, client, &head).await,
            ("POST", "/digests", _) => cluster::digests(service).await,
            ("POST", "/leave", _) => cluster::leave(service).await,
            ("POST", _, Some(id)) => cluster::transfer(service, id).await,
            ("PUT", "/priority", _) => cluster::set_priority(service, &head, &body).await,
            (_, "/priority", _) => Err(Failure::wrong_method("PUT")),
            (_, "/" | "/status" | "/ready" | "/can-stop" | "/metrics", _) => {
                Err(Failure::wrong_method("GET"))
            }
            (_, "/sessions" | "/backup" | "/digests" | "/leave", _) | (_, _, Some(_)) => {
                Err(Failure::wrong_method("POST"))
            }
            _ => Err(Failure::new(StatusCode::NOT_FOUND, "no such route; keys are under /kv/")),
        }
    })
    .await
}

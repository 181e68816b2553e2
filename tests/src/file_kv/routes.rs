//! The part of `raft-kv`'s HTTP interface that the runbooks and their tests use.

use std::convert::Infallible;
use std::{fs, io};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use raft_actor::{BoxError, Consistency, Error, Node, Tls};
use serde_json::json;
use tokio::net::TcpListener;

use crate::table::Table;

/// Returns only if the listener fails.
pub(crate) async fn serve(listener: TcpListener, tls: Tls, node: Node<Table>) -> io::Error {
    loop {
        let (tcp, tls, node) = match listener.accept().await {
            Ok((tcp, _)) => (tcp, tls.clone(), node.clone()),
            Err(error) => return error,
        };
        tokio::spawn(async move {
            let Ok(stream) = tls.accept(tcp).await else { return };
            let service = service_fn(|request| respond(&node, request));
            let _ = http1::Builder::new().serve_connection(TokioIo::new(stream), service).await;
        });
    }
}

async fn respond(
    node: &Node<Table>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (code, body) = route(node, request).await.unwrap_or_else(|error| {
        let code = match error.downcast_ref() {
            Some(Error::NotApplied(_)) => 503,
            Some(Error::OutcomeUnknown(_)) => 504,
            None => 400,
        };
        (code, format!("{error}\n").into())
    });
    Ok(Response::builder().status(code).body(body.into()).expect("the code is valid"))
}

async fn route(node: &Node<Table>, request: Request<Incoming>) -> Result<(u16, Vec<u8>), BoxError> {
    let (head, body) = request.into_parts();
    let body = String::from_utf8(body.collect().await?.to_bytes().into())?;
    let path: Vec<_> = head.uri.path().split('/').skip(1).collect();
    let (done, yes) = (|()| (204, Vec::new()), |()| (200, Vec::new()));
    Ok(match (head.method.as_str(), &path[..]) {
        ("PUT", ["kv", key]) => done(node.propose((key.to_string(), body)).await?),
        ("GET", ["kv", key]) => {
            let consistency = match head.uri.query() {
                Some("read=stale") => Consistency::Stale,
                _ => Consistency::Linearizable,
            };
            let value = node.read_with(consistency, |table| table.get(key)).await?;
            value.map_or((404, Vec::new()), |value| (200, value.into()))
        }
        ("GET", ["status"]) => (200, serde_json::to_vec(&node.status())?),
        ("GET", ["ready"]) => yes(node.check_ready().await?),
        ("GET", ["can-stop"]) => yes(node.check_can_stop().await?),
        ("PUT", ["members", id]) => done(node.add_voter(id.parse::<u64>()?, body).await?),
        ("POST", ["leader", id]) => done(node.transfer_leadership(id.parse::<u64>()?).await?),
        ("POST", ["digests"]) => {
            let found = node.compare_digests().await?;
            let answer = json!({ "digests": found.digests, "diverged": found.diverged });
            (200, answer.to_string().into())
        }
        ("POST", ["backup"]) => {
            let dir = tempfile::tempdir()?;
            node.backup(dir.path().join("backup")).await?;
            (200, fs::read(dir.path().join("backup"))?)
        }
        _ => return Err("no such route".into()),
    })
}

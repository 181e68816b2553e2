//! Accepts connections, bounds how many there are, and winds them down.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use raft_actor::net::Tls;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::app::App;
use super::budget::{Budget, Claim};
use super::client::Client;
use super::connection::Connection;
use crate::kv::metrics::Metrics;
use crate::kv::open_files;
use crate::kv::service::Service;

/// With every place taken, a connection that has been idle for this long makes room.
const PATIENCE: Duration = Duration::from_millis(500);
/// Out of file descriptors, `accept` fails at once until some are freed.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(in crate::kv) struct Server {
    app: Arc<App>,
    tls: Option<Tls>,
    places: Arc<Budget>,
    connections: JoinSet<()>,
    stopping: CancellationToken,
}

impl Server {
    pub(in crate::kv) fn new(service: Service, metrics: Metrics, tls: Option<Tls>) -> Server {
        Server {
            app: Arc::new(App::new(service, metrics)),
            tls,
            places: Budget::new(open_files::for_clients(), PATIENCE),
            connections: JoinSet::new(),
            stopping: CancellationToken::new(),
        }
    }

    /// Runs until it is dropped, which closes the port and leaves the connections open.
    pub(in crate::kv) async fn accept(&mut self, listener: TcpListener) {
        let mut failing = false;
        loop {
            let accepted = tokio::select! {
                biased;
                Some(_) = self.connections.join_next() => continue,
                accepted = listener.accept() => accepted,
            };
            let failed_before = std::mem::replace(&mut failing, accepted.is_err());
            match accepted {
                Ok((tcp, _)) => self.admit(tcp).await,
                Err(error) => {
                    if !failed_before {
                        tracing::warn!("cannot accept a client: {error}");
                    }
                    // If the limit on open files has been lowered, this closes the excess.
                    self.places.resize(open_files::for_clients());
                    drop(self.places.try_claim(&Arc::new(Client::new()), 1));
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    async fn admit(&mut self, tcp: TcpStream) {
        let (client, most) = (Arc::new(Client::new()), open_files::for_clients());
        self.places.resize(most);
        let place = self.find_place(&client).await;
        // A dismissed connection has its file until its task has ended.
        while self.connections.len() >= most {
            self.connections.join_next().await;
        }
        client.begin_wait();
        let stopping = self.stopping.child_token();
        let (connection, tls) =
            (Connection { app: self.app.clone(), client, stopping }, self.tls.clone());
        self.connections.spawn(async move {
            connection.run(tcp, tls).await;
            drop(place);
        });
    }

    async fn find_place(&self, client: &Arc<Client>) -> Claim {
        if let Some(place) = self.places.try_claim(client, 1) {
            return place;
        }
        self.app.crowded.store(true, Ordering::Relaxed);
        let place = self.places.claim(client, 1).await;
        self.app.crowded.store(false, Ordering::Relaxed);
        place
    }

    /// Closes each connection once it has answered the request that it is working on.
    pub(in crate::kv) async fn drain(mut self) {
        self.stopping.cancel();
        while self.connections.join_next().await.is_some() {}
    }
}

//! The HTTP interface: `server` takes connections, `connection` serves one, and `routes` picks each
//! request's handler in `keys`, `cluster` or `shards`. Whatever clients compete for is a `budget`.

mod answer;
mod app;
mod budget;
mod client;
mod cluster;
mod connection;
mod input;
mod keys;
mod routes;
mod server;
mod shards;
mod socket;

pub(super) use self::server::Server;

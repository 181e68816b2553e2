//! A stand-in for `raft-kv` whose state machine keeps a file outside the data directory. It has the
//! flags and routes that the runbooks use, so that they can be followed on it word for word.

mod holding;
mod routes;
mod table;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use raft_actor::storage::Wal;
use raft_actor::{BoxError, Node, StopReason, TcpNetwork, Tls, parse_peers};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use self::holding::Holding;
use self::table::Table;

#[derive(Parser)]
struct Flags {
    #[arg(value_parser = ["serve"])]
    verb: String,
    #[arg(long)]
    id: u64,
    #[arg(long)]
    data: PathBuf,
    #[arg(long)]
    listen: String,
    #[arg(long)]
    http: String,
    #[arg(long)]
    advertise: String,
    #[arg(long)]
    peers: Option<String>,
    #[arg(long)]
    never_found: bool,
    #[arg(long, default_value_t = 1000)]
    election_timeout_ms: u64,
    #[arg(long)]
    tls_cert: PathBuf,
    #[arg(long)]
    tls_key: PathBuf,
    #[arg(long)]
    tls_ca: PathBuf,
    #[arg(long)]
    stop_with_stdin: bool,
    /// The directory for the state machine's file.
    #[arg(long)]
    state: PathBuf,
    /// While this file exists, no entry is written to the log.
    #[arg(long)]
    hold_writes_while: PathBuf,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_ansi(false).with_writer(std::io::stderr).init();
    match serve(Flags::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("file-kv: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn serve(flags: Flags) -> Result<(), BoxError> {
    let mut terminate = signal(SignalKind::terminate())?;
    if flags.stop_with_stdin {
        std::thread::spawn(|| {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            std::process::exit(0);
        });
    }
    let tls = Tls::from_files(flags.tls_cert, flags.tls_key, flags.tls_ca)?;
    let clients = TcpListener::bind(flags.http).await?;
    let node = Node::builder(flags.id)
        .log_store(Holding::new(Wal::new(flags.data), flags.hold_writes_while))
        .network(TcpNetwork::new(flags.listen).advertise(flags.advertise).tls(tls.clone()))
        .founders(flags.peers.as_deref().map(parse_peers).transpose()?.unwrap_or_default())
        .configure(|config| {
            config.never_found = flags.never_found;
            config.raft.election_timeout = Duration::from_millis(flags.election_timeout_ms);
            // A test holds writes for as long as it needs to, and no node is to react.
            config.raft.disk_stall_timeout = Duration::from_secs(600);
        })
        .spawn(Table::open(flags.state)?)
        .await?;
    tokio::select! {
        error = routes::serve(clients, tls, node.clone()) => return Err(error.into()),
        _ = terminate.recv() => {}
        _ = node.stopped() => {}
    }
    match node.shutdown().await {
        Ok(()) | Err(StopReason::Removed) => Ok(()),
        Err(reason) => Err(reason.into()),
    }
}

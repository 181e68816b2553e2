//! The command line.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{Parser, value_parser};
use raft_actor::net::{NetError, Network};
use raft_actor::proto::Membership;
use raft_actor::{Address, Config, NodeId, TcpNetwork, parse_peers};

use super::shards::Layout;

/// Under its own name, clap would take a `Vec` for a flag that is repeated.
type Peers = Vec<(NodeId, Address)>;

/// A replicated key-value store with an HTTP interface.
#[derive(Parser)]
#[command(name = "raft-kv", version)]
pub(super) enum Args {
    /// Start three nodes, kill the leader, and check that nothing is lost
    Demo {
        /// Keep the cluster running until Ctrl-C, and print commands to try
        #[arg(long)]
        keep: bool,
    },
    /// Run one node
    Serve(Box<Flags>),
}

#[derive(clap::Args)]
pub(super) struct Flags {
    /// This node's id
    #[arg(long, value_name = "N")]
    pub(super) id: u64,
    /// The directory for its log and snapshots
    #[arg(long, value_name = "DIR")]
    pub(super) data: PathBuf,
    /// Where to listen for peers
    #[arg(long, value_name = "HOST:PORT", value_parser = to_listen_on)]
    pub(super) listen: String,
    /// Where to listen for clients
    #[arg(long, value_name = "HOST:PORT", value_parser = to_listen_on)]
    pub(super) http: String,
    /// The founders. Without them, an empty node waits to be added
    #[arg(long, value_name = "1=HOST:PORT,2=...", value_parser = parse_peers)]
    pub(super) peers: Option<Peers>,
    /// Ask --peers to be made a voter, if not a member, and take in others that ask. Set it on every node
    #[arg(long)]
    join: bool,
    /// Never found a cluster, even with --peers. An empty node waits for its cluster to take it back
    #[arg(long)]
    never_found: bool,
    /// Members that are now at these addresses, whatever the membership says
    #[arg(long, value_name = "1=HOST:PORT,2=...", value_parser = parse_peers)]
    pub(super) moved: Option<Peers>,
    /// Where peers reach this node, if not at --listen
    #[arg(long, value_name = "HOST:PORT", value_parser = to_dial)]
    pub(super) advertise: Option<String>,
    /// Spread the keys over this many Raft groups. Set it on every node; it cannot change later
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=Layout::MAX_SHARDS))]
    pub(super) shards: Option<u64>,
    /// Where other hosts redirect clients to reach this one, if not to --http
    #[arg(long, value_name = "HOST:PORT", value_parser = to_dial, requires = "shards")]
    pub(super) advertise_http: Option<String>,

    /// The live voter with the highest priority comes to lead
    #[arg(long, value_name = "N", default_value_t = 0)]
    priority: u32,
    /// Vote and keep the log, but hold no keys. To change this, empty the node's directory
    #[arg(long)]
    witness: bool,
    /// With a witness, refuse writes once a full voter lacks this much log. Set it on every node [default: 1 GiB, or 64 MiB for a shard]
    #[arg(long, value_name = "BYTES", value_parser = value_parser!(u64).range(1..))]
    max_witness_bytes: Option<u64>,
    /// Replace a leader that a quorum has not heard for this long. Set it on every node
    #[arg(long, value_name = "MS")]
    suspect_after_ms: Option<u64>,

    /// Take a snapshot after this many writes to a group, as well as after 16 MiB of log
    #[arg(long, value_name = "WRITES", value_parser = value_parser!(u64).range(1..))]
    snapshot_every: Option<u64>,
    /// How long a silent leader is waited for. The heartbeat is a tenth of it
    #[arg(long, value_name = "MS", default_value_t = 1000)]
    #[arg(value_parser = value_parser!(u64).range(10..=600_000))]
    election_timeout_ms: u64,
    /// The deadline of a write or a read
    #[arg(long, value_name = "MS", default_value_t = 5000)]
    #[arg(value_parser = value_parser!(u64).range(1..=3_600_000))]
    request_timeout_ms: u64,
    /// Let the leader answer ?read=lease without asking a quorum. Set it on every node
    #[arg(long)]
    lease_reads: bool,
    /// Have the leader compare the replicas' digests this often
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(1..))]
    digest_every_secs: Option<u64>,
    /// Refuse to start on damaged files, and do not take back a node that lost its data
    #[arg(long)]
    no_self_heal: bool,

    /// Allow plain TCP and HTTP beyond loopback
    #[arg(long, conflicts_with_all = ["tls_cert", "tls_key", "tls_ca"])]
    pub(super) insecure: bool,
    /// This node's certificate, for the DNS name `node-ID.raft`
    #[arg(long, value_name = "FILE", requires_all = ["tls_key", "tls_ca"])]
    pub(super) tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires_all = ["tls_cert", "tls_ca"])]
    pub(super) tls_key: Option<PathBuf>,
    /// The authority that signs the certificates of peers and clients
    #[arg(long, value_name = "FILE", requires_all = ["tls_cert", "tls_key"])]
    pub(super) tls_ca: Option<PathBuf>,

    /// Threads for requests and consensus [default: half of the cores, 4 at most]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
    threads: Option<u8>,
    /// Stop when standard input closes, so as not to outlive a parent process
    #[arg(long)]
    pub(super) stop_with_stdin: bool,
}

impl Args {
    /// Prints help and exits if that is asked for. An error is the complaint, without the usage.
    pub(super) fn from_command_line() -> Result<Args, String> {
        let args = Args::try_parse().map_err(|error| {
            let bare = error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand;
            if bare || !error.use_stderr() {
                error.exit();
            }
            let text = error.to_string();
            let complaint = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or("");
            format!("{}; see --help", complaint.split_whitespace().collect::<Vec<_>>().join(" "))
        })?;
        if let Args::Serve(flags) = &args {
            flags.check().map_err(|complaint| format!("{complaint}; see --help"))?;
        }
        Ok(args)
    }
}

/// Checks the form alone. Whether the name resolves and the port is free shows later.
fn to_listen_on(text: &str) -> Result<String, &'static str> {
    let is_host = |host: &str| {
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        let mut labels = host.strip_suffix('.').unwrap_or(host).split('.');
        // A resolver takes short forms too, such as 0 for 0.0.0.0.
        let numeric = host.chars().all(|c| c.is_ascii_digit() || c == '.');
        if numeric && host.matches('.').count() >= 3 {
            return host.parse::<Ipv4Addr>().is_ok();
        }
        host.parse::<Ipv6Addr>().is_ok()
            || labels.all(|label| !label.is_empty() && label.chars().all(in_name))
    };
    let named = |(host, port): (&str, &str)| is_host(host) && port.parse::<u16>().is_ok();
    if text.parse::<SocketAddr>().is_ok() || text.rsplit_once(':').is_some_and(named) {
        return Ok(text.to_owned());
    }
    Err("write HOST:PORT, as in 127.0.0.1:7001")
}

fn to_dial(text: &str) -> Result<String, NetError> {
    TcpNetwork::new(text).insecure().check_address(&text.into()).map(|()| text.to_owned())
}

impl Flags {
    /// Finds the mistakes that no one flag shows.
    fn check(&self) -> Result<(), String> {
        let (id, peers) = (self.id, self.peers.as_deref().unwrap_or_default());
        if !self.join && !peers.is_empty() && peers.iter().all(|(peer, _)| peer.0 != id) {
            return Err(format!(
                "node {id} is not among the founders; to join a running cluster, give every node \
                 --join, or leave --peers out and have a member add this one"
            ));
        }
        if peers.len() > Membership::MAX_MEMBERS {
            return Err(format!("--peers lists over {} nodes", Membership::MAX_MEMBERS));
        }
        let mut config = Config::default();
        self.configure(&mut config);
        config.validate().map_err(|error| error.to_string())
    }

    pub(super) fn configure(&self, config: &mut Config) {
        config.raft.election_timeout = Duration::from_millis(self.election_timeout_ms);
        config.raft.heartbeat_interval = config.raft.election_timeout / 10;
        config.raft.lease_reads = self.lease_reads;
        config.raft.suspect_after = self.suspect_after_ms.map(Duration::from_millis);
        config.priority = self.priority;
        config.witness = self.witness;
        config.max_witness_bytes = self.max_witness_bytes.unwrap_or(config.max_witness_bytes);
        config.request_timeout = self.request_timeout();
        config.snapshot_after_commands = self.snapshot_every;
        config.digest_interval = self.digest_every_secs.map(Duration::from_secs);
        config.never_found = self.never_found;
        config.join = self.join;
        config.self_heal = !self.no_self_heal;
    }

    pub(super) fn request_timeout(&self) -> Duration {
        Duration::from_millis(self.request_timeout_ms)
    }

    /// The log's own thread and the kernel need cores too.
    pub(super) fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        self.threads.map_or((cores / 2).clamp(1, 4), usize::from)
    }
}

//! How soon a silent leader is replaced, and whether that haste deposes leaders that are alive.

pub mod elections;
pub mod failover;

use anyhow::Result;

use crate::options::Side;
use crate::servers::Servers;

/// A server with the settings that it is measured at.
struct Contender {
    /// Its name in JSON.
    key: &'static str,
    label: &'static str,
    side: Side,
    settings: &'static [&'static str],
}

const CONTENDERS: [Contender; 3] = [
    Contender {
        key: "ours",
        label: "raft-kv, suspecting after 100 ms",
        side: Side::Ours,
        settings: &["--suspect-after-ms", "100"],
    },
    Contender { key: "peer", label: "etcd at its defaults", side: Side::Peer, settings: &[] },
    Contender {
        key: "tuned_peer",
        label: "etcd with a 100 ms election timeout",
        side: Side::Peer,
        // The heartbeat keeps its default share of the timeout. Without pre-votes, which are off by
        // default in etcd 3.4, one late follower would be enough to start an election.
        settings: &["--election-timeout", "100", "--heartbeat-interval", "10", "--pre-vote"],
    },
];

impl Contender {
    fn chosen(only: Option<Side>) -> Vec<Contender> {
        CONTENDERS.into_iter().filter(|one| only.is_none_or(|only| only == one.side)).collect()
    }

    fn start(&self) -> Result<Servers> {
        Servers::start_with(self.side, self.settings)
    }
}

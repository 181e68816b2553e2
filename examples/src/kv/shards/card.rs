//! What a host tells the others about itself, as its metadata.

use raft_actor::{NodeId, Status};
use serde::{Deserialize, Serialize};

/// It is stored and sent as JSON, so a later version can add fields.
#[derive(Serialize, Deserialize)]
pub(in crate::kv) struct Card {
    /// The host's `--shards`.
    pub(in crate::kv) shards: u64,
    /// The scheme of its HTTP interface.
    pub(in crate::kv) scheme: String,
    /// The name or IP address for clients. With none, they use the one at which peers reach it.
    pub(in crate::kv) name: Option<String>,
    /// The port for clients.
    pub(in crate::kv) port: u16,
}

impl Card {
    pub(in crate::kv) fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a card is plain data")
    }

    /// The card of host `id`, once the directory has recorded it.
    pub(super) fn of(id: NodeId, directory: &Status) -> Option<Card> {
        serde_json::from_slice(directory.metadata.get(&id)?).ok()
    }

    /// How the URLs of host `id` begin, as in `https://db-2.example:8001`.
    pub(in crate::kv) fn origin_of(id: NodeId, directory: &Status) -> Option<String> {
        let Card { scheme, name, port, .. } = Card::of(id, directory)?;
        let for_peers = directory.members.get(&id)?.as_str().rsplit_once(':')?.0;
        Some(format!("{scheme}://{}:{port}", name.as_deref().unwrap_or(for_peers)))
    }
}

//! Whether a node is a witness, and whether its cluster agrees.
//!
//! The others count on a full member for its state, and send a witness none. So an incarnation keeps
//! its kind for life. The kind is recorded by the change that brings the incarnation in, and a node
//! that finds itself recorded as another kind stops.

use raft_proto::{Change, Membership, NodeId, Replica};
use raft_storage::SnapshotFile;
use serde::{Deserialize, Serialize};

use crate::StopReason;
use crate::attributes::{is_witness_host, set_witness_host};
use crate::error::Flow;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    #[default]
    Full,
    Witness,
    /// A full replica of the directory, on a host whose other replicas are witnesses.
    WitnessHost,
}

impl Kind {
    pub(crate) fn of(membership: &Membership, id: NodeId) -> Kind {
        match (membership.is_witness(id), is_witness_host(membership, id)) {
            (true, _) => Kind::Witness,
            (_, true) => Kind::WitnessHost,
            _ => Kind::Full,
        }
    }

    /// What it takes for `membership` to give node `id` this kind.
    pub(crate) fn record(self, membership: &Membership, id: NodeId) -> Vec<Change> {
        if Kind::of(membership, id) == self {
            return Vec::new();
        }
        vec![
            Change::set_witness(id, self == Kind::Witness),
            set_witness_host(id, self == Kind::WitnessHost),
        ]
    }

    /// Fails if `membership` has `me` as another kind.
    pub(crate) fn check_membership(self, membership: &Membership, me: Replica) -> Flow {
        let is_wrong = membership.contains(me) && Kind::of(membership, me.id) != self;
        if is_wrong { Err(self.mismatch()) } else { Ok(()) }
    }

    /// Fails if this kind needs state, and `file` was made for a witness.
    pub(crate) fn check_snapshot(self, file: &SnapshotFile) -> Flow {
        if self != Kind::Witness && file.is_empty() { Err(self.mismatch()) } else { Ok(()) }
    }

    fn mismatch(self) -> StopReason {
        StopReason::Settings(String::from(match self {
            Kind::Full => {
                "its data is that of a witness, and holds no state; start it with `witness` \
                 (`--witness`), or empty its directory to make it a full replica"
            }
            Kind::Witness | Kind::WitnessHost => {
                "it is recorded as a full replica; start it without `witness` (`--witness`), or \
                 empty its directory to make it a witness"
            }
        }))
    }
}

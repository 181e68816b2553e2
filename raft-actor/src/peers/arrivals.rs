//! What has arrived from the leader besides its messages to this node, for `suspect_after`.

use std::time::Duration;

use raft_net::Traffic;
use raft_proto::NodeId;
use tokio::time::Instant;

/// Without `suspect_after`, it has no traffic to look at.
#[derive(Default)]
pub(crate) struct Arrivals {
    traffic: Option<Traffic>,
    reported: Option<Instant>,
}

impl Arrivals {
    pub(crate) fn new(traffic: Option<Traffic>) -> Arrivals {
        Arrivals { traffic, reported: None }
    }

    /// How long ago something came from `leader`, unless that has been reported already.
    pub(crate) fn take(&mut self, leader: NodeId) -> Option<Duration> {
        let at = self.traffic.as_ref()?.latest(leader)?;
        (self.reported.replace(at) != Some(at)).then(|| at.elapsed())
    }
}

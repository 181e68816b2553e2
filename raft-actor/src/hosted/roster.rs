//! What a host knows of the other hosts: which there are, and which of them it is in contact with.
//!
//! Each part is replaced whole, so a reader holds no lock while it decides.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use raft_proto::{ClusterId, Membership, NodeId, Replica};

use crate::attributes;
use crate::control::Pulse;
use crate::peers::AddressList;
use crate::sync::lock;

#[derive(Default)]
pub(crate) struct Roster {
    members: Mutex<Arc<Members>>,
    signs: Mutex<Arc<Signs>>,
    stretch: AtomicU32,
    is_directory_stalled: AtomicBool,
}

/// The hosts, as this host's replica of the directory knows them.
pub(crate) struct Members {
    /// This host. Its incarnation is that of its replica of the directory.
    pub(crate) me: Replica,
    pub(crate) cluster: Option<ClusterId>,
    pub(crate) membership: Arc<Membership>,
    /// Where the other members are looked for.
    pub(crate) addresses: AddressList,
}

/// What the hosts' beats have shown.
#[derive(Clone, Debug, Default)]
pub(crate) struct Signs {
    pub(crate) me: NodeId,
    /// This host's latest beat.
    pub(crate) pulse: Pulse,
    /// This host's own disk is stalled.
    pub(crate) stalled: bool,
    pub(crate) others: BTreeMap<NodeId, Sign>,
    /// See [`Members::app_version`].
    pub(crate) app_version: u32,
}

/// What is known of one other host.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sign {
    /// Its latest beat.
    pub(crate) pulse: Pulse,
    /// While it is up, a number for this unbroken stretch of its beats. No two stretches share one.
    pub(crate) contact: Option<u64>,
    pub(crate) stalled: bool,
}

impl Roster {
    pub(crate) fn members(&self) -> Arc<Members> {
        lock(&self.members).clone()
    }

    pub(crate) fn set_members(&self, members: Members) {
        *lock(&self.members) = Arc::new(members);
    }

    pub(crate) fn signs(&self) -> Arc<Signs> {
        lock(&self.signs).clone()
    }

    pub(crate) fn set_signs(&self, signs: Signs) {
        *lock(&self.signs) = Arc::new(signs);
    }

    /// The factor for heartbeat intervals and election timeouts. It is 1 unless some host is short of
    /// processor time.
    pub(crate) fn stretch(&self) -> NonZeroU32 {
        NonZeroU32::new(self.stretch.load(Relaxed)).unwrap_or(NonZeroU32::MIN)
    }

    pub(crate) fn set_stretch(&self, factor: u32) {
        self.stretch.store(factor, Relaxed);
    }

    /// Whether this host's replica of the directory waits for the disk, and has for too long.
    pub(crate) fn is_directory_stalled(&self) -> bool {
        self.is_directory_stalled.load(Relaxed)
    }

    pub(crate) fn set_directory_stalled(&self, stalled: bool) {
        self.is_directory_stalled.store(stalled, Relaxed);
    }

    /// The metadata of those of `hosts` that have any.
    pub(crate) fn metadata(&self, hosts: impl Iterator<Item = NodeId>) -> BTreeMap<NodeId, Bytes> {
        let membership = &self.members().membership;
        hosts.filter_map(|id| Some((id, attributes::metadata(membership, id)?.clone()))).collect()
    }
}

impl Members {
    /// The application version that every host has had. No group's goes higher, or it could not move.
    pub(crate) fn app_version(&self) -> u32 {
        attributes::app_version(&self.membership, None)
    }

    /// The hosts that are not known to have this application version.
    pub(crate) fn lacking(&self, version: u32) -> impl Iterator<Item = NodeId> {
        let hosts = self.membership.members().map(|(id, _)| id);
        hosts.filter(move |id| attributes::app_version(&self.membership, Some(*id)) < version)
    }
}

impl Default for Members {
    fn default() -> Members {
        let (membership, addresses) = Default::default();
        Members { me: Replica::new(0, 0), cluster: None, membership, addresses }
    }
}

impl Signs {
    /// A host that has never been heard is down.
    pub(crate) fn of(&self, id: NodeId) -> Sign {
        self.others.get(&id).copied().unwrap_or_default()
    }

    pub(crate) fn is_up(&self, id: NodeId) -> bool {
        id == self.me || self.of(id).contact.is_some()
    }

    /// Whether host `id` has been up without a break since `then`.
    pub(crate) fn has_stayed_up(&self, then: &Signs, id: NodeId) -> bool {
        self.is_up(id) && self.of(id).contact == then.of(id).contact
    }

    /// Whether host `id` is up, after a break or an absence since `then`.
    pub(crate) fn has_returned(&self, then: &Signs, id: NodeId) -> bool {
        self.is_up(id) && !self.has_stayed_up(then, id)
    }

    /// Whether host `id` is the process that it was `then`.
    pub(crate) fn is_same_run(&self, then: &Signs, id: NodeId) -> bool {
        self.of(id).pulse.session == then.of(id).pulse.session
    }
}

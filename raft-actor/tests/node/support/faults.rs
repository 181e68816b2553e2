//! Switches that make one node's state machine, store or network misbehave.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use raft_actor::net::{Body, Inbox, LocalEndpoint, NetError, Network, Packet};
use raft_actor::proto::{Entry, Message};
use raft_actor::storage::{LogState, LogStore, Snapshots, StorageError};
use raft_actor::{Address, BoxError, Index, MemoryStore, async_trait};

use super::Disk;

/// The first bytes of two messages between actors.
const OFFER: u8 = 8;
pub(crate) const NOTE: u8 = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Place {
    Apply,
    /// `StateMachine::snapshot` itself.
    Capture,
    /// The writing of the snapshot.
    Snapshot,
    Restore,
    Digest,
    Write,
    Send,
}

#[derive(Default)]
pub(crate) struct Faults {
    pub(crate) slow: Option<(Place, Duration)>,
    pub(crate) stuck: Option<Place>,
    pub(crate) fails: Option<Place>,
    pub(crate) panics: Option<Place>,
    /// Whether anything has run into `stuck`.
    pub(crate) got_stuck: bool,

    /// Makes the ledger keep its state and a bookmark here.
    pub(crate) disk: Option<Disk>,
    /// The founders that the node is given, in place of the usual.
    pub(crate) lists: Option<Vec<(u64, &'static str)>>,
    /// The node imports a ledger with these numbers.
    pub(crate) import: Option<Vec<u64>>,
    /// Bytes added to each snapshot.
    pub(crate) ballast: usize,
    /// Added to the digest.
    pub(crate) skew: u64,
    /// Settings for its next start.
    pub(crate) priority: u32,
    pub(crate) witness: bool,
    pub(crate) restores: usize,
    /// Used in place of the store's own.
    pub(crate) snapshots: Option<Snapshots>,

    /// Packets of this kind are kept back until it is unset.
    pub(crate) withholds: Option<fn(&Packet) -> bool>,
    /// Pieces of snapshots are lost once `bulk_bytes` has reached this.
    pub(crate) bulk_limit: Option<usize>,
    pub(crate) bulk_bytes: usize,
    /// Like `bulk_bytes`, with the pieces that were lost or withheld.
    pub(crate) bulk_offered: usize,
    pub(crate) heartbeats: usize,
    pub(crate) offers: usize,
    /// Packets whose encoding is longer than this are lost.
    pub(crate) size_limit: Option<usize>,
    /// Announces protocol version 1, and sends no later message, as the first release does.
    pub(crate) speaks_1: bool,
    pub(crate) notes: usize,
    pub(crate) store_is_gone: bool,
    /// The network names an address at which others do not reach it, as behind a proxy.
    pub(crate) is_behind_proxy: bool,
    /// That address is one which no one could dial.
    pub(crate) inner_is_wildcard: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Knobs(Arc<Mutex<Faults>>);

impl Knobs {
    pub(crate) fn get(&self) -> MutexGuard<'_, Faults> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_stuck(&self, place: Place) -> bool {
        let mut faults = self.get();
        faults.got_stuck |= faults.stuck == Some(place);
        faults.stuck == Some(place)
    }

    pub(super) async fn pass(&self, place: Place) -> Result<(), BoxError> {
        let slow = self.get().slow.filter(|(slow, _)| *slow == place);
        if let Some((_, delay)) = slow {
            tokio::time::sleep(delay).await;
        }
        while self.is_stuck(place) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        self.pass_blocking(place)
    }

    pub(crate) fn pass_blocking(&self, place: Place) -> Result<(), BoxError> {
        // A failed test must not leave a thread that its runtime waits for.
        let began = Instant::now();
        while self.is_stuck(place) && began.elapsed() < Duration::from_secs(60) {
            std::thread::sleep(Duration::from_millis(1));
        }
        let faults = self.get();
        assert!(faults.panics != Some(place), "planted panic in {place:?}");
        if faults.fails == Some(place) { Err("planted failure".into()) } else { Ok(()) }
    }
}

pub(super) struct FaultyStore(pub(super) MemoryStore, pub(super) Knobs);

#[async_trait]
impl LogStore for FaultyStore {
    async fn load(&mut self) -> Result<Option<LogState>, StorageError> {
        self.0.load().await
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<(), StorageError> {
        self.1.pass(Place::Write).await.map_err(StorageError::other)?;
        self.0.write(state, entries).await
    }

    async fn read(&mut self, range: Range<Index>, max: usize) -> Result<Vec<Entry>, StorageError> {
        self.0.read(range, max).await
    }

    fn snapshots(&self) -> Snapshots {
        self.1.get().snapshots.clone().unwrap_or_else(|| self.0.snapshots())
    }

    async fn check(&mut self) -> Result<(), StorageError> {
        match self.1.get().store_is_gone {
            true => Err(StorageError::other("planted loss")),
            false => Ok(()),
        }
    }

    async fn close(&mut self) -> Result<(), StorageError> {
        self.0.close().await
    }
}

pub(super) struct FaultyNetwork {
    pub(super) endpoint: LocalEndpoint,
    pub(super) knobs: Knobs,
    pub(super) withheld: Vec<(Address, Packet)>,
}

#[async_trait]
impl Network for FaultyNetwork {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        let address = self.endpoint.start(inbox).await?;
        Ok(if self.knobs.get().is_behind_proxy { "inner".into() } else { address })
    }

    fn send(&mut self, address: &Address, mut packet: Packet) {
        let _ = self.knobs.pass_blocking(Place::Send);
        let mut faults = self.knobs.get();
        if let Body::Bulk(bytes) = &packet.body {
            faults.bulk_offered += bytes.len();
        }
        match (&packet.body, faults.withholds) {
            (_, Some(withholds)) if withholds(&packet) => {
                return self.withheld.push((address.clone(), packet));
            }
            (Body::Bulk(_), _) if faults.bulk_limit.is_some_and(|at| faults.bulk_bytes >= at) => {
                return;
            }
            (Body::Bulk(bytes), _) => faults.bulk_bytes += bytes.len(),
            (Body::Raft(_, Message::Heartbeat { .. }), _) => faults.heartbeats += 1,
            (Body::Control(bytes), _) if bytes[0] == NOTE && faults.speaks_1 => return,
            (Body::Control(bytes), _) => {
                faults.offers += usize::from(bytes[0] == OFFER);
                faults.notes += usize::from(bytes[0] == NOTE);
            }
            _ => {}
        }
        if faults.speaks_1 {
            packet.announce(1);
        }
        if let Some(limit) = faults.size_limit {
            let mut encoded = Vec::new();
            packet.encode(&mut encoded);
            if encoded.len() > limit {
                return;
            }
        }
        if faults.withholds.is_none() {
            self.withheld.drain(..).for_each(|(to, packet)| self.endpoint.send(&to, packet));
        }
        self.endpoint.send(address, packet);
    }

    async fn stop(&mut self) {
        self.endpoint.stop().await;
    }

    fn check_address(&self, address: &Address) -> Result<(), NetError> {
        if self.knobs.get().inner_is_wildcard && address.as_str() == "inner" {
            return Err(NetError::other("no one can dial a wildcard"));
        }
        self.endpoint.check_address(address)
    }
}

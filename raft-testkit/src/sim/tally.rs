//! Counts what runs have reached, so that a path which no seed takes cannot pass unnoticed.

use std::fmt;

macro_rules! counters {
    ($($name:ident $text:literal,)*) => {
        /// Something that a run counts.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Counter {
            $($name,)*
        }

        const NAMES: &[&str] = &[$($text,)*];
    };
}

counters! {
    Write "writes",
    Read "linearizable reads",
    LeaseRead "lease reads",
    StaleRead "stale reads",
    Refusal "refused writes",
    UnknownOutcome "unknown outcomes",
    DroppedCall "dropped calls",
    SessionRepeat "session repeats",
    ForgottenAnswer "repeats from before the window",
    SessionEvicted "evicted sessions",
    TimerFired "timers fired",
    TimerCancelled "timers cancelled",
    LeaderTask "tasks of a term",
    BoundWrite "writes bound to a term",
    TermEnded "writes that outlived their term",
    DirectUpdate "updates that follow directly",
    MissedUpdate "updates after missed ones",
    VersionRise "rises of the version",
    Downgrade "downgrades before a rise",
    NeedsVersion "writes that need a higher version",
    OldStart "too old to start",
    OldJoin "too old to join",
    OldHealing "too old to be healed",
    Import "imports",
    Join "joins",
    Leave "leaves",
    LeaderLeave "leaves of a leader",
    Return "returns of a retired id",
    Renewal "returns with the old directory",
    NewcomerRemoved "removals of a node that has just joined",
    AspirantPromoted "votes given after a join or a healing",
    Election "elections",
    Transfer "transfers",
    JointState "joint states",
    Removal "removed nodes",
    DigestComparison "digest comparisons",
    OverwrittenTail "overwritten tails",
    LogFetch "log fetches",
    SnapshotTaken "snapshots taken",
    SnapshotFailed "snapshots failed",
    SnapshotInstalled "snapshot installs",
    ResumedTransfer "resumed transfers",
    Partition "partitions",
    LostPacket "lost packets",
    RepeatedPacket "repeated packets",
    Straggler "packets delayed into a transfer",
    FalseAlarm "false link alarms",
    Pause "pauses",
    Suspension "pauses with the clock stopped",
    Ambush "ambushes",
    FoundingAmbush "ambushes at the founding",
    QuickRestart "restarts within 5 ms",
    Shutdown "graceful shutdowns",
    Kill "kills",
    PowerLoss "power losses",
    TornWrite "torn writes",
    DiskStall "disk stalls",
    FullDisk "stops on a full disk",
    FailedDisk "stops on a failed disk",
    Wipe "wipes",
    TrustedWipe "wipes on a node's word",
    FoundersWiped "starts with every founder wiped",
    Corruption "corruptions detected",
    Healed "healed nodes",
    Impostor "impostors",
    Copy "copied directories",
    LastingProgress "lasting faults with progress",
    LastingOutage "lasting faults with no majority",
    Move "moves of the cluster",
    Recovery "recoveries",
    StateOutlived "states that outlived their log",
    StateAhead "states ahead of the log",
    StateBehind "states behind the log",
    UnheardCluster "not covered: second foundings",
    ReliedOnLostDisk "not covered: changes that relied on a lost disk",
}

/// How often each kind of event was reached.
#[derive(Clone, PartialEq, Eq)]
pub struct Tally([u64; NAMES.len()]);

impl Tally {
    /// Every kind of event by name, with its count.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.iter().copied().zip(self.0)
    }

    pub(super) fn of(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }

    pub(super) fn count(&mut self, counter: Counter) {
        self.0[counter as usize] += 1;
    }

    pub(super) fn add(&mut self, other: &Tally) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum += count);
    }
}

impl Default for Tally {
    fn default() -> Tally {
        Tally([0; NAMES.len()])
    }
}

impl fmt::Debug for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

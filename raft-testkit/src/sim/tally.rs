//! Counts what runs have reached, so that a path which no seed takes cannot pass unnoticed.

use std::fmt;

macro_rules! counters {
    ($($name:ident $text:literal,)*) => {
        /// Something that a run counts.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
        pub(super) enum Counter {
            $($name,)*
        }

        const ALL: &[(Counter, &str)] = &[$((Counter::$name, $text),)*];
    };
}

counters! {
    // Any run counts these.
    Write "writes",
    Read "linearizable reads",
    LeaseRead "lease reads",
    StaleRead "stale reads",
    Refusal "refused writes",
    UnknownOutcome "unknown outcomes",
    DroppedCall "dropped calls",
    Batch "batches",
    SessionRepeat "session repeats",
    TimerFired "timers fired",
    TimerCancelled "timers cancelled",
    LeaderTask "tasks of a term",
    BoundWrite "writes bound to a term",
    TermEnded "writes that outlived their term",
    DirectUpdate "updates that follow directly",
    MissedUpdate "updates after missed ones",
    VersionRise "rises of the version",
    NeedsVersion "writes that need a higher version",
    Join "joins",
    AspirantPromoted "votes given after a join or a healing",
    Election "elections",
    Transfer "transfers",
    Suspicion "elections on a suspicion",
    PriorityChanged "priorities changed",
    Preferred "handovers to a higher priority",
    WitnessCut "logs cut by a witness",
    WitnessStarted "witnesses sent the start of a log",
    WitnessPromoted "votes given to a witness",
    WitnessRescue "witnesses elected for what full voters lack",
    WitnessLimit "writes refused at the witness limit",
    JointState "joint states",
    Removal "removed nodes",
    OverwrittenTail "overwritten tails",
    LogFetch "log fetches",
    Partition "partitions",
    LostPacket "lost packets",
    RepeatedPacket "repeated packets",
    FalseAlarm "false link alarms",
    Pause "pauses",
    Suspension "pauses with the clock stopped",
    Ambush "ambushes",
    QuickRestart "restarts within 5 ms",
    Shutdown "graceful shutdowns",
    Kill "kills",
    PowerLoss "power losses",
    TornWrite "torn writes",
    DiskStall "disk stalls",
    FailedDisk "stops on a failed disk",
    Wipe "wipes",
    Corruption "corruptions detected",
    Healed "healed nodes",
    UnheardCluster "not covered: second foundings",
    ReliedOnLostDisk "not covered: changes that relied on a lost disk",
    WitnessGap "not covered: witnesses that began above the last full voter",
    // Only runs of one cluster count these.
    ForgottenAnswer "repeats from before the window",
    SessionEvicted "evicted sessions",
    Downgrade "downgrades before a rise",
    OldStart "too old to start",
    OldJoin "too old to join",
    OldHealing "too old to be healed",
    Import "imports",
    Leave "leaves",
    LeaderLeave "leaves of a leader",
    Return "returns of a retired id",
    Renewal "returns with the old directory",
    NewcomerRemoved "removals of a node that has just joined",
    DigestComparison "digest comparisons",
    SnapshotTaken "snapshots taken",
    SnapshotFailed "snapshots failed",
    SnapshotInstalled "snapshot installs",
    ResumedTransfer "resumed transfers",
    Straggler "packets delayed into a transfer",
    FoundingAmbush "ambushes at the founding",
    TrustedWipe "wipes on a node's word",
    FoundersWiped "starts with every founder wiped",
    FullDisk "stops on a full disk",
    Impostor "impostors",
    Copy "copied directories",
    LastingProgress "lasting faults with progress",
    LastingOutage "lasting faults with no majority",
    WitnessJoined "witnesses that joined",
    WitnessHealed "healed witnesses",
    KindChanged "nodes healed as the other kind",
    Move "moves of the cluster",
    Recovery "recoveries",
    StateOutlived "states that outlived their log",
    StateAhead "states ahead of the log",
    StateBehind "states behind the log",
    // Only runs of hosts count these.
    GroupCreated "groups created",
    GroupImported "groups imported",
    CreationRetried "creations retried after a failure",
    CreationRepeated "creations repeated after a success",
    DeletedIdRefused "creations of a deleted group refused",
    GroupMoved "groups moved",
    GroupMovedBack "groups moved back",
    GroupDeleted "groups deleted",
    HostAdded "hosts added",
    HostDrained "hosts drained",
    CanStop "hosts that said they can stop",
    ReplicaFounded "replicas founded",
    ReplicaRemoved "replicas removed",
    ReplicaReturned "replicas on a host that had removed one",
    RemovalInterrupted "removals cut short",
    ReplicaFailed "state machines failed",
    Redirect "calls sent to another host",
    Slept "groups fallen asleep",
    SleptWithTimer "groups fallen asleep with a timer set",
    WokenByCall "calls to a sleeping group",
    SleeperDeposed "reads on a leader replaced in its sleep",
    UnpromptedFailover "sleeping groups that failed over with no caller",
    LogFull "times that a log was seen to be full",
    FileCleaned "files deleted or reused by the log",
    CleaningInterrupted "power losses during cleaning",
    DamageConfined "replicas set aside while their host went on",
    QuorumLost "groups that lost their quorum",
}

const FIRST_OF_ONE_CLUSTER: Counter = Counter::ForgottenAnswer;
const FIRST_OF_HOSTS: Counter = Counter::GroupCreated;

/// How often each kind of event was reached.
#[derive(Clone, PartialEq, Eq)]
pub struct Tally {
    counts: [u64; ALL.len()],
    of_hosts: bool,
}

impl Tally {
    pub(super) fn new(of_hosts: bool) -> Tally {
        Tally { counts: [0; ALL.len()], of_hosts }
    }

    /// Every kind of event by name, with its count.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let applies = |counter: Counter| {
            counter < FIRST_OF_ONE_CLUSTER || (counter >= FIRST_OF_HOSTS) == self.of_hosts
        };
        let counters = ALL.iter().filter(move |(counter, _)| applies(*counter));
        counters.map(|(counter, name)| (*name, self.of(*counter)))
    }

    pub(super) fn of(&self, counter: Counter) -> u64 {
        self.counts[counter as usize]
    }

    pub(super) fn count(&mut self, counter: Counter) {
        self.counts[counter as usize] += 1;
    }

    pub(super) fn add(&mut self, other: &Tally) {
        self.counts.iter_mut().zip(other.counts).for_each(|(sum, count)| *sum += count);
        self.of_hosts |= other.of_hosts;
    }
}

impl Default for Tally {
    fn default() -> Tally {
        Tally::new(false)
    }
}

impl fmt::Debug for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

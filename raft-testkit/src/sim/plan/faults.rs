//! The kinds of fault. The nemesis carries them out.

/// The longest that a fault lasts.
pub(crate) const MAX_FAULT_TIME: u64 = 3000;

/// What the nemesis does at one of its turns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Action {
    Inflict(Fault),
    /// Recovers the cluster from one node, at once or in an ambush.
    Recover,
    /// Waits for a step of the protocol, and inflicts a fault then.
    Ambush,
    AmbushElections,
    AmbushHandover,
}

/// A fault that begins at once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    Isolate,
    Split,
    CutOneLink,
    /// What is sent to the victim is late, and what it sends is not.
    Lag,
    /// Likewise, while the leader takes snapshots and drops its log.
    FallBehind,
    /// Peers are told that the victim is down or unreachable, while it is not.
    FalseAlarm,
    /// The process stands still, and then finds that its clock has leapt.
    Pause,
    /// Its clock stands still with it, as on a machine that is suspended.
    Suspend,
    SlowApply,
    /// One state machine on a host returns an error or panics.
    FailApply,
    Stop(Stop),
    /// A kill, and a restart within a few milliseconds.
    Bounce,
    CrashLoop,
    /// The leader is isolated, while others restart at once and seek its office.
    Depose,
    /// Every host loses power.
    Blackout,
    WipeSeveral,
    StallDisk,
    FillDisk,
    FailDisk,
    /// A second process starts with the victim's id and an empty directory.
    Impostor,
    /// Likewise, but with a copy of the victim's directory.
    Copy,
    /// Several faults at once, or in quick succession.
    Compound,
    /// Links and hosts stay broken until the cluster has shown that it works without them.
    Lasting,
    /// The leader commits with a witness while full voters are cut off. Its loss then lasts.
    RelyOnWitness,
    /// The whole cluster stops, and starts at new addresses.
    Move,
}

/// How a process ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stop {
    Shutdown,
    Kill,
    /// A kill that waits for no write to be under way, and after which the start does not fail.
    Bounce,
    PowerLoss,
    /// A kill, after which the directory is emptied if the cluster can survive that.
    Wipe,
    /// Likewise, but the node has said that it can be spared, when this many disks had been lost.
    WipeIfSpared(u32),
    /// Like a wipe, but one file is damaged or deleted.
    Corrupt,
    /// A kill with no restart.
    Retire,
}

impl Action {
    /// What a plan draws from. One that is listed again comes more often.
    pub(crate) const ALL: [Action; 34] = [
        Action::Inflict(Fault::Isolate),
        Action::Inflict(Fault::Split),
        Action::Inflict(Fault::CutOneLink),
        Action::Inflict(Fault::Lag),
        Action::Inflict(Fault::FallBehind),
        Action::Inflict(Fault::FalseAlarm),
        Action::Inflict(Fault::Pause),
        Action::Inflict(Fault::Suspend),
        Action::Inflict(Fault::SlowApply),
        Action::Inflict(Fault::Stop(Stop::Shutdown)),
        Action::Inflict(Fault::Stop(Stop::Kill)),
        Action::Inflict(Fault::Stop(Stop::PowerLoss)),
        Action::Inflict(Fault::Stop(Stop::Wipe)),
        Action::Inflict(Fault::Stop(Stop::Corrupt)),
        Action::Inflict(Fault::Bounce),
        Action::Inflict(Fault::CrashLoop),
        Action::Inflict(Fault::Depose),
        Action::Inflict(Fault::Blackout),
        Action::Inflict(Fault::WipeSeveral),
        Action::Inflict(Fault::StallDisk),
        Action::Inflict(Fault::FillDisk),
        Action::Inflict(Fault::FailDisk),
        Action::Inflict(Fault::Impostor),
        Action::Inflict(Fault::Copy),
        Action::Inflict(Fault::Compound),
        Action::Inflict(Fault::Compound),
        Action::Inflict(Fault::Lasting),
        Action::Inflict(Fault::Move),
        Action::Recover,
        Action::Ambush,
        Action::AmbushElections,
        Action::AmbushElections,
        Action::AmbushElections,
        Action::AmbushHandover,
    ];
}

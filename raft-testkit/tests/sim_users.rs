//! The simulator with a user's state machine, right and wrong.

use std::collections::HashMap;
use std::io::Read;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use raft_actor::{Applied, Batch, BoxError, Context, Replicated, Restore, Snapshot, StateMachine};
use raft_testkit::sim::{Report, Rng, Simulator};
use serde::{Deserialize, Serialize};

/// Defines a state machine over a hash map, given its other field and what `apply` then does.
macro_rules! machine {
    ($name:ident, $(#[$field:meta])* extra, |$this:ident| $rest:expr) => {
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        struct $name {
            held: HashMap<u8, u64>,
            $(#[$field])*
            extra: u64,
        }

        impl Replicated for $name {
            type Command = u8;
            type Output = u64;
            fn apply(&mut self, item: u8) -> u64 {
                *self.held.entry(item).or_default() += 1;
                let $this = self;
                $rest
            }
        }
    };
}

fn item(rng: &mut Rng) -> u8 {
    rng.u8(..20)
}

fn count(report: &Report, wanted: &str) -> u64 {
    report.tally.iter().find(|(name, _)| *name == wanted).unwrap().1
}

fn bump(count: &mut u64) -> u64 {
    *count += 1;
    0
}

#[test]
fn equal_hash_maps_pass_although_they_encode_differently() {
    machine!(Sound, extra, |this| bump(&mut this.extra) + this.held.len() as u64);
    let report = Simulator::new(Sound::default, item).run(0..6).unwrap();
    let count = |wanted| count(&report, wanted);
    assert!(count("writes") > 100 && count("session repeats") > 0);
    assert!(count("snapshot installs") > 0);
}

#[test]
fn state_that_depends_on_hash_order_is_caught() {
    machine!(Fickle, extra, |this| {
        this.extra = this.extra.wrapping_mul(31) ^ u64::from(*this.held.keys().next().unwrap());
        0
    });
    let failure = Simulator::new(Fickle::default, item).run(0..6).unwrap_err();
    assert!(failure.reason.contains("equal states"), "{failure}");
}

#[test]
fn an_output_that_depends_on_the_outside_is_caught() {
    static OUTSIDE: AtomicU64 = AtomicU64::new(0);
    machine!(Leaky, extra, |_this| OUTSIDE.fetch_add(1, Ordering::Relaxed));
    let failure = Simulator::new(Leaky::default, item).run(0..6).unwrap_err();
    assert!(failure.reason.contains("equal outputs"), "{failure}");
}

#[test]
fn a_snapshot_that_forgets_a_field_is_caught_and_the_seed_repeats_it() {
    machine!(
        Forgetful,
        #[serde(skip)]
        extra,
        |this| bump(&mut this.extra)
    );
    let simulator = Simulator::new(Forgetful::default, item);
    let failure = simulator.run(0..6).unwrap_err();
    assert!(failure.reason.contains("a snapshot leaves something out"), "{failure}");
    let again = simulator.run(failure.seed..failure.seed + 1).unwrap_err();
    assert_eq!(again.reason.split(", node").next(), failure.reason.split(", node").next());
}

#[test]
fn a_panic_in_apply_is_a_failure_of_its_seed() {
    machine!(Brittle, extra, |this| if this.held.len() > 3 { panic!("too many") } else { 0 });
    let failure = Simulator::new(Brittle::default, item).run(0..6).unwrap_err();
    assert!(failure.reason.contains("too many"), "{failure}");
}

/// The full form, with neither `Clone` nor `PartialEq`.
#[derive(Default)]
struct Sum {
    total: u64,
    batches: u64,
}

impl StateMachine for Sum {
    type Command = u8;
    type Output = ();

    async fn apply(&mut self, mut batch: Batch<Sum>) -> Result<Applied<Sum>, BoxError> {
        while let Some((add, reply)) = batch.next_command() {
            self.total += u64::from(add);
            reply.send(());
        }
        self.batches += 1;
        batch.finish()
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let bytes = self.total.to_le_bytes();
        Ok(Snapshot::new(move |out| Ok(out.write_all(&bytes)?)))
    }

    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<(), BoxError> {
        let mut bytes = [0; 8];
        snapshot.read_exact(&mut bytes)?;
        self.total = u64::from_le_bytes(bytes);
        Ok(())
    }
}

#[test]
fn a_view_decides_what_must_be_equal() {
    Simulator::with_view(Sum::default, item, |sum| sum.total).run(0..4).unwrap();
    let failure =
        Simulator::with_view(Sum::default, item, |sum| sum.batches).run(0..4).unwrap_err();
    assert!(failure.reason.contains("equal states"), "{failure}");
}

#[test]
fn commands_and_states_larger_than_the_simulators_tiny_limits_pass() {
    #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Latest(String);

    impl Replicated for Latest {
        type Command = String;
        type Output = usize;
        fn apply(&mut self, text: String) -> usize {
            std::mem::replace(&mut self.0, text).len()
        }
    }

    Simulator::new(Latest::default, |rng| "x".repeat(rng.usize(..20_000))).run(0..8).unwrap();
}

/// Each item is held for `SECONDS`. Its expiry is recorded rightly only if `SOUND`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Leases<const SECONDS: u64, const SOUND: bool> {
    expired: u64,
}

#[derive(Serialize, Deserialize)]
enum Lease {
    Hold(u8),
    Expire,
    /// It sets itself again for ever.
    Sweep,
}

impl<const SECONDS: u64, const SOUND: bool> raft_actor::ReplicatedWithContext
    for Leases<SECONDS, SOUND>
{
    type Command = Lease;
    type Output = ();

    fn apply(&mut self, command: Lease, context: &mut Context<'_, Self>) {
        static OUTSIDE: AtomicU64 = AtomicU64::new(0);
        match command {
            Lease::Hold(item) => {
                context.set_timer(item, Duration::from_secs(SECONDS), Lease::Expire)
            }
            Lease::Expire if SOUND => self.expired += 1,
            Lease::Expire => self.expired = OUTSIDE.fetch_add(1, Ordering::Relaxed),
            Lease::Sweep => context.set_timer("sweep", Duration::from_millis(150), Lease::Sweep),
        }
    }
}

#[test]
fn timers_pass_even_if_they_never_stop() {
    let command = |rng: &mut Rng| if rng.bool() { Lease::Sweep } else { Lease::Hold(item(rng)) };
    Simulator::new(Leases::<1, true>::default, command).run(0..4).unwrap();
}

#[test]
fn a_fault_in_a_timers_command_is_caught_even_if_the_timer_outlasts_the_load() {
    let simulator = Simulator::new(Leases::<60, false>::default, |rng| Lease::Hold(item(rng)));
    let failure = simulator.run(0..20).unwrap_err();
    assert!(failure.reason.contains("equal states"), "{failure}");
}

/// Every command needs version 1. At that version, `apply` is right only if `SOUND`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Versioned<const SOUND: bool> {
    total: u64,
    #[serde(skip)]
    unsaved: u64,
}

impl<const SOUND: bool> raft_actor::ReplicatedWithContext for Versioned<SOUND> {
    type Command = u8;
    type Output = ();

    const APP_VERSION: u32 = 2;

    fn version_needed(_: &u8) -> u32 {
        1
    }

    fn apply(&mut self, add: u8, context: &mut Context<'_, Self>) {
        self.total += u64::from(add) * u64::from(context.app_version());
        // Only a run that passes through this version can show the flaw.
        self.unsaved += u64::from(!SOUND && context.app_version() == 1);
    }
}

#[test]
fn a_users_machine_goes_through_versions_terms_joins_and_leaves() {
    let report = Simulator::new(Versioned::<true>::default, item).run(0..12).unwrap();
    let events = [
        "rises of the version",
        "writes that need a higher version",
        "writes bound to a term",
        "joins",
        "leaves",
        "returns of a retired id",
    ];
    for event in events {
        assert!(count(&report, event) > 0, "no {event}");
    }
}

#[test]
fn a_fault_that_shows_only_in_the_middle_of_a_version_change_is_caught() {
    let failure = Simulator::new(Versioned::<false>::default, item).run(0..30).unwrap_err();
    assert!(failure.reason.contains("equal states"), "{failure}");
}

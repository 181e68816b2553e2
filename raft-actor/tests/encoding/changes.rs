//! Values that decode, but as something else.

use std::collections::{BTreeMap, BinaryHeap, HashMap, HashSet};
use std::fmt::Debug;
use std::net::IpAddr;

use raft_actor::{Cause, Error, MemoryStore};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::support::*;

/// As a command it is refused, as a state it is not saved, and as an output it is not remembered.
async fn assert_never_carried<const E: usize>(value: impl Value + Debug, cause: &str) {
    let node = alone(&MemoryStore::new(), Holder::<_, E>(value.clone())).await;
    assert_not_applied(node.propose(vec![value]).await, cause);
    assert_not_applied(node.snapshot().await, "the state does not survive its encoding");

    let session = node.open_session().await.unwrap();
    node.propose_once(session, 1, vec![]).await.unwrap();
    let repeat = node.propose_once(session, 1, vec![]).await;
    assert!(matches!(repeat, Err(Error::OutcomeUnknown(Cause::AnswerForgotten))), "{repeat:?}");
}

/// It goes through a command, a remembered output and a snapshot, and arrives as `due`.
async fn assert_arrives<const E: usize, T: Value + Debug + PartialEq>(value: T, due: T) {
    let store = MemoryStore::new();
    let node = alone(&store, Holder::<_, E>(value.clone())).await;
    let session = node.open_session().await.unwrap();
    assert_eq!(node.propose_once(session, 1, vec![value.clone()]).await.unwrap(), due);
    node.snapshot().await.unwrap();
    node.shutdown().await.unwrap();

    let node = alone(&store, Holder::<_, E>(value)).await;
    assert_eq!(node.read(|holder| holder.0.clone()).await.unwrap(), due);
    assert_eq!(node.propose_once(session, 1, vec![]).await.unwrap(), due);
}

async fn assert_carried<const E: usize>(value: impl Value + Debug + PartialEq) {
    assert_arrives::<E, _>(value.clone(), value).await;
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Op {
    #[serde(skip)]
    Local,
    Deposit(u64),
    Withdraw(u64),
}

#[tokio::test(start_paused = true)]
async fn a_deposit_never_becomes_a_withdrawal() {
    let shift = "`Op::Deposit` in `Holder` comes back as `Op::Withdraw`";
    let node = alone(&MemoryStore::new(), Holder::<_, BINCODE>(Op::Deposit(5))).await;
    assert_not_applied(node.snapshot().await, shift);

    let shift = "`Op::Deposit` comes back as `Op::Withdraw`";
    assert_never_carried::<BINCODE>(Op::Deposit(5), shift).await;
    assert_never_carried::<BINCODE>(HashMap::from([(Op::Deposit(5), 1)]), shift).await;
    assert_never_carried::<PACK>(Op::Local, "cannot be serialized").await;
    // These two store the variant's name.
    assert_carried::<PACK>(Op::Deposit(5)).await;
    assert_carried::<JSON>(Op::Deposit(5)).await;
}

#[tokio::test(start_paused = true)]
async fn a_state_too_large_to_explain_is_still_checked() {
    let state = Holder::<_, BINCODE>(("x".repeat(17 << 20), Op::Deposit(5)));
    let node = alone(&MemoryStore::new(), state).await;
    assert_not_applied(node.snapshot().await, "comes back different");
}

#[tokio::test(start_paused = true)]
async fn an_option_that_would_come_back_as_none_is_refused() {
    let lost = "`Some` comes back as `None`";
    assert_never_carried::<PACK>(Some(None::<u8>), lost).await;
    assert_never_carried::<JSON>(Some(None::<u8>), lost).await;
    assert_never_carried::<PACK>(Some(()), lost).await;
    assert_never_carried::<JSON>(Some(serde_json::Value::Null), lost).await;
    assert_carried::<BINCODE>(Some(None::<u8>)).await;
}

#[tokio::test(start_paused = true)]
async fn a_float_that_json_cannot_hold_is_refused() {
    assert_never_carried::<JSON>(Some(f64::NAN), "`Some` comes back as `None`").await;
    assert_never_carried::<JSON>(Some(f64::INFINITY), "`Some` comes back as `None`").await;
    assert_never_carried::<JSON>(f64::NAN, "null").await;
    assert_carried::<PACK>(f64::INFINITY).await;

    let node = alone(&MemoryStore::new(), Bare::<_, BINCODE>(0.0)).await;
    node.propose(f64::NAN).await.unwrap();
    node.snapshot().await.unwrap();
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Loose {
    Small(u32),
    Large(u64),
    Twin(u32),
    Point { x: u8 },
    Pair { x: u8, y: u8 },
}

#[tokio::test(start_paused = true)]
async fn an_untagged_enum_is_carried_only_while_its_variant_is_found_again() {
    async fn check<const E: usize>() {
        assert_never_carried::<E>(Loose::Large(5), "a `u64` comes back as a `u32`").await;
        assert_never_carried::<E>(Loose::Pair { x: 1, y: 2 }, "as a 1-field `Loose`").await;
        assert_carried::<E>(Loose::Large(1 << 40)).await;
        assert_carried::<E>(Loose::Point { x: 1 }).await;

        let node = alone(&MemoryStore::new(), Bare::<_, E>(Loose::Small(1))).await;
        assert_not_applied(node.propose(Loose::Twin(5)).await, "another variant");
    }
    check::<PACK>().await;
    check::<JSON>().await;
}

#[tokio::test(start_paused = true)]
async fn a_field_that_is_written_and_not_read_back_is_refused() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Payment {
        #[serde(skip_deserializing)]
        fee: u64,
        /// In bincode, this gets the fee.
        #[serde(default, skip_serializing)]
        tip: u64,
    }

    async fn check<const E: usize>() {
        let lost = "`Payment::fee` comes back as zero";
        assert_never_carried::<E>(Payment { fee: 3, tip: 0 }, lost).await;
        assert_carried::<E>(Payment { fee: 0, tip: 0 }).await;
    }
    in_each_encoding!(check);
}

#[tokio::test(start_paused = true)]
async fn a_number_that_is_clamped_is_told_from_one_that_is_replaced_by_a_default() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Order {
        #[serde(deserialize_with = "at_most_ten")]
        count: u64,
        #[serde(skip_deserializing, default = "ten")]
        price: u64,
        #[serde(default, skip_serializing)]
        spare: u64,
    }

    fn ten() -> u64 {
        10
    }

    fn at_most_ten<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
        Ok(u64::deserialize(deserializer)?.min(10))
    }

    async fn check<const E: usize>() {
        let order = |count, price| Order { count, price, spare: 0 };
        assert_never_carried::<E>(order(10, 11), "`price` is written, and never read").await;
        let node = alone(&MemoryStore::new(), Holder::<_, E>(order(0, 10))).await;
        assert_eq!(node.propose(vec![order(11, 10)]).await.unwrap().count, 10);
    }
    in_each_encoding!(check);
}

#[tokio::test(start_paused = true)]
async fn a_field_that_is_left_out_and_gets_another_default_is_refused() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Lease {
        #[serde(default = "a_minute", skip_serializing_if = "Option::is_none")]
        seconds: Option<u32>,
    }

    fn a_minute() -> Option<u32> {
        Some(60)
    }

    assert_never_carried::<JSON>(Lease { seconds: None }, "as a 1-field `Lease`").await;
}

#[tokio::test(start_paused = true)]
async fn fields_that_trade_places_are_refused() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Transfer {
        #[serde(rename(deserialize = "to"))]
        from: u64,
        #[serde(rename(deserialize = "from"))]
        to: u64,
    }

    let changed = "`Transfer::from` comes back changed";
    assert_never_carried::<PACK>(Transfer { from: 1, to: 2 }, changed).await;
}

#[tokio::test(start_paused = true)]
async fn a_command_that_serializing_uses_up_is_refused() {
    #[derive(Clone, Debug, Deserialize)]
    #[serde(from = "Vec<u8>")]
    struct Draining(std::sync::Arc<std::sync::Mutex<Vec<u8>>>);

    impl From<Vec<u8>> for Draining {
        fn from(items: Vec<u8>) -> Draining {
            Draining(std::sync::Arc::new(items.into()))
        }
    }

    impl Serialize for Draining {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_seq(self.0.lock().unwrap().drain(..))
        }
    }

    let node = alone(&MemoryStore::new(), Bare::<_, BINCODE>(Draining::from(vec![]))).await;
    assert_not_applied(node.propose(vec![1, 2].into()).await, "something else each time");
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Unordered {
    map: HashMap<u64, HashSet<String>>,
    /// Text whose order differs from one copy to the next.
    #[serde(serialize_with = "join", deserialize_with = "split")]
    letters: HashSet<char>,
    /// Text in JSON, and numbers otherwise.
    address: IpAddr,
}

fn join<S: Serializer>(letters: &HashSet<char>, serializer: S) -> Result<S::Ok, S::Error> {
    String::from_iter(letters).serialize(serializer)
}

fn split<'de, D: Deserializer<'de>>(deserializer: D) -> Result<HashSet<char>, D::Error> {
    Ok(String::deserialize(deserializer)?.chars().collect())
}

#[tokio::test(start_paused = true)]
async fn collections_whose_order_differs_are_carried() {
    async fn check<const E: usize>() {
        let map = (0..40).map(|key| (key, (0..key).map(|n| n.to_string()).collect())).collect();
        let (letters, address) = (('a'..='z').collect(), [127, 0, 0, 1].into());
        assert_carried::<E>(Unordered { map, letters, address }).await;

        let node = alone(&MemoryStore::new(), Bare::<_, E>(BinaryHeap::new())).await;
        node.propose(BinaryHeap::from_iter(0..50)).await.unwrap();
        node.snapshot().await.unwrap();
    }
    in_each_encoding!(check);
}

#[tokio::test(start_paused = true)]
async fn tagged_and_flattened_types_are_carried() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Event {
        Seen {
            #[serde(default, skip_serializing_if = "Option::is_none")]
            at: Option<f32>,
            #[serde(flatten)]
            rest: BTreeMap<String, serde_json::Value>,
        },
    }

    let rest = BTreeMap::from([("more".into(), serde_json::json!([1, -1, 0.1, null, {"a": ""}]))]);
    assert_carried::<JSON>(Event::Seen { at: Some(0.1), rest: rest.clone() }).await;
    assert_carried::<PACK>(Event::Seen { at: None, rest }).await;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Profile {
    #[serde(deserialize_with = "tidy")]
    names: Vec<String>,
    #[serde(skip)]
    cache: Option<u64>,
}

fn tidy<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let mut names = Vec::<String>::deserialize(deserializer)?;
    names.iter_mut().for_each(|name| *name = name.trim().to_lowercase());
    names.sort();
    names.dedup();
    Ok(names)
}

fn profile(names: &[&str], cache: Option<u64>) -> Profile {
    Profile { names: names.iter().map(|name| name.to_string()).collect(), cache }
}

#[tokio::test(start_paused = true)]
async fn a_command_may_leave_its_cache_behind_and_be_tidied_as_it_is_decoded() {
    async fn check<const E: usize>() {
        let untidy = profile(&["Bo ", "al", "bo"], Some(7));
        assert_arrives::<E, _>(untidy, profile(&["al", "bo"], None)).await;
    }
    in_each_encoding!(check);
}

#[tokio::test(start_paused = true)]
async fn a_state_may_have_a_cache_but_may_not_differ_on_the_replicas_that_restore_it() {
    let start = async |names| {
        alone(&MemoryStore::new(), Holder::<_, BINCODE>(profile(names, Some(7)))).await
    };
    start(&["al"]).await.snapshot().await.unwrap();
    assert_not_applied(
        start(&["Al"]).await.snapshot().await,
        "`Profile::names` comes back changed",
    );
}

#[tokio::test(start_paused = true)]
async fn an_output_whose_decoding_panics_stops_no_node() {
    #[derive(Serialize, Debug)]
    struct WriteOnly;

    impl<'de> Deserialize<'de> for WriteOnly {
        fn deserialize<D: Deserializer<'de>>(_: D) -> Result<WriteOnly, D::Error> {
            panic!("planted panic")
        }
    }

    #[derive(Clone, Serialize, Deserialize)]
    struct Teller;

    impl raft_actor::Replicated for Teller {
        type Command = ();
        type Output = WriteOnly;

        fn apply(&mut self, (): ()) -> WriteOnly {
            WriteOnly
        }
    }

    let node = alone(&MemoryStore::new(), Teller).await;
    let session = node.open_session().await.unwrap();
    node.propose_once(session, 1, ()).await.unwrap();
    let repeat = node.propose_once(session, 1, ()).await;
    assert!(matches!(repeat, Err(Error::OutcomeUnknown(Cause::AnswerForgotten))), "{repeat:?}");
}

#[tokio::test(start_paused = true)]
async fn an_internal_tag_that_is_read_as_another_is_refused() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "op")]
    enum Tagged {
        #[serde(skip_deserializing)]
        Freeze,
        Rename {
            profile: Profile,
        },
        #[serde(other)]
        Unknown,
    }

    async fn check<const E: usize>() {
        assert_never_carried::<E>(Tagged::Freeze, "`Tagged::op` names another variant").await;
        let rename = |name| Tagged::Rename { profile: profile(&[name], None) };
        assert_arrives::<E, _>(rename("Al"), rename("al")).await;
    }
    check::<PACK>().await;
    check::<JSON>().await;
}

#[tokio::test(start_paused = true)]
async fn a_state_machine_can_do_without_the_comparison_and_keeps_the_other_checks() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Easygoing(Option<()>);

    impl raft_actor::Replicated for Easygoing {
        type Command = (Option<()>, f64, Chain);
        type Output = Option<()>;
        const ENCODING: raft_actor::Encoding = raft_actor::Encoding::Json;
        const COMPARE_COPIES: bool = false;

        fn apply(&mut self, _: Self::Command) -> Option<()> {
            self.0
        }
    }

    assert_never_carried::<JSON>(Some(()), "set `COMPARE_COPIES` to false").await;
    let node = alone(&MemoryStore::new(), Easygoing(Some(()))).await;
    let session = node.open_session().await.unwrap();
    for due in [Some(()), None] {
        assert_eq!(node.propose_once(session, 1, (Some(()), 0.0, Chain::End)).await.unwrap(), due);
    }
    node.snapshot().await.unwrap();
    assert_not_applied(node.propose((None, f64::NAN, Chain::End)).await, "null");
    assert_not_applied(node.propose((None, 0.0, Chain::of(200))).await, "the depth limit");
}

//! Stored data was written by the bincode crate, so the codec must agree with it in every byte.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::{self, Debug};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use bincode::Options;
use bytes::Bytes;
use fastrand::Rng;
use raft_proto::codec;
use serde::de::{DeserializeOwned, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Debug, Serialize, Deserialize)]
struct Unit;

#[derive(Debug, Serialize, Deserialize)]
struct Blob(Vec<u8>);

#[derive(Debug, Serialize, Deserialize)]
struct Pair(u8, i16);

#[derive(Debug, Serialize, Deserialize)]
struct Record {
    key: String,
    value: Option<Vec<u8>>,
    hash: [u8; 32],
}

/// Has every part of serde's data model, and every way to hold bytes.
#[derive(Debug, Serialize, Deserialize)]
enum Value {
    Nothing,
    Units((), Unit),
    Small(bool, u8, i8, char),
    Unsigned(u16, u32, u64, u128, usize),
    Signed(i16, i32, i64, i128),
    Floats(f32, f64),
    Text(String, Box<str>),
    Record(Record),
    Lists(Blob, Bytes, Box<[u8]>, Arc<[u8]>, VecDeque<u8>, BTreeSet<u8>),
    NotBytes(Vec<i8>, Vec<u16>, Vec<bool>, Vec<Option<u8>>),
    Tuples((u8, u8, u16, u8), [[u8; 2]; 3], [u8; 0], Pair),
    Address(IpAddr),
    Nested { items: Vec<Value>, map: BTreeMap<Vec<u8>, Vec<Vec<u8>>>, next: Option<Box<Value>> },
}

/// Often at the edge of a width.
fn number(rng: &mut Rng) -> u128 {
    let base = [0, 251, 1 << rng.u32(..128), rng.u128(..) >> rng.u32(..128)][rng.usize(..4)];
    base.wrapping_add_signed(rng.i128(-2..=2))
}

fn bytes(rng: &mut Rng) -> Vec<u8> {
    let length = [0, 1, 3, 250, 251, 300][rng.usize(..6)];
    (0..length).map(|_| rng.u8(..)).collect()
}

fn character(rng: &mut Rng) -> char {
    let end = ['\u{7f}', '\u{7ff}', '\u{ffff}', char::MAX][rng.usize(..4)];
    rng.char(..=end)
}

fn text(rng: &mut Rng) -> String {
    (0..rng.usize(..5)).map(|_| character(rng)).collect()
}

fn value(rng: &mut Rng, depth: u32) -> Value {
    let [a, b, c, d] = [(); 4].map(|()| number(rng));
    match rng.u32(..12 + depth.min(1)) {
        0 => Value::Nothing,
        1 => Value::Units((), Unit),
        2 => Value::Small(rng.bool(), a as u8, b as i8, character(rng)),
        3 => Value::Unsigned(a as u16, b as u32, c as u64, d, a as usize),
        4 => Value::Signed(a as i16, b as i32, c as i64, d as i128),
        5 => Value::Floats(f32::from_bits(a as u32), f64::from_bits(b as u64)),
        6 => Value::Text(text(rng), text(rng).into()),
        7 => Value::Record(Record {
            key: text(rng),
            value: rng.bool().then(|| bytes(rng)),
            hash: [(); 32].map(|()| rng.u8(..)),
        }),
        8 => {
            let [a, b, c, d, e, f] = [(); 6].map(|()| bytes(rng));
            // Its two halves lie apart in memory.
            let mut ring = VecDeque::from(e);
            ring.push_front(7);
            Value::Lists(Blob(a), b.into(), c.into(), d.into(), ring, f.into_iter().collect())
        }
        9 => {
            let source = bytes(rng).into_iter();
            Value::NotBytes(
                source.clone().map(u8::cast_signed).collect(),
                source.clone().map(u16::from).collect(),
                source.clone().map(|byte| byte > 99).collect(),
                source.map(|byte| byte.checked_sub(99)).collect(),
            )
        }
        10 => {
            let (run, arrays) = ((a as u8, b as u8, c as u16, d as u8), [[a as u8, d as u8]; 3]);
            Value::Tuples(run, arrays, [], Pair(b as u8, c as i16))
        }
        11 => Value::Address(Ipv6Addr::from(a).into()),
        _ => Value::Nested {
            items: (0..rng.usize(..4)).map(|_| value(rng, depth - 1)).collect(),
            map: (0..rng.usize(..3)).map(|_| (bytes(rng), vec![bytes(rng)])).collect(),
            next: rng.bool().then(|| Box::new(value(rng, depth - 1))),
        },
    }
}

fn encode_like_bincode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut ours = Vec::new();
    codec::encode(value, &mut ours).unwrap();
    assert_eq!(ours, bincode::options().serialize(value).unwrap());
    ours
}

/// Returns whether the bytes hold a value.
fn decode_like_bincode<T: DeserializeOwned + Debug>(bytes: &[u8]) -> bool {
    let ours = codec::decode::<T>(bytes).ok();
    let theirs = bincode::options().deserialize::<T>(bytes).ok();
    assert_eq!(format!("{ours:?}"), format!("{theirs:?}"), "from {bytes:?}");
    ours.is_some()
}

#[test]
fn every_value_has_the_bytes_that_bincode_gives_it() {
    for seed in 0..3_000 {
        let bytes = encode_like_bincode(&value(&mut Rng::with_seed(seed), 3));
        assert!(decode_like_bincode::<Value>(&bytes), "seed {seed}");
        assert_eq!(encode_like_bincode(&codec::decode::<Value>(&bytes).unwrap()), bytes);
    }
}

#[test]
fn damaged_bytes_are_accepted_or_refused_as_bincode_does() {
    let mut accepted = 0;
    for seed in 0..10_000 {
        let rng = &mut Rng::with_seed(seed);
        let mut bytes = encode_like_bincode(&value(rng, 2));
        let (at, byte) = (rng.usize(..bytes.len()), [rng.u8(..), rng.u8(250..)][rng.usize(..2)]);
        match rng.u8(..4) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, byte),
            _ => bytes[at] = byte,
        }
        accepted += usize::from(decode_like_bincode::<Value>(&bytes));
    }
    assert!((1_000..9_000).contains(&accepted), "{accepted} were accepted");
}

#[test]
fn a_number_may_be_wider_than_it_needs_to_be_but_not_than_its_type() {
    for (width, bytes) in [(251, 2), (252, 4), (253, 8), (254, 16), (255, 16)] {
        for set in 0..bytes {
            let mut input = vec![0; 1 + bytes];
            (input[0], input[1 + set]) = (width, 0x81);
            assert_eq!(decode_like_bincode::<u16>(&input), width < 254 && set < 2);
            assert_eq!(decode_like_bincode::<i32>(&input), width < 254 && set < 4);
            assert_eq!(decode_like_bincode::<i64>(&input), width < 254);
            assert_eq!(decode_like_bincode::<i128>(&input), width < 255);
        }
    }
}

#[test]
fn a_length_beyond_the_input_is_refused_before_it_is_allocated() {
    let input = encode_like_bincode(&(u64::MAX >> 2, 7_u8));
    assert!(!decode_like_bincode::<Vec<u8>>(&input));
    assert!(!decode_like_bincode::<Vec<u64>>(&input));
    assert!(!decode_like_bincode::<String>(&input));
    assert!(!decode_like_bincode::<Bytes>(&input));
}

#[test]
fn a_tuple_may_hold_more_bytes_than_serde_puts_in_an_array() {
    struct Long(Vec<u8>);

    impl Serialize for Long {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            use serde::ser::SerializeTuple;
            let mut tuple = serializer.serialize_tuple(self.0.len())?;
            self.0.iter().try_for_each(|byte| tuple.serialize_element(byte))?;
            tuple.end()
        }
    }

    for length in 0..100 {
        let long = Long((0..length).collect());
        assert_eq!(encode_like_bincode(&long), long.0);
    }
}

#[test]
fn a_visitor_of_the_application_is_asked_even_if_it_makes_a_list_of_bytes() {
    struct LowBytes;

    impl<'de> Visitor<'de> for LowBytes {
        type Value = Vec<u8>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("numbers")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Vec<u8>, A::Error> {
            std::iter::from_fn(|| seq.next_element::<u32>().transpose())
                .map(|number| Ok(number? as u8))
                .collect()
        }
    }

    fn low_bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        deserializer.deserialize_seq(LowBytes)
    }

    #[derive(Deserialize)]
    struct Low(#[serde(deserialize_with = "low_bytes")] Vec<u8>);

    let bytes = encode_like_bincode(&vec![0x0102_u32, 0x0304]);
    assert_eq!(codec::decode::<Low>(&bytes).unwrap().0, [2, 4]);
}

#[test]
fn what_the_format_cannot_hold_is_refused_with_the_reason() {
    #[derive(Debug, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Only,
    }

    struct Filtered;

    impl Serialize for Filtered {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_seq([1_u8, 2].iter().filter(|byte| **byte > 1))
        }
    }

    let error = codec::decode::<Untagged>(&[0]).unwrap_err().to_string();
    assert!(error.contains("untagged"), "{error}");
    let error = codec::encode(&Filtered, &mut Vec::new()).unwrap_err().to_string();
    assert!(error.contains("unknown length"), "{error}");
}

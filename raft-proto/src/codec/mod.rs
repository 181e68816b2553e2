//! The binary encoding of records, packets and, by default, commands. Not a stable interface.
//!
//! It is the format of bincode 1.3 with variable-length integers, and tests hold it to that crate.
//! The crate itself is no longer maintained, and takes a call for each byte of a `Vec<u8>`.

mod bulk;
mod decoder;
mod encoder;
mod error;
mod varint;

use std::fmt;
use std::marker::PhantomData;

use serde::de::{DeserializeOwned, Error as _, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use self::decoder::Decoder;
use self::encoder::Encoder;
pub use self::error::CodecError;
use self::error::Fault;

/// The most items in any list that is decoded with [`bounded`].
pub(crate) const MAX_ITEMS: usize = 4096;

/// The first field of a value that users' stores and networks keep in an encoding of their own.
/// Most encodings have no room for a new field, so a later release tells the forms apart by this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "u8", try_from = "u8")]
pub struct Version1;

impl From<Version1> for u8 {
    fn from(_: Version1) -> u8 {
        1
    }
}

impl TryFrom<u8> for Version1 {
    type Error = String;
    fn try_from(version: u8) -> Result<Version1, String> {
        match version {
            1 => Ok(Version1),
            _ => Err(format!("version {version} is unknown; use a newer release")),
        }
    }
}

/// Appends the encoding of `value` to `out`.
#[inline]
pub fn encode<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
    value.serialize(Encoder::new(out))
}

/// Decodes a value that fills `bytes` exactly.
#[inline]
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, CodecError> {
    let mut decoder = Decoder::new(bytes);
    let value = T::deserialize(&mut decoder)?;
    decoder.finish().map(|()| value)
}

/// Reads a list, a set or a map of at most [`MAX_ITEMS`] items.
///
/// An item can be far larger in memory than on the wire, so the frame limit alone is no bound.
pub(crate) fn bounded<'de, D, C>(deserializer: D) -> Result<C, D::Error>
where
    D: Deserializer<'de>,
    C: IntoIterator<Item: Deserialize<'de>> + FromIterator<C::Item>,
{
    struct Bounded<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for Bounded<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "at most {MAX_ITEMS} items")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Vec<T>, A::Error> {
            let mut items = Vec::with_capacity(seq.size_hint().unwrap_or(0).min(256));
            while let Some(item) = seq.next_element()? {
                if items.len() == MAX_ITEMS {
                    return Err(A::Error::invalid_length(items.len() + 1, &self));
                }
                items.push(item);
            }
            Ok(items)
        }
    }

    deserializer.deserialize_seq(Bounded(PhantomData)).map(C::from_iter)
}

/// Writes a map as the list of pairs that [`bounded`] reads, in every serde format.
pub(crate) fn pairs<S: Serializer>(
    map: impl IntoIterator<Item: Serialize>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(map)
}

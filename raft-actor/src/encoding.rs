//! The encodings of commands, answers and snapshots.

mod census;
mod fingerprint;
mod round_trip;
pub(crate) mod stack;

use std::sync::Once;

use raft_proto::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{BoxError, StateMachine};

/// How an application's values become bytes.
///
/// Each log entry, stored answer and short-form snapshot records the encoding that it was written
/// in, so an application can switch: old data is still read in the old encoding.
///
/// A node decodes on trial what it has encoded. It refuses a command, and fails a snapshot, that
/// would come back different. A command may be nested 1,000 levels deep (112 in JSON), and a
/// [`Replicated`](crate::Replicated) state 50,000. [`encode`](Self::encode) and
/// [`decode`](Self::decode) themselves check none of this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Encoding {
    /// The smallest and fastest. It stores no field names, so the only safe change to a type is a
    /// new variant at the end of an enum.
    #[default]
    Bincode,
    /// Compact, with field names, so a struct can gain a `#[serde(default)]` field. It cannot
    /// carry `Some(None)` or `Some(())`.
    MessagePack,
    /// Like MessagePack, but text. Map keys must be strings or numbers, and floats finite.
    Json,
}

impl Encoding {
    /// Appends the encoding of `value` to `out`.
    #[inline]
    pub fn encode<T: Serialize + ?Sized>(
        self,
        value: &T,
        out: &mut Vec<u8>,
    ) -> Result<(), BoxError> {
        match self {
            Encoding::Bincode => codec::encode(value, out)?,
            Encoding::MessagePack => rmp_serde::encode::write_named(out, value)?,
            Encoding::Json => serde_json::to_writer(out, value)?,
        }
        Ok(())
    }

    /// Decodes a value from `bytes`.
    #[inline(always)]
    pub fn decode<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T, BoxError> {
        // The other decoders have depth limits of their own.
        Ok(match self {
            Encoding::Bincode if may_be_deep::<T>(bytes) => {
                stack::largest(|| codec::decode(bytes))?
            }
            Encoding::Bincode => codec::decode(bytes)?,
            Encoding::MessagePack => rmp_serde::from_slice(bytes)?,
            Encoding::Json => serde_json::from_slice(bytes)?,
        })
    }

    pub(crate) fn tag(self) -> u8 {
        match self {
            Encoding::Bincode => 0,
            Encoding::MessagePack => 1,
            Encoding::Json => 2,
        }
    }

    pub(crate) fn from_tag(tag: u8) -> Result<Encoding, BoxError> {
        let known = [Encoding::Bincode, Encoding::MessagePack, Encoding::Json];
        let found = known.into_iter().find(|encoding| encoding.tag() == tag);
        found.ok_or_else(|| format!("encoding {tag} is unknown to this version").into())
    }

    /// What a session remembers of an output. With nothing, a repeat is told that the answer is not
    /// kept, which is better than a wrong one.
    pub(crate) fn remember<S: StateMachine>(output: &S::Output) -> Result<Vec<u8>, BoxError> {
        static WARNING: Once = Once::new();
        Encoding::encode_output::<S>(output).inspect_err(|error| {
            WARNING.call_once(|| {
                tracing::warn!(
                    "sessions do not remember an output that does not survive its encoding \
                     ({error}); this is logged only once"
                );
            });
        })
    }

    /// Decodes a state or a remembered output, with the decoders' own depth limits lifted. Call it
    /// on a large stack.
    pub(crate) fn decode_tagged<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, BoxError> {
        let (tag, bytes) = bytes.split_first().ok_or("the value is empty")?;
        let encoding = Encoding::from_tag(*tag)?;
        let decode = || match encoding {
            Encoding::Bincode => Ok(codec::decode(bytes)?),
            Encoding::MessagePack => {
                let mut decoder = rmp_serde::Deserializer::from_read_ref(bytes);
                decoder.set_max_depth(u16::MAX.into());
                Ok(T::deserialize(&mut decoder)?)
            }
            Encoding::Json => {
                let mut decoder = serde_json::Deserializer::from_slice(bytes);
                decoder.disable_recursion_limit();
                let value = T::deserialize(&mut decoder)?;
                Ok(decoder.end().map(|()| value)?)
            }
        };
        if may_be_deep::<T>(bytes) { stack::largest(decode) } else { decode() }
    }
}

/// Whether decoding could outgrow a thread's large stack. Stored data may be from a release that
/// had no depth limit, and a level takes as little as one byte.
#[inline(always)]
fn may_be_deep<T>(bytes: &[u8]) -> bool {
    std::mem::needs_drop::<T>() && bytes.len() > 128 << 10
}

//! The encodings of commands, answers and snapshots.

use raft_proto::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{BoxError, Cause};

/// How an application's values become bytes.
///
/// Each log entry, stored answer and short-form snapshot records the encoding that it was written
/// in, so an application can switch: old data is still read in the old encoding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Encoding {
    /// The smallest and fastest. It stores no field names, so the only safe change to a type is a
    /// new variant at the end of an enum.
    #[default]
    Bincode,
    /// Compact, with field names, so a struct can gain a `#[serde(default)]` field. It reads
    /// `Some(None)` and `Some(())` back as `None`, so keep those out of the state.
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
        Ok(match self {
            Encoding::Bincode => codec::decode(bytes)?,
            Encoding::MessagePack => rmp_serde::from_slice(bytes)?,
            Encoding::Json => serde_json::from_slice(bytes)?,
        })
    }

    /// A command that no replica could decode would stop them all, so it is tried here first.
    #[inline]
    pub(crate) fn encode_command<C: Serialize + DeserializeOwned>(
        self,
        command: C,
        limit: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        let unusable = |error: BoxError| Cause::Encoding(error.to_string());
        self.encode(&command, out).map_err(unusable)?;
        if out.len() > limit {
            return Err(Cause::TooLarge { size: out.len(), limit });
        }
        self.decode::<C>(out).map(drop).map_err(unusable)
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

    /// The encoding's tag, then the value.
    pub(crate) fn encode_tagged<T: Serialize>(self, value: &T) -> Result<Vec<u8>, BoxError> {
        let mut bytes = vec![self.tag()];
        self.encode(value, &mut bytes)?;
        Ok(bytes)
    }

    pub(crate) fn decode_tagged<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, BoxError> {
        let (tag, value) = bytes.split_first().ok_or("the value is empty")?;
        Encoding::from_tag(*tag)?.decode(value)
    }
}

//! Encodes a value only if it will come back as it is.
//!
//! The value's fingerprint is taken first, which also finds a value that is too deep before any
//! encoder recurses into it. Then it is encoded, and decoded on trial, and the copy must have the
//! same fingerprint. Whatever `Serialize` does not show cannot be checked.

use std::fmt::Display;
use std::mem::{discriminant, needs_drop};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::census::Census;
use super::fingerprint::{self, Fingerprint, Observer};
use super::stack::{self, Deep};
use crate::{BoxError, Cause, Encoding, ReplicatedWithContext, StateMachine, StopReason};

/// Below the 1,024 levels that MessagePack's decoder takes by default.
const MAX_COMMAND_DEPTH: usize = 1_000;
/// JSON's decoder takes 127 levels by default. The rest is for the state around a command, in a
/// snapshot that is read by an application's own code or an earlier release.
const MAX_JSON_COMMAND_DEPTH: usize = 112;
/// A timer's command may wrap the deepest that a caller can propose.
const MAX_TIMER_DEPTH: usize = MAX_COMMAND_DEPTH + 100;
/// Leaves each level 80 KiB of the largest stack.
const MAX_STATE_DEPTH: usize = 50_000;
/// A larger state is dropped before its trial, to save memory. An error then cannot say where its
/// copy differs.
const MAX_EXPLAINED_BYTES: usize = 16 << 20;

const OTHER_VARIANT: &str = "it comes back as another variant of its enum";
const DIFFERENT: &str = "it comes back different";

impl Encoding {
    /// A command that no replica could decode would stop them all, so it is tried here first.
    /// It is appended to `out`. Not a stable interface.
    #[doc(hidden)]
    #[inline(always)]
    pub fn encode_command<S: StateMachine>(
        command: S::Command,
        limit: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        // A type that owns nothing on the heap cannot contain itself.
        if !needs_drop::<S::Command>() {
            return Encoding::try_command::<S>(&command, limit, out);
        }
        stack::large(move || {
            let tried = Encoding::try_command::<S>(&command, limit, out);
            if tried.is_err() {
                drop(Deep::new(command));
            }
            tried
        })
    }

    #[inline(always)]
    fn try_command<S: StateMachine>(
        command: &S::Command,
        limit: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        let unusable = |error: BoxError| Cause::Encoding(error.to_string());
        let start = out.len();
        let hash = S::ENCODING.encode_shallow(command, out).map_err(unusable)?;
        let encoded = &out[start..];
        if encoded.len() > limit {
            return Err(Cause::TooLarge { size: encoded.len(), limit, fitted: None });
        }
        Encoding::try_decoding::<S, _>(command, hash, encoded).map_err(unusable)
    }

    /// The encoding's tag, then an output that a session is to remember. It is held to the rules
    /// of a command. Not a stable interface.
    #[doc(hidden)]
    pub fn encode_output<S: StateMachine>(output: &S::Output) -> Result<Vec<u8>, BoxError> {
        // Every replica runs this, so a panic here would stop them all, at every start.
        StopReason::catch(|| {
            let mut bytes = vec![S::ENCODING.tag()];
            let hash = S::ENCODING.encode_shallow(output, &mut bytes)?;
            Encoding::try_decoding::<S, _>(output, hash, &bytes[1..]).map(|()| bytes)
        })
    }

    /// The encoding's tag, then a timer's command. It may wrap whatever a caller could propose, so
    /// it may be of any size, and a little deeper than a command.
    pub(crate) fn encode_timer<S: StateMachine>(command: S::Command) -> Result<Vec<u8>, BoxError> {
        stack::large(move || {
            let mut bytes = vec![S::ENCODING.tag()];
            let encoded = S::ENCODING.fingerprint(&command, MAX_TIMER_DEPTH, ()).and_then(|hash| {
                S::ENCODING.encode(&command, &mut bytes)?;
                let copy = Encoding::decode_tagged(&bytes)?;
                Encoding::compare::<S, _>(&command, hash, &copy, MAX_TIMER_DEPTH)
            });
            encoded.map(|()| bytes).inspect_err(|_| drop(Deep::new(command)))
        })
    }

    /// The encoding's tag, then the state. Call it on the largest stack.
    ///
    /// Only some replicas restore a given snapshot, so even a copy that is merely tidied is refused.
    pub(crate) fn encode_state<R: ReplicatedWithContext>(state: R) -> Result<Vec<u8>, BoxError> {
        let encoding = R::ENCODING;
        let hash = encoding.fingerprint(&state, MAX_STATE_DEPTH, ())?;
        let (mut bytes, variant) = (vec![encoding.tag()], discriminant(&state));
        encoding.encode(&state, &mut bytes)?;
        let state = (bytes.len() <= MAX_EXPLAINED_BYTES).then_some(state);
        let copy = Encoding::decode_tagged::<R>(&bytes)?;
        if !R::COMPARE_COPIES {
            return Ok(bytes);
        }
        if encoding.fingerprint(&copy, MAX_STATE_DEPTH, ())? != hash {
            let Some(state) = state else { return Err(advise(DIFFERENT)) };
            let difference = encoding.census(&state)?.0.difference(&encoding.census(&copy)?.0);
            return Err(advise(difference.as_deref().unwrap_or(DIFFERENT)));
        }
        if discriminant(&copy) == variant { Ok(bytes) } else { Err(advise(OTHER_VARIANT)) }
    }

    /// Encodes a value that is no deeper than a command may be, and returns its fingerprint.
    #[inline(always)]
    fn encode_shallow<T: Serialize>(self, value: &T, out: &mut Vec<u8>) -> Result<u64, BoxError> {
        let hash = self.fingerprint(value, self.max_command_depth(), ())?;
        self.encode(value, out).map(|()| hash)
    }

    #[inline(always)]
    fn try_decoding<S, T>(value: &T, hash: u64, bytes: &[u8]) -> Result<(), BoxError>
    where
        S: StateMachine,
        T: Serialize + DeserializeOwned,
    {
        let copy = S::ENCODING.decode::<T>(bytes)?;
        Encoding::compare::<S, _>(value, hash, &copy, S::ENCODING.max_command_depth())
    }

    #[inline(always)]
    fn compare<S, T>(value: &T, hash: u64, copy: &T, max_depth: usize) -> Result<(), BoxError>
    where
        S: StateMachine,
        T: Serialize + DeserializeOwned,
    {
        if !S::COMPARE_COPIES {
            return Ok(());
        }
        if S::ENCODING.fingerprint(copy, max_depth, ())? != hash {
            S::ENCODING.check_tidied(value, hash, copy).map_err(advise)?;
        }
        // Serde shows nothing of an untagged enum's variant, but the outermost can be seen here.
        if discriminant(copy) == discriminant(value) { Ok(()) } else { Err(advise(OTHER_VARIANT)) }
    }

    /// Lets through a copy that the type's own `Deserialize` has put in a normal form, since every
    /// replica gets that same copy. It has no part in place of another, each field that changed was
    /// read, and tidying it again changes nothing.
    #[cold]
    fn check_tidied<T>(self, value: &T, hash: u64, copy: &T) -> Result<(), BoxError>
    where
        T: Serialize + DeserializeOwned,
    {
        let ((before, hash_now), (after, copy_hash)) = (self.census(value)?, self.census(copy)?);
        if hash_now != hash {
            return Err("it shows something else each time that it is serialized".into());
        }
        if let Some(substitution) = before.substitution(&after) {
            return Err(substitution.into());
        }
        let mut changed = before.changed_members(&after).into_iter();
        if let Some(field) = changed.find(|field| self.is_unread(value, field).unwrap_or(false)) {
            return Err(format!("the field `{field}` is written, and never read back").into());
        }
        let mut bytes = Vec::new();
        let again = self.encode(copy, &mut bytes).and_then(|()| self.decode::<T>(&bytes));
        match again.and_then(|again| self.fingerprint(&again, MAX_STATE_DEPTH, ())) {
            Ok(hash) if hash == copy_hash => Ok(()),
            _ => Err(before.difference(&after).as_deref().unwrap_or(DIFFERENT).into()),
        }
    }

    /// Whether the value decodes the same when this field's name is misspelt. Serde has no way to
    /// ask which fields a type reads.
    fn is_unread<T>(self, value: &T, field: &str) -> Result<bool, BoxError>
    where
        T: Serialize + DeserializeOwned,
    {
        let named = if self == Encoding::Bincode { Encoding::MessagePack } else { self };
        let decode =
            |bytes: &[u8]| self.fingerprint(&named.decode::<T>(bytes)?, MAX_STATE_DEPTH, ());
        let (mut bytes, mut name) = (Vec::new(), Vec::new());
        named.encode(value, &mut bytes)?;
        named.encode(field, &mut name)?;
        let (intact, mut found) = (decode(&bytes)?, false);
        for at in 0..bytes.len() {
            if bytes[at..].starts_with(&name) {
                (bytes[at + name.len() / 2], found) = (b'?', true);
            }
        }
        Ok(found && decode(&bytes)? == intact)
    }

    #[inline(always)]
    fn max_command_depth(self) -> usize {
        match self {
            Encoding::Bincode | Encoding::MessagePack => MAX_COMMAND_DEPTH,
            Encoding::Json => MAX_JSON_COMMAND_DEPTH,
        }
    }

    #[inline(always)]
    fn fingerprint<T: Serialize>(
        self,
        value: &T,
        max_depth: usize,
        observer: impl Observer,
    ) -> Result<u64, BoxError> {
        let hashed = value.serialize(Fingerprint::new(max_depth, self == Encoding::Json, observer));
        hashed.map_err(|error| explain(error, max_depth))
    }

    /// Also returns the fingerprint.
    fn census<T: Serialize>(self, value: &T) -> Result<(Census, u64), BoxError> {
        let census = Census::default();
        let hash = self.fingerprint(value, MAX_STATE_DEPTH, census.counter())?;
        Ok((census, hash))
    }
}

#[cold]
fn explain(error: fingerprint::Error, max_depth: usize) -> BoxError {
    match error {
        fingerprint::Error::TooDeep => {
            format!("{error}: the depth limit is {max_depth} levels").into()
        }
        error => error.into(),
    }
}

#[cold]
fn advise(difference: impl Display) -> BoxError {
    format!("{difference}; if that does no harm, set `COMPARE_COPIES` to false").into()
}

//! Why a value could not be encoded or decoded.

use std::fmt::Display;

/// A value could not be encoded, or bytes could not be decoded.
// Boxed, so that the result of reading one number fits in registers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CodecError(Box<Fault>);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fault {
    #[error("the bytes end before the value does")]
    CutShort,
    #[error("the value ends {0} bytes before its input does")]
    LeftOver(usize),
    #[error("a number is too large for its type")]
    OutOfRange,
    #[error("a `bool` or an `Option` begins with the byte {0}, and not with 0 or 1")]
    NoFlag(u8),
    #[error("a string or a character is not UTF-8")]
    NotText,
    #[error(
        "bincode does not support a list or a map of unknown length, as `flatten` makes; use \
         MessagePack or JSON"
    )]
    NoLength,
    #[error(
        "bincode stores no names or types, so it does not support a type that calls `{0}`, as a \
         tagged or untagged enum does; use MessagePack or JSON"
    )]
    NoNames(&'static str),
    /// From the value's own `Serialize` or `Deserialize`.
    #[error("{0}")]
    Other(String),
}

impl From<Fault> for CodecError {
    #[cold]
    fn from(fault: Fault) -> CodecError {
        CodecError(Box::new(fault))
    }
}

impl serde::ser::Error for CodecError {
    fn custom<T: Display>(message: T) -> CodecError {
        Fault::Other(message.to_string()).into()
    }
}

impl serde::de::Error for CodecError {
    fn custom<T: Display>(message: T) -> CodecError {
        Fault::Other(message.to_string()).into()
    }
}

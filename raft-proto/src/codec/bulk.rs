//! Recognises lists of bytes, so that each is copied in one step.
//!
//! serde treats a `Vec<u8>` as it does any list, and makes a call for each item. The bytes come out
//! the same either way: a length, and then the items. Every test of a type here is settled at
//! compile time, and a type that is not recognised just takes the slow way.

use std::any::type_name;
use std::fmt;

use castaway::cast;
use serde::de::{self, Deserialize, Deserializer, Visitor};
use serde::ser::{Impossible, Serialize, Serializer};

/// Whether this is the type of the items of a `Vec<u8>` or a `[u8]`, as they are written.
#[inline(always)]
pub(super) fn is_byte<Item>() -> bool {
    type_name::<Item>() == type_name::<&u8>()
}

/// The value of an item whose type [is a byte](is_byte).
#[inline(always)]
pub(super) fn byte(item: impl Serialize) -> u8 {
    item.serialize(Byte).expect("a `u8` shows itself as one")
}

/// Whether `V` is the visitor with which serde reads a `Vec<u8>`. A visitor of the application's
/// that makes a `Vec<u8>` may well read other items.
#[inline(always)]
pub(super) fn reads_bytes<V>() -> bool {
    Vec::<u8>::deserialize(WhichVisitor).is_err_and(|Named(name)| name == type_name::<V>())
}

/// A copy of `bytes`, if `T` is `Vec<u8>`.
#[inline(always)]
pub(super) fn copy_as<T>(bytes: &[u8]) -> Option<T> {
    let mut copy = None::<T>;
    *cast!(&mut copy, &mut Option<Vec<u8>>).ok()? = Some(bytes.to_vec());
    copy
}

/// A serializer that takes a `u8`, and nothing else.
struct Byte;

macro_rules! refuse {
    ($($method:ident $(<$value:ident>)? ($($argument:ty),*) -> $result:ident;)*) => {$(
        fn $method $(<$value: Serialize + ?Sized>)? (
            self, $(_: $argument),*
        ) -> Result<Self::$result, fmt::Error> {
            Err(fmt::Error)
        }
    )*};
}

impl Serializer for Byte {
    type Ok = u8;
    type Error = fmt::Error;
    type SerializeSeq = Impossible<u8, fmt::Error>;
    type SerializeMap = Self::SerializeSeq;
    type SerializeTuple = Self::SerializeSeq;
    type SerializeTupleStruct = Self::SerializeSeq;
    type SerializeTupleVariant = Self::SerializeSeq;
    type SerializeStruct = Self::SerializeSeq;
    type SerializeStructVariant = Self::SerializeSeq;

    #[inline(always)]
    fn serialize_u8(self, value: u8) -> Result<u8, fmt::Error> {
        Ok(value)
    }

    refuse! {
        serialize_bool(bool) -> Ok; serialize_char(char) -> Ok;
        serialize_i8(i8) -> Ok; serialize_i16(i16) -> Ok;
        serialize_i32(i32) -> Ok; serialize_i64(i64) -> Ok;
        serialize_u16(u16) -> Ok; serialize_u32(u32) -> Ok; serialize_u64(u64) -> Ok;
        serialize_f32(f32) -> Ok; serialize_f64(f64) -> Ok;
        serialize_str(&str) -> Ok; serialize_bytes(&[u8]) -> Ok;
        serialize_none() -> Ok; serialize_some<T>(&T) -> Ok;
        serialize_unit() -> Ok; serialize_unit_struct(&str) -> Ok;
        serialize_unit_variant(&str, u32, &str) -> Ok;
        serialize_newtype_struct<T>(&str, &T) -> Ok;
        serialize_newtype_variant<T>(&str, u32, &str, &T) -> Ok;
        serialize_seq(Option<usize>) -> SerializeSeq;
        serialize_map(Option<usize>) -> SerializeMap;
        serialize_tuple(usize) -> SerializeTuple;
        serialize_tuple_struct(&str, usize) -> SerializeTupleStruct;
        serialize_tuple_variant(&str, u32, &str, usize) -> SerializeTupleVariant;
        serialize_struct(&str, usize) -> SerializeStruct;
        serialize_struct_variant(&str, u32, &str, usize) -> SerializeStructVariant;
    }
}

/// A deserializer that fails with the name of the visitor that it was given.
struct WhichVisitor;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Named(&'static str);

impl de::Error for Named {
    fn custom<T: fmt::Display>(_: T) -> Named {
        Named("")
    }
}

impl<'de> Deserializer<'de> for WhichVisitor {
    type Error = Named;

    #[inline(always)]
    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Named> {
        Err(Named(type_name::<V>()))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nothing else would fail if a new serde or compiler sent every list the slow way.
    #[test]
    fn plain_lists_of_bytes_are_recognised() {
        fn item_is_byte<'a, List: ?Sized>(_: &'a List) -> bool
        where
            &'a List: IntoIterator,
        {
            is_byte::<<&List as IntoIterator>::Item>()
        }
        // serde's own loop starts with a mebibyte at most, and then doubles it.
        let (list, mut encoded) = (vec![7_u8; (1 << 20) + 1], Vec::new());
        crate::codec::encode(&list, &mut encoded).unwrap();
        assert_eq!(crate::codec::decode::<Vec<u8>>(&encoded).unwrap().capacity(), list.len());

        assert!(item_is_byte(&list) && item_is_byte(&list[..]));
        assert!(!item_is_byte(&[1_i8]) && !item_is_byte(&[1_u16]));
        assert!(!reads_bytes::<de::IgnoredAny>());
        assert_eq!(copy_as::<Vec<u8>>(b"ab"), Some(b"ab".to_vec()));
        assert_eq!(copy_as::<Vec<i8>>(b"ab"), None);
    }
}

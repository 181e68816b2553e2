//! Reads a value back from a slice. A length is checked against the input before anything is
//! allocated for it.

use serde::de::{self, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::{CodecError, Fault, bulk, varint};

type Read<T> = Result<T, CodecError>;

/// Holds the input that is yet to be read.
pub(super) struct Decoder<'de>(&'de [u8]);

impl<'de> Decoder<'de> {
    #[inline]
    pub(super) fn new(input: &'de [u8]) -> Decoder<'de> {
        Decoder(input)
    }

    /// Fails unless all of the input has been read.
    #[inline]
    pub(super) fn finish(self) -> Read<()> {
        if self.0.is_empty() { Ok(()) } else { Err(Fault::LeftOver(self.0.len()).into()) }
    }

    #[inline]
    fn unsigned<T: TryFrom<u64>>(&mut self) -> Read<T> {
        T::try_from(varint::take(&mut self.0)?).map_err(|_| Fault::OutOfRange.into())
    }

    #[inline]
    fn signed<T: TryFrom<i128>>(&mut self) -> Read<T> {
        let value = varint::unzigzag(varint::take(&mut self.0)?.into());
        T::try_from(value).map_err(|_| Fault::OutOfRange.into())
    }

    /// A `bool`, or whether an `Option` has a value.
    #[inline]
    fn flag(&mut self) -> Read<bool> {
        match varint::take_array(&mut self.0)? {
            [byte @ (0 | 1)] => Ok(byte == 1),
            [byte] => Err(Fault::NoFlag(byte).into()),
        }
    }

    #[inline]
    fn bytes(&mut self) -> Read<&'de [u8]> {
        let length = self.unsigned()?;
        Ok(self.0.split_off(..length).ok_or(Fault::CutShort)?)
    }

    #[inline]
    fn text(&mut self) -> Read<&'de str> {
        str::from_utf8(self.bytes()?).map_err(|_| Fault::NotText.into())
    }

    #[inline]
    fn parts(&mut self, left: usize) -> Parts<'_, 'de> {
        Parts { decoder: self, left }
    }
}

/// Each line names a method, what it gives the visitor, and how that is read.
macro_rules! leaves {
    ($($method:ident => $visit:ident(|$decoder:ident| $read:expr);)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
            let $decoder = self;
            visitor.$visit($read)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Decoder<'de> {
    type Error = CodecError;

    leaves! {
        deserialize_bool => visit_bool(|it| it.flag()?);
        deserialize_u8 => visit_u8(|it| u8::from_le_bytes(varint::take_array(&mut it.0)?));
        deserialize_i8 => visit_i8(|it| i8::from_le_bytes(varint::take_array(&mut it.0)?));
        deserialize_f32 => visit_f32(|it| f32::from_le_bytes(varint::take_array(&mut it.0)?));
        deserialize_f64 => visit_f64(|it| f64::from_le_bytes(varint::take_array(&mut it.0)?));
        deserialize_u16 => visit_u16(|it| it.unsigned()?);
        deserialize_u32 => visit_u32(|it| it.unsigned()?);
        deserialize_u64 => visit_u64(|it| it.unsigned()?);
        deserialize_u128 => visit_u128(|it| varint::take_wide(&mut it.0)?);
        deserialize_i16 => visit_i16(|it| it.signed()?);
        deserialize_i32 => visit_i32(|it| it.signed()?);
        deserialize_i64 => visit_i64(|it| it.signed()?);
        deserialize_i128 => visit_i128(|it| varint::unzigzag(varint::take_wide(&mut it.0)?));
        deserialize_str => visit_borrowed_str(|it| it.text()?);
        deserialize_string => visit_string(|it| it.text()?.into());
        deserialize_bytes => visit_borrowed_bytes(|it| it.bytes()?);
        deserialize_byte_buf => visit_byte_buf(|it| it.bytes()?.into());
    }

    /// A character is its UTF-8, with no length.
    fn deserialize_char<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let start = self.0[..self.0.len().min(4)].utf8_chunks().next().ok_or(Fault::CutShort)?;
        let value = start.valid().chars().next().ok_or(Fault::NotText)?;
        self.0 = &self.0[value.len_utf8()..];
        visitor.visit_char(value)
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        if self.flag()? { visitor.visit_some(self) } else { visitor.visit_none() }
    }

    #[inline]
    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_unit()
    }

    #[inline]
    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Read<V::Value> {
        visitor.visit_unit()
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Read<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    #[inline]
    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Read<V::Value> {
        visitor.visit_seq(self.parts(length))
    }

    #[inline]
    fn deserialize_tuple_struct<V>(self, _: &str, length: usize, visitor: V) -> Read<V::Value>
    where
        V: Visitor<'de>,
    {
        visitor.visit_seq(self.parts(length))
    }

    #[inline]
    fn deserialize_struct<V>(self, _: &str, fields: &[&str], visitor: V) -> Read<V::Value>
    where
        V: Visitor<'de>,
    {
        visitor.visit_seq(self.parts(fields.len()))
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Read<V::Value> {
        visitor.visit_enum(self)
    }

    #[inline]
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let length = self.unsigned()?;
        if bulk::reads_bytes::<V>() {
            let (bytes, rest) = self.0.split_at_checked(length).ok_or(Fault::CutShort)?;
            if let Some(copy) = bulk::copy_as(bytes) {
                self.0 = rest;
                return Ok(copy);
            }
        }
        visitor.visit_seq(self.parts(length))
    }

    #[inline]
    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let length = self.unsigned()?;
        visitor.visit_map(self.parts(length))
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Read<V::Value> {
        Err(Fault::NoNames("deserialize_any").into())
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, _: V) -> Read<V::Value> {
        Err(Fault::NoNames("deserialize_identifier").into())
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, _: V) -> Read<V::Value> {
        Err(Fault::NoNames("deserialize_ignored_any").into())
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        false
    }
}

impl<'de> de::EnumAccess<'de> for &mut Decoder<'de> {
    type Error = CodecError;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Read<(S::Value, Self)> {
        let index = self.unsigned::<u32>()?;
        seed.deserialize(index.into_deserializer()).map(|variant| (variant, self))
    }
}

impl<'de> de::VariantAccess<'de> for &mut Decoder<'de> {
    type Error = CodecError;

    #[inline]
    fn unit_variant(self) -> Read<()> {
        Ok(())
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Read<S::Value> {
        seed.deserialize(self)
    }

    #[inline]
    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Read<V::Value> {
        visitor.visit_seq(self.parts(length))
    }

    #[inline]
    fn struct_variant<V: Visitor<'de>>(self, fields: &[&str], visitor: V) -> Read<V::Value> {
        visitor.visit_seq(self.parts(fields.len()))
    }
}

/// The fields, items or entries of one value.
struct Parts<'a, 'de> {
    decoder: &'a mut Decoder<'de>,
    left: usize,
}

impl<'de> de::SeqAccess<'de> for Parts<'_, 'de> {
    type Error = CodecError;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<Option<S::Value>> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        seed.deserialize(&mut *self.decoder).map(Some)
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

impl<'de> de::MapAccess<'de> for Parts<'_, 'de> {
    type Error = CodecError;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<Option<S::Value>> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<S::Value> {
        seed.deserialize(&mut *self.decoder)
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

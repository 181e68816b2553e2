//! Turns a value into bytes.

use castaway::cast;
use serde::ser::{self, Serialize, Serializer};

use super::{CodecError, Fault, bulk, varint};

type Written = Result<(), CodecError>;

/// The longest array that serde itself can write.
const MAX_GATHERED: usize = 32;

/// Appends to the buffer that it holds.
pub(super) struct Encoder<'a>(&'a mut Vec<u8>);

impl<'a> Encoder<'a> {
    #[inline]
    pub(super) fn new(out: &'a mut Vec<u8>) -> Encoder<'a> {
        Encoder(out)
    }

    #[inline]
    fn put<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        value.serialize(Encoder(self.0))
    }

    #[inline]
    fn raw(self, bytes: &[u8]) -> Written {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    /// Writes the number that comes before some contents: their length, or their variant.
    #[inline]
    fn after(self, number: u64) -> Self {
        varint::put(number, self.0);
        self
    }
}

macro_rules! integers {
    ($($method:ident($type:ty) $(by $map:path)?;)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Written {
            varint::put_wide($($map)?(value.into()), self.0);
            Ok(())
        }
    )*};
}

macro_rules! fixed_width {
    ($($method:ident($type:ty);)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Written {
            self.raw(&value.to_le_bytes())
        }
    )*};
}

impl<'a> Serializer for Encoder<'a> {
    type Ok = ();
    type Error = CodecError;
    type SerializeSeq = Self;
    type SerializeMap = Self;
    type SerializeTuple = Tuple<'a>;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    fixed_width! {
        serialize_u8(u8); serialize_i8(i8); serialize_f32(f32); serialize_f64(f64);
    }

    integers! {
        serialize_bool(bool);
        serialize_u16(u16); serialize_u32(u32); serialize_u64(u64); serialize_u128(u128);
        serialize_i16(i16) by varint::zigzag; serialize_i32(i32) by varint::zigzag;
        serialize_i64(i64) by varint::zigzag; serialize_i128(i128) by varint::zigzag;
    }

    fn serialize_char(self, value: char) -> Written {
        self.raw(value.encode_utf8(&mut [0; 4]).as_bytes())
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Written {
        self.serialize_bytes(value.as_bytes())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Written {
        self.after(value.len() as u64).raw(value)
    }

    #[inline]
    fn serialize_none(self) -> Written {
        self.raw(&[0])
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Written {
        self.after(1).put(value)
    }

    #[inline]
    fn serialize_unit(self) -> Written {
        Ok(())
    }

    #[inline]
    fn serialize_unit_struct(self, _: &str) -> Written {
        Ok(())
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Written {
        value.serialize(self)
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Tuple<'a>, CodecError> {
        Ok(Tuple { encoder: self, gathered: [0; MAX_GATHERED], count: 0 })
    }

    #[inline]
    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Self, CodecError> {
        Ok(self)
    }

    #[inline]
    fn serialize_struct(self, _: &str, _: usize) -> Result<Self, CodecError> {
        Ok(self)
    }

    #[inline]
    fn serialize_unit_variant(self, _: &str, index: u32, _: &str) -> Written {
        self.serialize_u32(index)
    }

    #[inline]
    fn serialize_newtype_variant<T>(self, _: &str, index: u32, _: &str, value: &T) -> Written
    where
        T: Serialize + ?Sized,
    {
        self.after(index.into()).put(value)
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        _: &str,
        index: u32,
        _: &str,
        _: usize,
    ) -> Result<Self, CodecError> {
        Ok(self.after(index.into()))
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        _: &str,
        index: u32,
        _: &str,
        _: usize,
    ) -> Result<Self, CodecError> {
        Ok(self.after(index.into()))
    }

    #[inline]
    fn serialize_seq(self, length: Option<usize>) -> Result<Self, CodecError> {
        Ok(self.after(length.ok_or(Fault::NoLength)? as u64))
    }

    #[inline]
    fn serialize_map(self, length: Option<usize>) -> Result<Self, CodecError> {
        self.serialize_seq(length)
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Written {
        let mut items = items.into_iter();
        let (least, most) = items.size_hint();
        let mut list = self.serialize_seq(most.filter(|most| *most == least))?;
        if bulk::is_byte::<I::Item>() {
            list.0.extend(items.map(bulk::byte));
            return Ok(());
        }
        items.try_for_each(|item| list.put(&item))
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The parts of a compound value follow each other, with no names and nothing between them.
macro_rules! compounds {
    ($($trait:ident { $($method:ident($($name:ty)?))* })*) => {$(
        impl ser::$trait for Encoder<'_> {
            type Ok = ();
            type Error = CodecError;

            $(
                #[inline]
                fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Written {
                    self.put(value)
                }
            )*

            #[inline]
            fn end(self) -> Written {
                Ok(())
            }
        }
    )*};
}

compounds! {
    SerializeSeq { serialize_element() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeStruct { serialize_field(&str) }
    SerializeStructVariant { serialize_field(&str) }
}

/// serde shows an array as a tuple. This gathers a run of bytes, so that a `[u8; N]` is one copy.
pub(super) struct Tuple<'a> {
    encoder: Encoder<'a>,
    gathered: [u8; MAX_GATHERED],
    count: usize,
}

impl Tuple<'_> {
    #[inline]
    fn flush(&mut self) {
        self.encoder.0.extend_from_slice(&self.gathered[..self.count]);
        self.count = 0;
    }
}

impl ser::SerializeTuple for Tuple<'_> {
    type Ok = ();
    type Error = CodecError;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        if let (Ok(byte), Some(place)) = (cast!(value, &u8), self.gathered.get_mut(self.count)) {
            (*place, self.count) = (*byte, self.count + 1);
            return Ok(());
        }
        self.flush();
        self.encoder.put(value)
    }

    #[inline]
    fn end(mut self) -> Written {
        self.flush();
        Ok(())
    }
}

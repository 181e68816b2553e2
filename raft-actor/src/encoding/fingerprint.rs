//! Hashes all that a value's `Serialize` shows, which is more than an encoding keeps: the names of
//! variants, the width of each number, and each `Some`.
//!
//! The order within a list or a map does not count, because a hash set shows itself as a list, and
//! comes back in another order. The hash finds accidents only. It is never stored or sent.

use std::fmt::Display;

use serde::Serialize;
use serde::ser::{self, Serializer};

/// No encoding changes the inside of a string or a list of bytes, so one that is longer counts by
/// its length alone.
const MAX_SUMMED_BYTES: usize = 64;

/// One thing that a `Serialize` can show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Part {
    /// Described in words, such as "a `u64`".
    Plain(&'static str),
    /// Shown besides, if the value is zero, false or empty.
    Blank,
    Variant(&'static str, &'static str),
    /// Shown besides, for the string that names the variant of an internally tagged enum.
    Tag(u64),
    /// With its number of fields.
    Struct(&'static str, usize),
    Tuple(usize),
    Map(usize),
}

/// Is told of each part as the hash is taken. `()` ignores them, at no cost.
pub(super) trait Observer: Copy {
    fn note(self, _part: Part, _content: u64) {}

    /// The value of a field or a map's entry, of type `T`, had this hash.
    fn note_value<T: ?Sized>(self, _hash: u64) {}

    /// The observer for a named field or variant of the type `owner`.
    fn member(self, _owner: &'static str, _member: &'static str) -> Self {
        self
    }

    /// The observer for contents that have no name.
    fn inside(self) -> Self {
        self
    }
}

impl Observer for () {}

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("it is nested too deeply")]
    TooDeep,
    #[error("{0}")]
    Serialize(Box<str>),
}

impl ser::Error for Error {
    fn custom<T: Display>(message: T) -> Error {
        Error::Serialize(message.to_string().into())
    }
}

type Hashed = Result<u64, Error>;

/// A serializer whose result is the hash.
#[derive(Clone, Copy)]
pub(super) struct Fingerprint<O> {
    levels_left: usize,
    human_readable: bool,
    /// The value is an item of a list that is longer than `MAX_SUMMED_BYTES`.
    in_long_list: bool,
    observer: O,
}

#[inline(always)]
const fn mix(hash: u64, next: u64) -> u64 {
    (hash ^ next).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
}

/// An optimised build works this out as it compiles.
#[inline(always)]
const fn hash_name(name: &str) -> u64 {
    let (bytes, mut hash, mut at) = (name.as_bytes(), 1, 0);
    while at < bytes.len() {
        hash = mix(hash, bytes[at] as u64);
        at += 1;
    }
    hash
}

/// A plain part's description and its hash.
macro_rules! plain {
    ($words:expr) => {
        ($words, const { hash_name($words) })
    };
}

impl<O: Observer> Fingerprint<O> {
    /// `human_readable` must be the encoding's, since a type may show each kind another form.
    #[inline]
    pub(super) fn new(max_depth: usize, human_readable: bool, observer: O) -> Self {
        Fingerprint { levels_left: max_depth, human_readable, in_long_list: false, observer }
    }

    #[inline(always)]
    fn descend(self, levels: usize, observer: O) -> Result<Self, Error> {
        let Some(levels_left) = self.levels_left.checked_sub(levels) else {
            return Err(Error::TooDeep);
        };
        Ok(Fingerprint { levels_left, in_long_list: false, observer, ..self })
    }

    /// Only adds, so that the loop over a list of numbers can be vectorised.
    #[inline(always)]
    fn leaf(self, (words, hash): (&'static str, u64), content: u64) -> Hashed {
        self.observer.note(Part::Plain(words), content);
        if content == 0 {
            self.observer.note(Part::Blank, 0);
        }
        Ok(hash.wrapping_add(content))
    }

    /// The bytes' order does not count, since they may spell out a hash map.
    #[inline]
    fn text(self, kind: (&'static str, u64), bytes: &[u8]) -> Hashed {
        let summed = if bytes.len() <= MAX_SUMMED_BYTES { bytes } else { &[] };
        let sum = summed.iter().map(|byte| u32::from(*byte)).sum::<u32>();
        self.leaf(kind, ((bytes.len() as u64) << 32) | u64::from(sum))
    }

    #[inline]
    fn float(self, kind: (&'static str, u64), value: f64) -> Hashed {
        match value {
            _ if value.is_nan() => self.leaf(plain!("NaN"), 1),
            f64::INFINITY => self.leaf(plain!("infinity"), 1),
            f64::NEG_INFINITY => self.leaf(plain!("minus infinity"), 1),
            _ => self.leaf(kind, value.to_bits()),
        }
    }

    #[inline(always)]
    fn open_struct(self, name: &'static str, fields: usize) -> Result<Fields<O>, Error> {
        self.observer.note(Part::Struct(name, fields), 0);
        let inner = self.descend(1, self.observer.member(name, ""))?;
        Ok(Fields { inner, owner: name, hash: hash_name(name) })
    }

    #[inline(always)]
    fn open_variant(
        self,
        name: &'static str,
        variant: &'static str,
        levels: usize,
    ) -> Result<Fields<O>, Error> {
        self.observer.note(Part::Variant(name, variant), 0);
        let inner = self.descend(levels, self.observer.member(name, variant))?;
        Ok(Fields { inner, owner: variant, hash: mix(hash_name(name), hash_name(variant)) })
    }

    #[inline(always)]
    fn open_items(self) -> Result<Items<O>, Error> {
        let inner = self.descend(1, self.observer.inside())?;
        Ok(Items { inner, outer: self.observer, count: 0, sum: 0, key: 0 })
    }
}

macro_rules! integers {
    ($($method:ident($type:ty);)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Hashed {
            self.leaf(plain!(concat!("a `", stringify!($type), "`")), value as u64)
        }
    )*};
}

impl<O: Observer> Serializer for Fingerprint<O> {
    type Ok = u64;
    type Error = Error;
    type SerializeSeq = Items<O>;
    type SerializeMap = Items<O>;
    type SerializeTuple = Fields<O>;
    type SerializeTupleStruct = Fields<O>;
    type SerializeTupleVariant = Fields<O>;
    type SerializeStruct = Fields<O>;
    type SerializeStructVariant = Fields<O>;

    integers! {
        serialize_bool(bool); serialize_char(char);
        serialize_i8(i8); serialize_i16(i16); serialize_i32(i32); serialize_i64(i64);
        serialize_u16(u16); serialize_u32(u32); serialize_u64(u64);
    }

    /// With a constant for each byte, an optimised build needs no loop for a `Vec<u8>`.
    #[inline]
    fn serialize_u8(self, value: u8) -> Hashed {
        self.leaf(plain!("a `u8`"), if self.in_long_list { 1 } else { value.into() })
    }

    #[inline]
    fn serialize_i128(self, value: i128) -> Hashed {
        self.leaf(plain!("a `i128`"), mix(0, (value >> 64) as u64) ^ value as u64)
    }

    #[inline]
    fn serialize_u128(self, value: u128) -> Hashed {
        self.leaf(plain!("a `u128`"), mix(0, (value >> 64) as u64) ^ value as u64)
    }

    #[inline]
    fn serialize_f32(self, value: f32) -> Hashed {
        self.float(plain!("a `f32`"), value.into())
    }

    #[inline]
    fn serialize_f64(self, value: f64) -> Hashed {
        self.float(plain!("a `f64`"), value)
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Hashed {
        self.text(plain!("a string"), value.as_bytes())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Hashed {
        self.text(plain!("bytes"), value)
    }

    #[inline]
    fn serialize_unit(self) -> Hashed {
        self.leaf(plain!("`()`"), 1)
    }

    #[inline]
    fn serialize_none(self) -> Hashed {
        self.leaf(plain!("`None`"), 1)
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Hashed {
        let hash = self.leaf(plain!("`Some`"), 1)?;
        Ok(mix(hash, value.serialize(self.descend(1, self.observer.inside())?)?))
    }

    #[inline]
    fn serialize_unit_struct(self, name: &'static str) -> Hashed {
        self.observer.note(Part::Struct(name, 0), 0);
        Ok(hash_name(name))
    }

    #[inline(always)]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Hashed {
        let mut fields = self.open_struct(name, 1)?;
        fields.add(value).map(|()| fields.hash)
    }

    #[inline(always)]
    fn serialize_tuple_struct(self, name: &'static str, len: usize) -> Result<Fields<O>, Error> {
        self.open_struct(name, len)
    }

    #[inline(always)]
    fn serialize_struct(self, name: &'static str, len: usize) -> Result<Fields<O>, Error> {
        self.open_struct(name, len)
    }

    #[inline(always)]
    fn serialize_unit_variant(self, name: &'static str, _: u32, variant: &'static str) -> Hashed {
        Ok(self.open_variant(name, variant, 0)?.hash)
    }

    #[inline(always)]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Hashed {
        let mut fields = self.open_variant(name, variant, 1)?;
        fields.add(value).map(|()| fields.hash)
    }

    // These two take two levels, as they do in JSON and MessagePack.
    #[inline(always)]
    fn serialize_tuple_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Fields<O>, Error> {
        self.open_variant(name, variant, 2)
    }

    #[inline(always)]
    fn serialize_struct_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Fields<O>, Error> {
        self.open_variant(name, variant, 2)
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Fields<O>, Error> {
        self.observer.note(Part::Tuple(len), 0);
        let inner = self.descend(1, self.observer.inside())?;
        Ok(Fields { inner, owner: "", hash: const { hash_name("a tuple") } })
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Items<O>, Error> {
        self.observer.note(Part::Plain("a list"), 0);
        let mut items = self.open_items()?;
        items.inner.in_long_list = len.is_some_and(|len| len > MAX_SUMMED_BYTES);
        Ok(items)
    }

    #[inline]
    fn serialize_map(self, _: Option<usize>) -> Result<Items<O>, Error> {
        self.open_items()
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        self.human_readable
    }
}

/// Contents whose order counts.
pub(super) struct Fields<O> {
    inner: Fingerprint<O>,
    owner: &'static str,
    hash: u64,
}

impl<O: Observer> Fields<O> {
    #[inline(always)]
    fn add<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.hash = mix(self.hash, value.serialize(self.inner)?);
        Ok(())
    }

    #[inline(always)]
    fn add_named<T>(&mut self, name: &'static str, value: &T) -> Result<(), Error>
    where
        T: Serialize + ?Sized,
    {
        let observer = self.inner.observer.member(self.owner, name);
        let hash = value.serialize(Fingerprint { observer, ..self.inner })?;
        observer.note_value::<T>(hash);
        self.hash = mix(self.hash ^ hash_name(name), hash);
        Ok(())
    }
}

macro_rules! fields {
    ($($trait:ident::$method:ident($($name:ident)?) => $add:ident;)*) => {$(
        impl<O: Observer> ser::$trait for Fields<O> {
            type Ok = u64;
            type Error = Error;

            #[inline(always)]
            fn $method<T>(&mut self, $($name: &'static str,)? value: &T) -> Result<(), Error>
            where
                T: Serialize + ?Sized,
            {
                self.$add($($name,)? value)
            }

            #[inline]
            fn end(self) -> Hashed {
                Ok(self.hash)
            }
        }
    )*};
}

fields! {
    SerializeTuple::serialize_element() => add;
    SerializeTupleStruct::serialize_field() => add;
    SerializeTupleVariant::serialize_field() => add;
    SerializeStruct::serialize_field(name) => add_named;
    SerializeStructVariant::serialize_field(name) => add_named;
}

/// Contents whose order does not count.
pub(super) struct Items<O> {
    inner: Fingerprint<O>,
    outer: O,
    count: usize,
    sum: u64,
    /// The hash of the key whose value is next.
    key: u64,
}

impl<O: Observer> ser::SerializeSeq for Items<O> {
    type Ok = u64;
    type Error = Error;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.sum = self.sum.wrapping_add(value.serialize(self.inner)?);
        self.count = self.count.wrapping_add(1);
        Ok(())
    }

    #[inline]
    fn end(self) -> Hashed {
        if self.count == 0 {
            self.outer.note(Part::Blank, 0);
        }
        Ok(mix(const { hash_name("a list") }, self.sum))
    }
}

impl<O: Observer> ser::SerializeMap for Items<O> {
    type Ok = u64;
    type Error = Error;

    #[inline]
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.key = mix(0, key.serialize(self.inner)?);
        Ok(())
    }

    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        let hash = value.serialize(self.inner)?;
        self.inner.observer.note_value::<T>(hash);
        self.sum = self.sum.wrapping_add(mix(self.key, hash));
        self.count = self.count.wrapping_add(1);
        Ok(())
    }

    #[inline]
    fn end(self) -> Hashed {
        self.outer.note(Part::Map(self.count), 0);
        Ok(mix(const { hash_name("a map") }, self.sum))
    }
}

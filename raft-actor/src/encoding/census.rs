//! Counts a value's parts by the field that they are in, to say how two values differ.
//!
//! It is slow, so it is taken only once their fingerprints have differed. Its size follows the
//! type's, and not the value's.

use std::any::type_name;
use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::fmt;

use super::fingerprint::{Observer, Part};

#[derive(Default)]
pub(super) struct Census(RefCell<HashMap<(Place, Part), Tally>>);

/// The nearest field or variant that has a name.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Place {
    owner: &'static str,
    member: &'static str,
    /// How far below that, so that the `None` in `Some(None)` has a place of its own.
    levels: u8,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    /// The outer parts are met first, and a difference there explains those within.
    met: usize,
    count: u64,
    contents: u64,
}

impl Tally {
    fn differs(self, other: Tally) -> bool {
        (self.count, self.contents) != (other.count, other.contents)
    }
}

/// Enters parts in a census.
#[derive(Clone, Copy)]
pub(super) struct Counter<'a>(&'a Census, Place);

impl Observer for Counter<'_> {
    fn note(self, part: Part, content: u64) {
        let mut tallies = self.0.0.borrow_mut();
        let first = Tally { met: tallies.len(), ..Tally::default() };
        let tally = tallies.entry((self.1, part)).or_insert(first);
        tally.count += 1;
        tally.contents = tally.contents.wrapping_add(content);
    }

    /// No field of a struct is a bare `str`. Serde passes a tag as one.
    fn note_value<T: ?Sized>(self, hash: u64) {
        if type_name::<T>() == type_name::<str>() {
            self.note(Part::Tag(hash), 0);
        }
    }

    fn member(self, owner: &'static str, member: &'static str) -> Self {
        Counter(self.0, Place { owner, member, levels: 0 })
    }

    fn inside(self) -> Self {
        Counter(self.0, Place { levels: self.1.levels.saturating_add(1), ..self.1 })
    }
}

impl Census {
    pub(super) fn counter(&self) -> Counter<'_> {
        Counter(self, Place::default())
    }

    /// A part that the copy has more of, in words. A `Deserialize` that only tidies a value, as by
    /// trimming a string or dropping a list's repeats, adds none. Most losses do: another
    /// variant, a `None`, a struct with fewer fields, or the zero of a field that was not read.
    pub(super) fn substitution(&self, copy: &Census) -> Option<String> {
        let (place, new) = copy.first(self, |_, copy, own| copy.count > own.count)?;
        let lost = |at, own: Tally, copy: Tally| at == place && own.count > copy.count;
        Some(match self.first(copy, lost) {
            _ if new == Part::Blank => format!("a value{place} comes back as zero or empty"),
            _ if matches!(new, Part::Tag(_)) => format!("the tag{place} names another variant"),
            Some((_, old)) => format!("{old}{place} comes back as {new}"),
            None => format!("it comes back with {new}{place}"),
        })
    }

    /// Any difference that the counts show, in words.
    pub(super) fn difference(&self, copy: &Census) -> Option<String> {
        self.substitution(copy).or_else(|| {
            let (place, part) = self.first(copy, |_, own, copy| own.differs(copy))?;
            Some(format!("{part}{place} comes back changed, or not at all"))
        })
    }

    /// The names of the fields and variants whose contents differ in the copy.
    pub(super) fn changed_members(&self, copy: &Census) -> BTreeSet<&'static str> {
        let (own, copy) = (self.0.borrow(), copy.0.borrow());
        let changed =
            own.iter().filter(|(key, own)| copy.get(key).is_none_or(|copy| own.differs(*copy)));
        changed.map(|((place, _), _)| place.member).filter(|name| !name.is_empty()).collect()
    }

    /// The outermost part whose tallies, here and in `other`, are `wanted`.
    fn first(
        &self,
        other: &Census,
        wanted: impl Fn(Place, Tally, Tally) -> bool,
    ) -> Option<(Place, Part)> {
        let (own, other) = (self.0.borrow(), other.0.borrow());
        let found = own.iter().filter(|(key, tally)| {
            wanted(key.0, **tally, other.get(key).copied().unwrap_or_default())
        });
        found.min_by_key(|(_, tally)| tally.met).map(|(key, _)| *key)
    }
}

/// Follows a noun, and is empty at the top of the value.
impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.owner, self.member) {
            ("", _) => Ok(()),
            (owner, "") => write!(f, " in `{owner}`"),
            (owner, member) => write!(f, " in `{owner}::{member}`"),
        }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Part::Plain(words) => f.write_str(words),
            Part::Blank => f.write_str("a zero or empty value"),
            Part::Tag(_) => f.write_str("a tag"),
            Part::Variant(name, variant) => write!(f, "`{name}::{variant}`"),
            Part::Struct(name, fields) => write!(f, "a {fields}-field `{name}`"),
            Part::Tuple(len) => write!(f, "a {len}-tuple"),
            Part::Map(len) => write!(f, "a {len}-entry map"),
        }
    }
}

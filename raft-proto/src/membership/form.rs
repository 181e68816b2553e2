//! How a membership is stored and sent, in any serde format.
//!
//! Form 2 is form 1 with the attributes at its end. A membership keeps form 1 until it is given an
//! attribute, so a cluster that uses none stays readable by the first release. Formats such as
//! bincode have no optional fields, so the reader goes by the version that comes first.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::ser::SerializeStruct;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Attributes, Member, Membership};
use crate::codec::bounded;
use crate::{LogId, NodeId};

const FIELDS: &[&str] =
    &["version", "id", "members", "voters", "outgoing", "retired", "leave_by_hand", "attributes"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "u8", try_from = "u8")]
pub(super) enum Form {
    #[default]
    Plain = 1,
    WithAttributes = 2,
}

impl From<Form> for u8 {
    fn from(form: Form) -> u8 {
        form as u8
    }
}

impl TryFrom<u8> for Form {
    type Error = String;
    fn try_from(version: u8) -> Result<Form, String> {
        match version {
            1 => Ok(Form::Plain),
            2 => Ok(Form::WithAttributes),
            _ => Err(format!("version {version} is unknown; use a newer release")),
        }
    }
}

impl Serialize for Membership {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let plain = self.form == Form::Plain;
        let mut out =
            serializer.serialize_struct("Membership", FIELDS.len() - usize::from(plain))?;
        out.serialize_field("version", &self.form)?;
        out.serialize_field("id", &self.id)?;
        out.serialize_field("members", &Vec::from_iter(&self.members))?;
        out.serialize_field("voters", &self.voters)?;
        out.serialize_field("outgoing", &self.outgoing)?;
        out.serialize_field("retired", &self.retired)?;
        out.serialize_field("leave_by_hand", &self.leave_by_hand)?;
        if !plain {
            out.serialize_field("attributes", &self.attributes)?;
        }
        out.end()
    }
}

#[derive(Deserialize)]
#[serde(transparent)]
struct Members(#[serde(deserialize_with = "bounded")] BTreeMap<NodeId, Member>);

#[derive(Deserialize)]
#[serde(transparent)]
struct Ids(#[serde(deserialize_with = "bounded")] BTreeSet<NodeId>);

#[derive(Deserialize)]
struct Fields {
    version: Form,
    id: LogId,
    members: Members,
    voters: Ids,
    outgoing: Ids,
    retired: Ids,
    leave_by_hand: bool,
    #[serde(default)]
    attributes: Attributes,
}

struct EitherForm;

impl<'de> Visitor<'de> for EitherForm {
    type Value = Fields;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a membership")
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Fields, A::Error> {
        Fields::deserialize(MapAccessDeserializer::new(map))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Fields, A::Error> {
        fn next<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(seq: &mut A) -> Result<T, A::Error> {
            seq.next_element()?.ok_or_else(|| A::Error::custom("a membership is cut short"))
        }
        let version = next(&mut seq)?;
        Ok(Fields {
            version,
            id: next(&mut seq)?,
            members: next(&mut seq)?,
            voters: next(&mut seq)?,
            outgoing: next(&mut seq)?,
            retired: next(&mut seq)?,
            leave_by_hand: next(&mut seq)?,
            attributes: match version {
                Form::Plain => Attributes::default(),
                Form::WithAttributes => next(&mut seq)?,
            },
        })
    }
}

impl<'de> Deserialize<'de> for Membership {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Membership, D::Error> {
        let fields = deserializer.deserialize_struct("Membership", FIELDS, EitherForm)?;
        Ok(Membership {
            form: fields.version,
            id: fields.id,
            members: fields.members.0,
            voters: fields.voters.0,
            outgoing: fields.outgoing.0,
            retired: fields.retired.0,
            leave_by_hand: fields.leave_by_hand,
            attributes: fields.attributes,
        })
    }
}

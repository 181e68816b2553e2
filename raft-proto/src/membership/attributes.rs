//! The optional fields of a membership.
//!
//! An attribute is a few bytes under a numeric key, held by one member or by the cluster as a
//! whole. The core reads two, only records the driver's, and keeps those that it does not know. A
//! later release can therefore say more about a member without another stored form.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::NodeId;
use crate::codec::{bounded, pairs};

/// The core's own keys. The driver's are below 256.
pub(super) const PRIORITY: u16 = 256;
pub(super) const WITNESS: u16 = 257;

/// Together these keep the largest membership well within a snapshot's header.
const MAX_KEYS: usize = 15;
const MAX_BYTES: usize = 1024;

/// By owner and key. The owner `None` is the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Attributes(
    #[serde(serialize_with = "pairs", deserialize_with = "bounded")]
    BTreeMap<(Option<NodeId>, u16), Bytes>,
);

impl Attributes {
    pub(super) fn get(&self, owner: Option<NodeId>, key: u16) -> Option<&Bytes> {
        self.0.get(&(owner, key))
    }

    /// An empty value removes the attribute.
    pub(super) fn set(
        &mut self,
        owner: Option<NodeId>,
        key: u16,
        value: &Bytes,
    ) -> Result<(), String> {
        match value.is_empty() {
            true => self.0.remove(&(owner, key)),
            false => self.0.insert((owner, key), value.clone()),
        };
        let owned = || self.0.range((owner, 0)..=(owner, u16::MAX)).map(|(_, value)| value.len());
        if owned().count() > MAX_KEYS || owned().sum::<usize>() > MAX_BYTES {
            return Err(format!(
                "a member has at most {MAX_KEYS} attributes, of {MAX_BYTES} bytes"
            ));
        }
        Ok(())
    }

    pub(super) fn forget(&mut self, member: NodeId) {
        self.0.retain(|(owner, _), _| *owner != Some(member));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// No less than the encoded size, besides the length of the list.
    pub(super) fn size(&self) -> usize {
        self.0.values().map(|value| 16 + value.len()).sum()
    }
}

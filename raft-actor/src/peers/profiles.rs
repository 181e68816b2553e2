//! What each node has lately declared about itself.
//!
//! A profile comes with the answer to a greeting, and counts only for the address that was greeted.
//! So a second process elsewhere, with a copy of a member's directory, cannot speak for the member.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Address, Replica};

use super::table::insert_bounded;
use crate::attributes::MAX_METADATA_BYTES;
use crate::control::Profile;
use crate::view::View;

#[derive(Default)]
pub(crate) struct Profiles(BTreeMap<Replica, (Address, Duration, Profile)>);

impl Profiles {
    pub(crate) fn on_answer(&mut self, now: Duration, from: Replica, via: Address, it: Profile) {
        if via.as_str().len() <= Address::MAX_LEN && it.metadata.len() <= MAX_METADATA_BYTES {
            insert_bounded(&mut self.0, from, (via, now, it));
        }
    }

    /// What `replica` has answered at `address`, within the last two election timeouts.
    pub(crate) fn at(&self, view: &View, replica: Replica, address: &Address) -> Option<&Profile> {
        let (via, at, profile) = self.0.get(&replica)?;
        (via == address && view.now < *at + view.timing.election * 2).then_some(profile)
    }
}

//! The host names that a network knows. Those of the members are kept fresh ahead of need.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use raft_proto::{Address, Membership};
use tokio::time::{Instant, sleep};

use super::name::Name;
use super::resolver::Resolver;
use crate::address::HostPort;
use crate::lock;

const REFRESH_INTERVAL: Duration = Duration::from_secs(15);
/// For a name that has never resolved. Nodes often start before their names are published.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Beyond this, the names that no member or link uses are forgotten.
const MAX_NAMES: usize = 8 * Membership::MAX_MEMBERS;

#[derive(Debug)]
pub(super) struct Names {
    resolver: Resolver,
    known: Mutex<HashMap<(String, u16), Name>>,
    members: Mutex<Vec<Name>>,
}

impl Names {
    pub(super) fn new(resolver: Resolver) -> Names {
        Names { resolver, known: Mutex::default(), members: Mutex::default() }
    }

    /// The name in `address`. It has none if it is an IP address, or malformed.
    pub(super) fn of(&self, address: &Address) -> Option<Name> {
        match HostPort::to_dial(address.as_str()) {
            Ok(HostPort::Name(host, port)) => Some(self.get(host, port)),
            _ => None,
        }
    }

    pub(super) fn get(&self, host: String, port: u16) -> Name {
        let mut known = lock(&self.known);
        if known.len() >= MAX_NAMES {
            known.retain(|_, name| name.is_shared());
        }
        let new = || Name::new(host.clone(), port, self.resolver.clone());
        known.entry((host.clone(), port)).or_insert_with(new).clone()
    }

    pub(super) fn set_members(&self, addresses: &[Address]) {
        let names: Vec<Name> = addresses.iter().filter_map(|address| self.of(address)).collect();
        names.iter().filter(|name| !name.is_resolved()).for_each(Name::refresh);
        *lock(&self.members) = names;
    }

    pub(super) async fn keep_fresh(&self, warn: impl Fn(String)) {
        let mut refreshed = Instant::now();
        loop {
            sleep(RETRY_INTERVAL).await;
            let all = refreshed.elapsed() >= REFRESH_INTERVAL;
            let members = lock(&self.members).clone();
            if all {
                refreshed = Instant::now();
                members.iter().filter_map(Name::stale_warning).for_each(&warn);
            }
            members.iter().filter(|name| all || !name.is_resolved()).for_each(Name::refresh);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_names_are_bounded_and_push_out_none_in_use() {
        let names = Names::new(Resolver::new(|_, _| unreachable!("nothing is looked up")));
        let _in_use = names.of(&"member.test:1".into());
        for stranger in 0..MAX_NAMES + 10 {
            names.of(&format!("stranger-{stranger}.test:1").into()).unwrap();
        }
        let known = lock(&names.known);
        assert!(known.len() <= MAX_NAMES && known.contains_key(&("member.test".into(), 1)));
    }
}

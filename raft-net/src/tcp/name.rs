//! What is known of one `host:port`, so that dialling it never has to wait for a name server.
//!
//! The name server's latest answer stands until it gives another. A lookup that fails or hangs
//! changes nothing.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::resolver::{Answer, Resolver};
use crate::address::is_one_host;

/// A lookup that has taken this long is not relied on.
const SLOW: Duration = Duration::from_millis(250);
/// A lookup that hangs must not hide a name server that is back. So another starts beside it, after
/// twice as long each time, up to this many.
const MAX_LOOKUPS: u32 = 8;

/// Clones share what they know.
#[derive(Clone, Debug)]
pub(super) struct Name {
    host: String,
    port: u16,
    resolver: Resolver,
    record: watch::Sender<Record>,
}

#[derive(Debug, Default)]
pub(super) struct Record {
    /// The latest answer, with the address that last worked first.
    addresses: Vec<SocketAddr>,
    /// When the lookup that gave that answer began.
    as_of: Option<Instant>,
    /// Where a peer that goes by this name last called from, with the name's port.
    caller: Option<SocketAddr>,
    /// Why the latest lookup to end failed.
    failure: Option<String>,
    lookups: u32,
    /// When the first and the last lookup began, of those since one last ended.
    pending: Option<(Instant, Instant)>,
}

impl Name {
    pub(super) fn new(host: String, port: u16, resolver: Resolver) -> Name {
        Name { host, port, resolver, record: watch::Sender::default() }
    }

    /// Starts a lookup, unless one is under way. It returns at once.
    pub(super) fn refresh(&self) {
        let (now, mut begun) = (Instant::now(), false);
        self.record.send_if_modified(|record| {
            begun = record.begin_lookup(now);
            false
        });
        if begun {
            let record = self.record.clone();
            let done = move |answer| record.send_modify(|record| record.end_lookup(now, answer));
            if let Err(error) = self.resolver.start(&self.host, self.port, done.clone()) {
                done(Err(error));
            }
        }
    }

    pub(super) fn watch(&self) -> watch::Receiver<Record> {
        self.record.subscribe()
    }

    pub(super) fn is_resolved(&self) -> bool {
        !self.record.borrow().addresses.is_empty()
    }

    /// What to tell the operator, if the name has an address only from an earlier lookup.
    pub(super) fn stale_warning(&self) -> Option<String> {
        let record = self.record.borrow();
        let known = record.addresses.first().filter(|_| record.is_in_doubt())?;
        let (host, error) = (&self.host, record.error());
        Some(format!("cannot look up {host}, so its last address, {known}, is kept: {error}"))
    }

    /// Whether anything but this handle uses the name.
    pub(super) fn is_shared(&self) -> bool {
        self.record.sender_count() > 1
    }

    /// The peer has answered at `remote`.
    pub(super) fn worked(&self, remote: SocketAddr) {
        self.record.send_if_modified(|record| {
            record.prefer(remote);
            false
        });
    }

    /// A peer that goes by this name has connected from `source`.
    pub(super) fn called_from(&self, mut source: SocketAddr) {
        source.set_ip(source.ip().to_canonical());
        source.set_port(self.port);
        self.record.send_modify(|record| record.caller = Some(source));
    }
}

impl Record {
    /// The addresses to try, best first.
    pub(super) fn candidates(&self) -> Vec<SocketAddr> {
        // Behind a proxy, the caller's address is someone else's. So it is a last resort.
        let guess = self.caller.filter(|at| self.is_in_doubt() && !self.addresses.contains(at));
        self.addresses.iter().copied().chain(guess).collect()
    }

    /// Whether the name has addresses, and `remote` is no longer one to try.
    pub(super) fn has_moved_from(&self, remote: SocketAddr) -> bool {
        !self.addresses.is_empty() && !self.candidates().contains(&remote)
    }

    pub(super) fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    /// Whether the name server is failing or slow.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.failure.is_some() || self.pending.is_some_and(|(first, _)| first.elapsed() >= SLOW)
    }

    /// Why there is no address.
    pub(super) fn error(&self) -> io::Error {
        io::Error::other(self.failure.as_deref().unwrap_or("the name server does not answer"))
    }

    fn begin_lookup(&mut self, now: Instant) -> bool {
        let spacing = Duration::from_secs(1 << self.lookups);
        let due = self.pending.is_none_or(|(_, last)| now >= last + spacing);
        if !due || self.lookups == MAX_LOOKUPS {
            return false;
        }
        self.lookups += 1;
        self.pending = Some((self.pending.map_or(now, |(first, _)| first), now));
        true
    }

    fn end_lookup(&mut self, began: Instant, answer: Answer) {
        self.lookups -= 1;
        if self.pending.is_some_and(|(first, _)| began >= first) {
            self.pending = None;
        }
        if self.as_of.is_some_and(|as_of| began < as_of) {
            return;
        }
        let hosts = |found: Vec<SocketAddr>| -> Vec<SocketAddr> {
            found.into_iter().filter(|remote| is_one_host(remote.ip())).collect()
        };
        self.failure = match answer.map(hosts) {
            Err(error) => Some(error.to_string()),
            Ok(found) if found.is_empty() => Some("the name has no address of a host".into()),
            Ok(found) => {
                let best = std::mem::replace(&mut self.addresses, found).first().copied();
                best.inspect(|best| self.prefer(*best));
                self.as_of = Some(began);
                None
            }
        };
    }

    fn prefer(&mut self, remote: SocketAddr) {
        if let Some(at) = self.addresses.iter().position(|known| *known == remote) {
            self.addresses[..=at].rotate_right(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    #[test]
    fn lookups_that_hang_are_joined_by_ever_fewer_others() {
        let (mut record, start) = (Record::default(), Instant::now());
        let begins = |second: &u64| record.begin_lookup(start + Duration::from_secs(*second));
        assert_eq!((0..5000).filter(begins).collect::<Vec<_>>(), [0, 2, 6, 14, 30, 62, 126, 254]);
    }

    #[test]
    fn a_late_answer_does_not_replace_a_newer_one() {
        let (mut record, early) = (Record::default(), Instant::now());
        let late = early + Duration::from_secs(2);
        assert!(record.begin_lookup(early) && record.begin_lookup(late));
        record.end_lookup(late, Ok(vec![at(2)]));
        record.end_lookup(early, Ok(vec![at(1)]));
        assert_eq!(record.candidates(), [at(2)]);
    }

    #[test]
    fn the_address_that_worked_stays_first_and_outlasts_useless_answers() {
        let (mut record, now) = (Record::default(), Instant::now());
        let wildcard = "0.0.0.0:1".parse().unwrap();
        let answers = [vec![at(2), at(1)], vec![at(1), at(2)], vec![wildcard], vec![]];
        for answer in answers.map(Ok).into_iter().chain([Err(io::Error::other("no such name"))]) {
            assert!(record.begin_lookup(now));
            record.end_lookup(now, answer);
            assert_eq!(record.candidates(), [at(2), at(1)]);
        }
    }
}

//! Warns, in the log and in a metric, well before a certificate runs out.
//!
//! An established connection outlives its certificate. Without a warning, the first sign would be
//! a cluster that cannot reconnect.

use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use der::DateTime;
use metrics::{Gauge, describe_gauge, gauge};
use raft_proto::NodeId;

use super::x509::{self, Certificate};
use crate::lock;
use crate::text::printable;

const METRIC: &str = "raft_certificate_expiry_timestamp_seconds";
const DAY: i64 = 24 * 60 * 60;
const WARNING_DAYS: i64 = 30;

/// When one set of TLS files runs out.
pub(super) struct Expiry {
    node: Deadline,
    authority: Deadline,
}

/// The earliest end of some certificates.
struct Deadline {
    end: DateTime,
    what: String,
    remedy: &'static str,
    /// The days left at the last warning.
    warned: Mutex<Option<i64>>,
}

impl Expiry {
    pub(super) fn new(
        (chain_file, chain): (&Path, &[Certificate<'_>]),
        (ca_file, authorities): (&Path, &[Certificate<'_>]),
    ) -> Expiry {
        let path = x509::path(chain, authorities);
        let own = path.iter().map(|certificate| certificate.not_after).min();
        let what = match own == chain.first().map(|leaf| leaf.not_after) {
            true => "the certificate",
            false => "an intermediate certificate",
        };
        Expiry {
            node: Deadline::new(
                own,
                format!("{what} in {}", chain_file.display()),
                "renew it, or new connections will be refused",
            ),
            authority: Deadline::new(
                authorities.iter().map(|authority| authority.not_after).min(),
                format!("an authority's certificate in {}", ca_file.display()),
                "replace it, or remove it if it is no longer used",
            ),
        }
    }

    /// Logs what is about to run out, once for each day.
    pub(super) fn warn(&self) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        for warning in [&self.node, &self.authority].iter().filter_map(|due| due.warning(now)) {
            tracing::warn!("{}", printable(&warning));
        }
    }
}

impl Deadline {
    fn new(end: Option<DateTime>, what: String, remedy: &'static str) -> Deadline {
        Deadline { end: end.unwrap_or(DateTime::INFINITY), what, remedy, warned: Mutex::default() }
    }

    fn warning(&self, now: Duration) -> Option<String> {
        let Deadline { end, what, remedy, warned } = self;
        let left = end.unix_duration().as_secs().cast_signed() - now.as_secs().cast_signed();
        let days = left.div_euclid(DAY);
        if days >= WARNING_DAYS || lock(warned).replace(days) == Some(days) {
            return None;
        }
        Some(match days {
            ..0 => format!("{what} expired at {end}; {remedy}"),
            0 => format!("{what} expires within a day, at {end}; {remedy}"),
            _ => format!("{what} expires within {} days, at {end}; {remedy}", days + 1),
        })
    }
}

/// The metric, for one node.
pub(super) struct Gauges {
    node: Gauge,
    authority: Gauge,
}

impl Gauges {
    pub(super) fn new(id: NodeId) -> Gauges {
        describe_gauge!(
            METRIC,
            "When the first certificate of the node's own chain, or of its authorities, runs out, \
             in Unix time."
        );
        let of = |kind: &'static str| gauge!(METRIC, "node" => id.to_string(), "kind" => kind);
        Gauges { node: of("node"), authority: of("authority") }
    }

    pub(super) fn show(&self, expiry: &Expiry) {
        self.node.set(expiry.node.end.unix_duration());
        self.authority.set(expiry.authority.end.unix_duration());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warnings_begin_thirty_days_ahead_come_daily_and_say_when_it_has_expired() {
        let end = DateTime::new(2031, 5, 1, 0, 0, 0).unwrap();
        let deadline = Deadline::new(Some(end), "it".into(), "act");
        let start = end.unix_duration() - Duration::from_hours(40 * 24);
        let hours = (0..41 * 24).map(|hour| start + Duration::from_hours(hour));
        let warnings: Vec<String> = hours.filter_map(|now| deadline.warning(now)).collect();
        assert_eq!(warnings.len(), 31);
        assert_eq!(warnings[0], "it expires within 30 days, at 2031-05-01T00:00:00Z; act");
        assert_eq!(warnings[29], "it expires within a day, at 2031-05-01T00:00:00Z; act");
        assert_eq!(warnings[30], "it expired at 2031-05-01T00:00:00Z; act");
    }
}

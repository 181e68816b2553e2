//! The rule that one loss is repaired once.
//!
//! A sender streams numbered data, such as forwarded commands or the bytes of a snapshot. When the
//! receiver reports a gap, the sender *rewinds*: it sends everything again from there. But each
//! packet that was already under way behind the lost one reports the same gap. To rewind for
//! every report would fill the link with copies.
//!
//! The rule only saves traffic. Receivers discard copies, so safety does not depend on it.

use std::time::Duration;

/// Remembers a sender's last rewind. Not a stable interface.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Rewinds {
    /// From which position, and when.
    last: Option<(u64, Duration)>,
}

impl Rewinds {
    /// The receiver reports that it lacks everything from position `from`. Returns whether that is
    /// news, and if so records that the sender rewinds now.
    ///
    /// The same report is news again after `patience`, since the repair may have been lost too.
    pub fn begin(&mut self, now: Duration, from: u64, patience: Duration) -> bool {
        let is_news = self.last.is_none_or(|(last, at)| last != from || now >= at + patience);
        if is_news {
            self.last = Some((from, now));
        }
        is_news
    }

    /// Whether the last rewind was to `position`.
    pub(crate) fn began_at(&self, position: u64) -> bool {
        self.last.is_some_and(|(from, _)| from == position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_secs(10);

    fn begin(rewinds: &mut Rewinds, second: u64, from: u64) -> bool {
        rewinds.begin(Duration::from_secs(second), from, PATIENCE)
    }

    #[test]
    fn repeated_report_is_news_only_once_patience_has_run_out() {
        let mut rewinds = Rewinds::default();
        assert!(begin(&mut rewinds, 0, 7));
        assert!(!begin(&mut rewinds, 9, 7));
        assert!(begin(&mut rewinds, 10, 7), "an ignored report must not extend the wait");
        assert!(!begin(&mut rewinds, 19, 7));
    }

    #[test]
    fn report_of_another_loss_is_news_at_once() {
        let mut rewinds = Rewinds::default();
        assert!(begin(&mut rewinds, 0, 7));
        assert!(begin(&mut rewinds, 0, 8));
        assert!(rewinds.began_at(8) && !rewinds.began_at(7));
    }
}

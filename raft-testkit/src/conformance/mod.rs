//! Checks an implementation of one of the three traits against its contract.
//!
//! Each suite stops at the first broken rule, and names it. None can cut the power, so none shows
//! that a write was really synced. Dropping a suite's future abandons the check. A later release may
//! check more of the same contract.

mod machine;
mod network;
mod store;

use std::fmt;

pub use self::machine::check_state_machine;
pub use self::network::check_network;
pub use self::store::check_log_store;
use crate::contrast::contrast;

/// A rule of a trait's contract that an implementation broke.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BrokenRule {
    /// The rule.
    pub rule: &'static str,
    /// What happened instead.
    pub detail: String,
}

impl fmt::Display for BrokenRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "broken rule: {}; {}", self.rule, self.detail)
    }
}

/// The same as `Display`, because `unwrap` and `?` in a test print this.
impl fmt::Debug for BrokenRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for BrokenRule {}

type Checked<T = ()> = Result<T, BrokenRule>;

#[derive(Clone, Copy)]
struct Rule(&'static str);

impl Rule {
    fn broken(self, detail: impl fmt::Display) -> BrokenRule {
        BrokenRule { rule: self.0, detail: detail.to_string() }
    }

    fn require(self, holds: bool, otherwise: impl fmt::Display) -> Checked {
        if holds { Ok(()) } else { Err(self.broken(otherwise)) }
    }

    fn ok<T>(self, call: &str, result: Result<T, impl fmt::Display>) -> Checked<T> {
        result.map_err(|error| self.broken(format_args!("`{call}` failed: {error}")))
    }

    fn same<T: PartialEq + fmt::Debug + ?Sized>(self, what: &str, found: &T, due: &T) -> Checked {
        if found == due {
            return Ok(());
        }
        let [found, due] = contrast(found, due);
        Err(self.broken(format_args!("{what} is {found} and should be {due}")))
    }
}

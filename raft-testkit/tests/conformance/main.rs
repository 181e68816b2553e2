//! The shipped implementations pass the conformance suites, and broken ones fail by name.

mod machine;
mod network;
mod store;

use raft_testkit::conformance::BrokenRule;

#[track_caller]
fn assert_breaks(outcome: Result<(), BrokenRule>, rule: &str) {
    let broken = outcome.expect_err(rule);
    assert!(broken.rule.contains(rule), "expected {rule:?}, and got {broken}");
    assert!(broken.to_string().contains(broken.rule));
}

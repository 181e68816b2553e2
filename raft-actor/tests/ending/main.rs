//! How calls end at their deadlines, and what a node that has ended still holds.

mod deadlines;
mod lock;
#[expect(dead_code, unused_imports, reason = "it is shared with a larger suite")]
#[path = "../node/support/mod.rs"]
mod support;

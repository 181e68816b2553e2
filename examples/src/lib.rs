//! The `raft-kv` server. It is a library so that the tests of real processes can build it too.

#[doc(hidden)]
pub mod kv;

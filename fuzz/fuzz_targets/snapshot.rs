//! The parser of snapshot files.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    raft_storage::fuzz::snapshot(bytes);
});

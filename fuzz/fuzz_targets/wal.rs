//! Recovery of the write-ahead log.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    raft_storage::fuzz::wal(bytes);
});

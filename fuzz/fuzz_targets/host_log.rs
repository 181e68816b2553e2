//! Recovery of the log that the groups of a host share.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    raft_storage::fuzz::host_log(bytes);
});

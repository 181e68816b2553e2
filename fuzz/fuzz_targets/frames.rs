//! The parser of frames and packets.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    raft_net::fuzz::frames(bytes);
});

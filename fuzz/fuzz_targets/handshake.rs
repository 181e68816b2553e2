//! The parser of handshakes.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    raft_net::fuzz::handshake(bytes);
});

//! The network trait and the TCP, TLS and in-process transports of raft-actor.

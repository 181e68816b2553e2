//! The raft-kv server and small examples.

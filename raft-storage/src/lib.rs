//! The log store trait, write-ahead log and snapshot files of raft-actor.

//! A deterministic simulator and conformance suites for raft-actor.

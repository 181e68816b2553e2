//! Inspects, verifies, restores and recovers raft-actor data directories.

//! The write-ahead log and the snapshot files, on a disk that fails in every way we can think of.

mod crashes;
mod damage;
mod descriptors;
mod directory;
mod healing;
mod host;
mod model;
mod parsers;
mod snapshots;
mod spares;
mod tampering;

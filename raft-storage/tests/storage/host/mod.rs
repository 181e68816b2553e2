//! The log that the groups of a host share.

mod cleaning;
mod crashes;
mod damage;
mod directory;
mod full_disk;
mod model;
mod sharing;
mod snapshots;
mod watched;

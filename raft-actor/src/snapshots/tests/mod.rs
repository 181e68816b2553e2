//! Each protocol of this folder, run alone.

mod compaction;
mod outlived;
mod transfer;

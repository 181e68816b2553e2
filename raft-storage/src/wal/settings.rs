//! Where a log is, and how it is opened.

use std::path::PathBuf;
use std::sync::Arc;

use crate::disk::Disk;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) dir: PathBuf,
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) segment_bytes: u64,
    pub(crate) read_only: bool,
    /// The disk is simulated, so no thread may touch it.
    pub(crate) inline: bool,
}

//! A real file that appears whole or not at all, and replaces none.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Disk, File, Mode, OsDisk, descriptors, parent};
use crate::error::{Context, Result};

/// It grows under a temporary name. Dropped unfinished, it leaves nothing.
#[derive(Debug)]
pub(crate) struct NewFile {
    pub(crate) file: Arc<dyn File>,
    pub(crate) path: PathBuf,
    temporary: PathBuf,
}

fn check_free(path: &Path) -> Result<()> {
    match path.symlink_metadata() {
        Ok(_) => Err(ErrorKind::AlreadyExists.into()).doing("create", path),
        Err(_) => Ok(()),
    }
}

impl NewFile {
    pub(crate) fn create(path: &Path) -> Result<NewFile> {
        check_free(path)?;
        let temporary = path.with_added_extension(format!("{:08x}.tmp", fastrand::u32(..)));
        let file = descriptors::wait_for(|| OsDisk.open(&temporary, Mode::Create));
        Ok(NewFile { file: file.doing("create", path)?, path: path.into(), temporary })
    }

    /// Makes it durable under its own name.
    pub(crate) fn finish(self) -> Result<()> {
        self.file.sync().doing("write", &self.path)?;
        check_free(&self.path)?;
        OsDisk
            .rename(&self.temporary, &self.path)
            .and_then(|()| descriptors::wait_for(|| OsDisk.sync_dir(parent(&self.path))))
            .doing("create", &self.path)
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        let _ = OsDisk.remove(&self.temporary);
    }
}

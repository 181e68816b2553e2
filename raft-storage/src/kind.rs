//! Tells a lone node's directory from a host's.
//!
//! Each would take the other's for empty or for damaged, and then found a cluster in it or set its
//! files aside. So this is asked first, and it works on a damaged directory too.

use std::io::ErrorKind;
use std::path::Path;

use crate::disk::{Disk, Mode};
use crate::error::{Context, Result};
use crate::header::{self, HOST_VERSION};
use crate::wal::{aside, manifest, segment};
use crate::{StorageError, host, snapshot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Node,
    Host,
}

impl Kind {
    /// A header that can be read decides. Failing that, the files' names do.
    pub(crate) fn of(disk: &dyn Disk, dir: &Path) -> Result<Option<Kind>> {
        for (name, magic, offset) in [
            (manifest::NAME, manifest::MAGIC, 0),
            (manifest::NAME, manifest::MAGIC, manifest::SECTOR as u64),
            (aside::MARKER, aside::MAGIC, 0),
        ] {
            let path = dir.join(name);
            let file = match disk.open(&path, Mode::Read) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                file => file.doing("read", &path)?,
            };
            match header::read_frame(&*file, offset, &path, magic) {
                Ok((version, _)) if version >= HOST_VERSION => return Ok(Some(Kind::Host)),
                Ok(_) => return Ok(Some(Kind::Node)),
                Err(error) if error.is_corruption() => {}
                Err(error) => return Err(error),
            }
        }
        let names = disk.list(dir).doing("list", dir)?;
        let is_nodes =
            |name: &String| segment::number(name).is_some() || snapshot::is_finished(name);
        let host = names.iter().any(|name| host::is_ours(name)).then_some(Kind::Host);
        Ok(host.or(names.iter().any(is_nodes).then_some(Kind::Node)))
    }

    pub(crate) fn refuse_other(self, disk: &dyn Disk, dir: &Path) -> Result<()> {
        let cause = match Kind::of(disk, dir)?.filter(|found| *found != self) {
            None => return Ok(()),
            Some(Kind::Host) => "a host of many groups, and not of a lone node; start it as a host",
            Some(Kind::Node) => "a lone node, and not of a host; start it as a lone node",
        };
        let dir = dir.display();
        Err(StorageError::other(format!(
            "{dir} holds the data of {cause}, or choose another directory"
        )))
    }
}

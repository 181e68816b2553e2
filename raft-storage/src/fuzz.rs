//! Entry points for fuzzers. Each panics if a parser breaks its promises.
//!
//! A fuzzer cannot guess a checksum, so its input is used in two ways: as damage to a valid file,
//! and as content that is then given a valid checksum.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

use raft_proto::{ClusterId, Entry, Index, LogId, Payload, Replica, SnapshotMeta};

use crate::disk::{MemoryDisk, Mode};
pub use crate::host::fuzz::host_log;
use crate::wal::{log::Log, settings::Settings};
use crate::{Identity, LogState, SnapshotHeader, Snapshots, header};

const DIR: &str = "dir";

/// Reads `script` as edits of five bytes each: a file, a kind, an offset and a value.
pub(crate) fn damage(disk: &MemoryDisk, script: &[u8]) {
    for &[file, kind, low, high, value] in script.as_chunks::<5>().0.iter().take(16) {
        let files = disk.files();
        let Some(at) = usize::from(file).checked_rem(files.len()) else { return };
        let (path, offset) = (&files[at].0, usize::from(u16::from_le_bytes([low, high])));
        if kind == 0 {
            disk.delete(path);
            continue;
        }
        disk.edit(path, |bytes| {
            let Some(offset) = offset.checked_rem(bytes.len()) else { return };
            match kind % 8 {
                0 => bytes.truncate(offset),
                1 => bytes[offset..].fill(value),
                2 => bytes.insert(offset, value),
                _ => bytes[offset] ^= value,
            }
        });
    }
}

/// Gives the file a valid header that holds `body`.
pub(crate) fn rehead(disk: &MemoryDisk, path: &Path, body: &[u8]) {
    disk.edit(path, |bytes| {
        let magic = bytes[..8].try_into().expect("eight bytes");
        let end = 20 + header::word(bytes, 12) as usize;
        let head = header::frame(&magic, header::word(bytes, 8), body);
        bytes.splice(..end, head);
    });
}

fn contents(settings: &Settings) -> Option<(Option<LogState>, Vec<Entry>)> {
    let mut log = Log::open(settings, Mode::Write).ok()?;
    let range = log.state.map_or(Index(0)..Index(0), |state| state.indexes());
    let entries = log.read(range.clone(), usize::MAX).expect("a log that opens can be read");
    assert!(entries.iter().map(|entry| entry.id.index.0).eq(range.start.0..range.end.0));
    Some((log.state, entries))
}

/// Recovers a log that `data` has damaged or added to.
pub fn wal(data: &[u8]) {
    let Some((mode, data)) = data.split_first() else { return };
    let disk = MemoryDisk::new(0);
    let settings = Settings {
        dir: DIR.into(),
        disk: disk.process(),
        segment_bytes: 200,
        read_only: false,
        inline: true,
    };
    settings.disk.create_dir(&settings.dir).expect("the disk works");
    let mut log = Log::open(&settings, Mode::Write).expect("a new log opens");
    let mut state = LogState::new(Identity::new(Replica::new(1, 2)));
    for (term, index) in [(1, 1), (1, 2), (1, 3), (2, 3), (2, 4), (2, 5), (3, 6)] {
        let entry =
            Entry { id: LogId::new(term, index), payload: Payload::Command("command".into()) };
        state.last = entry.id.index;
        log.write(state, &[entry]).expect("the disk works");
    }

    let written = contents(&settings);
    match mode % 3 {
        0 => damage(&disk, data),
        1 => {
            let mut log = Log::open(&settings, Mode::Write).expect("it opened before");
            for body in data.split(|byte| *byte == 0xfe).filter(|body| !body.is_empty()).take(8) {
                log.write_record(state, |out| out.extend(body)).expect("the disk works");
            }
        }
        _ => {
            let files = disk.files();
            rehead(&disk, &files[usize::from(mode / 3) % files.len()].0, data);
        }
    }
    let wiped = disk.files().is_empty();
    if let Some(recovered) = contents(&settings) {
        assert!(
            mode % 3 != 0 || wiped || Some(&recovered) == written.as_ref(),
            "damage changed the log"
        );
        assert_eq!(contents(&settings), Some(recovered), "a second recovery differs");
    }
}

/// Reads a snapshot that `data` has damaged or given a header.
pub fn snapshot(data: &[u8]) {
    let Some((mode, data)) = data.split_first() else { return };
    let (disk, last, body) = (MemoryDisk::new(0), LogId::new(1, 2), b"the state of the machine");
    let snapshots = Snapshots::on_disk(disk.process(), DIR.into());
    let header = SnapshotHeader {
        cluster: ClusterId(3),
        meta: SnapshotMeta { last, membership: Arc::default() },
    };
    let mut writer = snapshots.create(&header).expect("the disk works");
    writer.write_all(body).expect("the disk works");
    writer.finish().expect("the disk works");

    match mode % 2 {
        0 => damage(&disk, data),
        _ => rehead(&disk, &disk.files()[0].0, data),
    }
    let Ok(file) = snapshots.open(last) else { return };
    let mut read = Vec::new();
    let whole = file.reader().read_to_end(&mut read).is_ok();
    assert_eq!(whole, file.verify().is_ok());
    assert!(body.starts_with(&read), "damaged bytes were handed out");
    assert!(!whole || (read == body && *file.header() == header), "damage went unnoticed");
}

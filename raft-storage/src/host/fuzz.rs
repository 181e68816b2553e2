//! The fuzzer's entry point for a host's log.

use std::collections::BTreeMap;

use raft_proto::{Entry, GroupId, Index, LogId, NodeId, Payload, Replica, codec};

use super::files::open_segment;
use super::log::{Log, new_owner};
use super::record::{Draft, Effect};
use crate::disk::{MemoryDisk, Mode};
use crate::error::Result;
use crate::fuzz::{damage, rehead};
use crate::wal::settings::Settings;
use crate::{Identity, LogState};

/// A group's state and entries, unless they cannot be read.
type Contents = Option<(LogState, Vec<Entry>)>;

fn open(settings: &Settings) -> Result<Log> {
    Log::open(settings, new_owner(NodeId(1)))
}

fn append(log: &mut Log, fill: impl FnOnce(&mut Draft)) {
    let mut draft = Draft::default();
    fill(&mut draft);
    log.append(draft, true).expect("the disk works").expect("the disk has room");
}

fn contents(settings: &Settings) -> Option<BTreeMap<GroupId, Contents>> {
    let log = open(settings).ok()?;
    let groups: Vec<_> = log.parts.catalog().groups().map(|(id, _)| id).collect();
    let read = |group| {
        let state = log.parts.state(group).ok()?.expect("a listed group has a state");
        let entries = log.parts.read_entries(group, state.indexes(), usize::MAX).ok()?;
        let indexes = entries.iter().map(|entry| entry.id.index.0);
        assert!(indexes.eq(state.base.index.0 + 1..=state.last.0));
        Some((state, entries))
    };
    Some(groups.into_iter().map(|group| (group, read(group))).collect())
}

/// Reads `script` as parts of five bytes each: a group, a kind, two indexes, and a kind of content.
fn forge(draft: &mut Draft, mut state: LogState, script: &[u8]) {
    for &[group, kind, from, last, content] in script.as_chunks::<5>().0.iter().take(32) {
        let index =
            |byte: u8| Index(if byte < 250 { byte.into() } else { i64::from(byte as i8) as u64 });
        let (group, from, last) = (GroupId((group % 4).into()), index(from), index(last));
        let effects = [
            Effect::State { base: from, last },
            Effect::Entries { first: from, last },
            Effect::Snapshot,
            Effect::Removal,
        ];
        (state.base.index, state.last) = (from, last);
        match (effects[usize::from(kind % 4)], content % 4) {
            (Effect::State { .. }, 0 | 1) => draft.add_state(group, &state),
            (Effect::Entries { .. }, 0 | 1) => {
                draft.add_entries(group, &(from.0..=last.0).take(8).map(entry).collect::<Vec<_>>());
            }
            (effect, content) => draft.add(group, effect, script, content == 3),
        }
    }
}

/// Adds `rows` to the end of the log, as a table with a valid checksum.
fn forge_table(settings: &Settings, log: &Log, rows: &[u8]) {
    let number = log.last_segment().expect("the log has been written");
    let segment =
        open_segment(&*settings.disk, &settings.dir, number, Mode::Write).expect("it opens");
    let (offset, mut bytes) = (segment.file.size().expect("the disk works"), Vec::new());
    let table = |out: &mut Vec<u8>| {
        codec::encode(&offset, &mut *out).expect("it is a number");
        out.extend(rows);
    };
    segment.frame(offset, &mut bytes, table).expect("it is not too large");
    bytes.extend(rows.repeat(3));
    segment.file.write_at(offset, &bytes).expect("the disk works");
}

fn entry(index: u64) -> Entry {
    Entry { id: LogId::new(1, index), payload: Payload::Command("command".into()) }
}

/// Recovers a host's log that `data` has damaged or added to.
pub fn host_log(data: &[u8]) {
    let Some((mode, data)) = data.split_first() else { return };
    let disk = MemoryDisk::new(0);
    let (dir, process) = ("dir".into(), disk.process());
    let settings =
        Settings { dir, disk: process, segment_bytes: 900, read_only: false, inline: true };
    settings.disk.create_dir(&settings.dir).expect("the disk works");
    let mut log = open(&settings).expect("a new log opens");
    let mut state = LogState::new(Identity::new(Replica::new(1, 2)));
    for (last, groups) in [(1, [0, 1]), (2, [0, 1]), (2, [1, 0]), (1, [2, 1]), (2, [2, 1])] {
        state.last = Index(last);
        append(&mut log, |draft| {
            for group in groups.map(GroupId) {
                draft.add_state(group, &state);
                draft.add_entries(group, &[entry(last)]);
            }
        });
    }
    log.close().expect("the disk works");

    let written = contents(&settings).expect("it has just been written");
    match mode % 4 {
        0 => damage(&disk, data),
        1 => append(&mut log, |draft| forge(draft, state, data)),
        2 => forge_table(&settings, &log, data),
        _ => {
            let files = disk.files();
            rehead(&disk, &files[usize::from(mode / 4) % files.len()].0, data);
        }
    }
    let wiped = disk.files().is_empty();
    let Some(recovered) = contents(&settings) else { return };
    if mode % 4 == 0 && !wiped {
        assert!(recovered.keys().eq(written.keys()), "damage changed the list of groups");
        let is_same = |(id, found): (_, &Contents)| found.is_none() || *found == written[id];
        assert!(recovered.iter().all(is_same), "damage changed a group's log");
    }
    assert_eq!(contents(&settings), Some(recovered), "a second recovery differs");
}

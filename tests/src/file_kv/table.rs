//! The state machine: a map that is saved with its bookmark in one JSON file.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind;
use std::path::PathBuf;

use raft_actor::{Applied, Batch, BoxError, Encoding, Restore, Snapshot, StateMachine};
use serde::{Deserialize, Serialize};

const FILE: &str = "table.json";

pub(crate) struct Table {
    dir: PathBuf,
    saved: Saved,
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    values: BTreeMap<String, String>,
    bookmark: BTreeMap<u64, Vec<u8>>,
}

impl Table {
    pub(crate) fn open(dir: PathBuf) -> Result<Table, BoxError> {
        fs::create_dir_all(&dir)?;
        let saved = match fs::read(dir.join(FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Saved::default(),
            bytes => serde_json::from_slice(&bytes?)?,
        };
        Ok(Table { dir, saved })
    }

    pub(crate) fn get(&self, key: &str) -> Option<String> {
        self.saved.values.get(key).cloned()
    }

    fn save(&self) -> Result<(), BoxError> {
        let draft = self.dir.join("draft");
        fs::write(&draft, serde_json::to_vec(&self.saved)?)?;
        Ok(fs::rename(draft, self.dir.join(FILE))?)
    }
}

impl StateMachine for Table {
    /// A key and its value. Two keys stand for bugs: `panic` and `abort`.
    type Command = (String, String);
    type Output = ();
    const ENCODING: Encoding = Encoding::Json;

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        while let Some(((key, value), reply)) = batch.next_command() {
            match &key[..] {
                "panic" => panic!("a bug in `apply`"),
                // Unlike a real abort, this leaves no core dump behind.
                "abort" => std::process::exit(134),
                _ => self.saved.values.insert(key, value),
            };
            reply.send(());
        }
        let applied = batch.finish()?;
        for (key, record) in applied.bookmark() {
            match record {
                Some(record) => self.saved.bookmark.insert(key, record),
                None => self.saved.bookmark.remove(&key),
            };
        }
        self.save().map(|()| applied)
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let values = self.saved.values.clone();
        Ok(Snapshot::new(move |out| Ok(serde_json::to_writer(out, &values)?)))
    }

    fn restore(&mut self, snapshot: Restore<'_>) -> Result<(), BoxError> {
        let bookmark = snapshot.bookmark().map(|(key, record)| (key, record.to_vec())).collect();
        self.saved = Saved { values: serde_json::from_reader(snapshot)?, bookmark };
        self.save()
    }

    fn bookmark(&self) -> Result<Vec<(u64, Vec<u8>)>, BoxError> {
        Ok(self.saved.bookmark.clone().into_iter().collect())
    }

    fn digest(&self) -> Option<u64> {
        let mut hasher = DefaultHasher::new();
        self.saved.values.hash(&mut hasher);
        Some(hasher.finish())
    }
}

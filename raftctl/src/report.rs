//! `inspect` and `verify`.

use std::fs;
use std::path::Path;

use raft_actor::stored::is_witness;
use raft_proto::{GroupId, Member, Membership, NodeId};
use raft_storage::{FORMAT_VERSION, HOST_VERSION, HostBackup, SnapshotFile};
use serde_json::{Value, json};

use crate::console::say;
use crate::directory::{Directory, Store, check};
use crate::error::Result;
use crate::host::{self, HostDir, open_store};

/// What a path and a group stand for.
enum Subject {
    /// A lone node's, or one group's on a host.
    Log(Store),
    Snapshot(SnapshotFile),
    Host,
    HostBackup(HostBackup),
}

impl Subject {
    fn of(path: &Path, group: Option<GroupId>) -> Result<Subject> {
        if path.is_dir() {
            let is_host = group.is_none() && HostDir::is_at(path)?;
            return Ok(if is_host {
                Subject::Host
            } else {
                Subject::Log(open_store(path, group)?)
            });
        }
        Ok(match (HostBackup::open(path)?, group) {
            (Some(backup), None) => Subject::HostBackup(backup),
            (Some(backup), Some(group)) => {
                Subject::Snapshot(host::report::snapshot_in(&backup, group)?)
            }
            (None, None) => Subject::Snapshot(SnapshotFile::open(path)?),
            (None, Some(_)) => {
                return Err(format!(
                    "{} is not a host's backup, so it has no groups",
                    path.display()
                )
                .into());
            }
        })
    }
}

pub(crate) fn verify(path: &Path, group: Option<GroupId>) -> Result<()> {
    match Subject::of(path, group)? {
        Subject::Log(mut store) => store.read()?.snapshot.as_ref().map_or(Ok(()), check)?,
        Subject::Snapshot(file) => {
            check(&file)?;
            if file.is_empty() {
                say("this is the snapshot of a witness: it holds no state, and is no backup")?;
            }
        }
        Subject::Host => host::report::verify(path)?,
        Subject::HostBackup(backup) => host::report::verify_backup(path, &backup)?,
    }
    if let Some(group) = group {
        return say(&format!("{} in {} is whole", host::name(group), path.display()));
    }
    say(&format!("{} is whole", path.display()))?;
    for entry in fs::read_dir(path).into_iter().flatten() {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name.starts_with("damaged-") {
            say(&format!("the node has set earlier files aside in {name}; they were not checked"))?;
        }
    }
    Ok(())
}

pub(crate) fn inspect(path: &Path, group: Option<GroupId>, as_json: bool) -> Result<()> {
    let facts = match Subject::of(path, group)? {
        Subject::Log(mut store) if group.is_some() => {
            log_facts("replica", HOST_VERSION, store.read()?)
        }
        Subject::Log(mut store) => {
            [log_facts("directory", FORMAT_VERSION, store.read()?), file_facts(path, &["raft"])?]
                .concat()
        }
        Subject::Snapshot(file) => backup_facts(&file),
        Subject::Host => host::report::facts(path)?,
        Subject::HostBackup(backup) => host::report::backup_facts(&backup),
    };
    if as_json {
        let object = facts.into_iter().map(|(name, value)| (name.to_owned(), value));
        return say(&Value::Object(object.collect()).to_string());
    }
    for (name, value) in facts {
        let lines = match value {
            Value::Array(items) if items.is_empty() => vec![text(&Value::Null)],
            Value::Array(items) => items.iter().map(text).collect(),
            value => vec![text(&value)],
        };
        say(&format!("{:16}{}", name.replace('_', " "), lines.join(&format!("\n{:16}", ""))))?;
    }
    Ok(())
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => "none".into(),
        // An address comes from the data, and must not drive the terminal.
        Value::String(text) => text.escape_debug().to_string(),
        Value::Object(fields) => {
            let fields = fields.iter().map(|(name, value)| format!("{name} {}", text(value)));
            fields.collect::<Vec<_>>().join(", ")
        }
        other => other.to_string(),
    }
}

pub(crate) type Facts = Vec<(&'static str, Value)>;

/// The files whose names start with one of `prefixes`, and the folders of what was set aside.
pub(crate) fn file_facts(dir: &Path, prefixes: &[&str]) -> Result<Facts> {
    let (mut files, mut damaged) = (Vec::new(), Vec::new());
    let mut entries = fs::read_dir(dir)?.collect::<std::io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with("damaged-") {
            damaged.push(name);
        } else if prefixes.iter().any(|prefix| name.starts_with(prefix)) {
            files.push(json!({ "name": name, "size": entry.metadata()?.len() }));
        }
    }
    Ok(vec![("files", json!(files)), ("set_aside", json!(damaged))])
}

fn log_facts(kind: &str, format: u32, found: Directory) -> Facts {
    let Directory { state, snapshot, membership, last_term, is_witness } = found;
    let identity = state.identity;
    let parent =
        |(cluster, index)| json!({ "cluster": ToString::to_string(&cluster), "index": index });
    let membership = membership.unwrap_or_default();
    vec![
        ("kind", json!(kind)),
        ("format", json!(format)),
        ("id", json!(identity.replica.id)),
        ("witness", json!(is_witness)),
        ("incarnation", json!(identity.replica.incarnation.to_string())),
        ("cluster", json!(identity.cluster.map(|cluster| cluster.to_string()))),
        ("made_from", json!(identity.parent.map(parent))),
        ("term", json!(state.hard_state.term)),
        ("vote", json!(state.hard_state.vote.map(|vote| vote.id))),
        ("commit", json!(state.hard_state.commit)),
        ("first_index", json!(state.base.index + 1)),
        ("last_index", json!(state.last)),
        ("last_term", json!(last_term)),
        ("snapshot", json!(snapshot.as_ref().map(snapshot_facts))),
        ("members", members(&membership)),
        ("removed", json!(membership.retired())),
    ]
}

fn backup_facts(file: &SnapshotFile) -> Facts {
    vec![
        ("kind", json!("backup")),
        ("format", json!(FORMAT_VERSION)),
        ("witness", json!(file.is_empty())),
        ("cluster", json!(file.header().cluster.to_string())),
        ("snapshot", snapshot_facts(file)),
        ("members", members(&file.header().meta.membership)),
    ]
}

fn snapshot_facts(file: &SnapshotFile) -> Value {
    let id = file.id();
    json!({ "index": id.last.index, "term": id.last.term, "size": id.size })
}

pub(crate) fn members(membership: &Membership) -> Value {
    let role = |id: NodeId| if membership.is_voter(id) { "voter" } else { "learner" };
    let describe = |(id, member): (NodeId, &Member)| {
        let mut facts = json!({ "id": id, "role": role(id), "address": member.address });
        if is_witness(membership, id) {
            facts["witness"] = json!(true);
        } else if membership.priority(id) > 0 {
            facts["priority"] = json!(membership.priority(id));
        }
        facts
    };
    membership.members().map(describe).collect()
}

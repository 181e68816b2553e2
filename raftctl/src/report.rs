//! `inspect` and `verify`.

use std::fs;
use std::path::Path;

use raft_proto::{Membership, NodeId};
use raft_storage::{FORMAT_VERSION, SnapshotFile};
use serde_json::{Value, json};

use crate::console::say;
use crate::directory::{Directory, Store, check};
use crate::error::Result;

pub(crate) fn verify(path: &Path) -> Result<()> {
    let snapshot = match path.is_dir() {
        true => Store::read_only(path).read()?.snapshot,
        false => Some(SnapshotFile::open(path)?),
    };
    snapshot.as_ref().map(check).transpose()?;
    say(&format!("{} is whole", path.display()))?;
    for entry in fs::read_dir(path).into_iter().flatten() {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name.starts_with("damaged-") {
            say(&format!("the node has set earlier files aside in {name}; they were not checked"))?;
        }
    }
    Ok(())
}

pub(crate) fn inspect(path: &Path, as_json: bool) -> Result<()> {
    let facts = match path.is_dir() {
        true => directory_facts(path)?,
        false => backup_facts(&SnapshotFile::open(path)?),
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

type Facts = Vec<(&'static str, Value)>;

fn directory_facts(dir: &Path) -> Result<Facts> {
    let Directory { state, snapshot, membership, last_term, .. } = Store::read_only(dir).read()?;
    let (mut files, mut damaged) = (Vec::new(), Vec::new());
    let mut entries = fs::read_dir(dir)?.collect::<std::io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with("damaged-") {
            damaged.push(name);
        } else if name.starts_with("raft") {
            files.push(json!({ "name": name, "size": entry.metadata()?.len() }));
        }
    }
    let identity = state.identity;
    let parent =
        |(cluster, index)| json!({ "cluster": ToString::to_string(&cluster), "index": index });
    let membership = membership.unwrap_or_default();
    Ok(vec![
        ("kind", json!("directory")),
        ("format", json!(FORMAT_VERSION)),
        ("id", json!(identity.replica.id)),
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
        ("files", json!(files)),
        ("set_aside", json!(damaged)),
    ])
}

fn backup_facts(file: &SnapshotFile) -> Facts {
    vec![
        ("kind", json!("backup")),
        ("format", json!(FORMAT_VERSION)),
        ("cluster", json!(file.header().cluster.to_string())),
        ("snapshot", snapshot_facts(file)),
        ("members", members(&file.header().meta.membership)),
    ]
}

fn snapshot_facts(file: &SnapshotFile) -> Value {
    let id = file.id();
    json!({ "index": id.last.index, "term": id.last.term, "size": id.size })
}

fn members(membership: &Membership) -> Value {
    let role = |id: NodeId| if membership.is_voter(id) { "voter" } else { "learner" };
    let members = membership.members();
    members
        .map(|(id, member)| json!({ "id": id, "role": role(id), "address": member.address }))
        .collect()
}

//! The routes that only a host has, or that it answers for all its shards at once.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use hyper::http::request::Parts;
use raft_actor::{Cause, Error};
use serde_json::json;

use super::answer::{self, Answer, Response};
use super::{cluster, input};
use crate::kv::shards::{Card, Layout, Shards};

/// Each comparison wakes a shard, so they are spread out.
const COMPARISONS_AT_ONCE: usize = 64;

pub(super) async fn locate(shards: &Shards, head: &Parts, key: &str) -> Answer {
    input::query(head, [])?;
    let (group, at) = shards.locate(&input::key(key)?).await?;
    Ok(answer::json(&json!({
        "shard": Layout::shard(group),
        "group": group,
        "leader": at.leader,
        "replicas": at.replicas,
        "moving_to": at.moving_to,
    })))
}

/// The directory's status has the fields of a lone node's, so tools that read those keep working.
pub(super) fn status(shards: &Shards) -> Response {
    let status = shards.host().status();
    let mut hosts = json!(status.hosts);
    for id in status.hosts.keys() {
        hosts[id.to_string()]["url"] = json!(Card::origin_of(*id, &status.directory));
    }
    let mut answer = json!(status.directory);
    answer["waiting"] = json!(shards.waiting().or(status.directory.waiting));
    answer["hosts"] = hosts;
    answer["shards"] = json!(status.replicas);
    answer["shards"]["total"] = json!(status.groups);
    answer["shards"]["moving"] = json!(status.moving);
    answer["failed"] = json!(status.failed);
    answer["commands"] = json!(status.commands);
    answer["memory_bytes"] = json!(status.memory_bytes);
    answer["witness_bytes"] = json!(status.witness_bytes);
    answer["log_bytes"] = json!(status.log_bytes);
    answer::json(&answer)
}

pub(super) async fn digests(shards: &Shards) -> Answer {
    if shards.host().directory_status().witnesses.contains(&shards.host().id()) {
        return Err(Error::NotApplied(Cause::Witness).into());
    }
    let compare = async |group| {
        Ok::<_, Error>((
            Layout::shard(group),
            shards.host().group(group).await?.compare_digests().await?,
        ))
    };
    let comparisons = stream::iter(shards.hosted()?).map(compare);
    let results: Vec<_> = comparisons.buffer_unordered(COMPARISONS_AT_ONCE).try_collect().await?;
    let diverged: BTreeSet<_> = results.iter().flat_map(|(_, it)| &it.diverged).collect();
    let by_shard: BTreeMap<_, _> =
        results.iter().map(|(shard, it)| (shard, cluster::describe(it))).collect();
    Ok(answer::json(&json!({ "diverged": diverged, "shards": by_shard })))
}

//! Many openraft groups on one runtime. They share nothing else, so none waits for another.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use openraft::Config;

use super::types::{Counting, Request};
use super::{Group, settings};
use crate::load::{Command, Run, Service, drive, expect_applied_by_groups, group_of};

#[derive(Clone)]
struct Writes(Arc<[Group<Counting>]>);

impl Service for Writes {
    const SLOW: bool = true;

    async fn call(&self, command: Command) -> Result<()> {
        self.0[group_of(command, self.0.len())].nodes[0].client_write(Request(command)).await?;
        Ok(())
    }
}

pub async fn run(count: usize, clients: u64, time: Duration) -> Result<Run> {
    // Of the settings tried, these are the fastest: small batches, few heartbeats, and none from a
    // group that replicates. The long timeouts keep a busy machine from causing elections.
    let config = Config {
        heartbeat_interval: 1000,
        heartbeat_min_interval: Some(5000),
        election_timeout_min: 10_000,
        election_timeout_max: 20_000,
        api_batch_capacity: 16,
        max_append_entries: Some(16),
        max_payload_entries: 64,
        ..settings()
    };
    let config = Arc::new(config.validate()?);
    let starts = stream::iter(0..count).map(|_| Group::start(config.clone(), false));
    let groups: Arc<[Group<Counting>]> = starts.buffered(64).try_collect::<Vec<_>>().await?.into();

    let run = drive(Writes(groups.clone()), clients, time).await?;
    for replica in 0..3 {
        let applied = async |group: usize| Ok(groups[group].machines[replica].tally());
        expect_applied_by_groups(run.sent, count, applied).await?;
    }
    for group in groups.iter() {
        group.stop().await?;
    }
    Ok(run)
}

//! A cluster of hosts, on simulated disks and a local network.

mod shard;
mod wire;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
pub(crate) use std::time::Duration;

use raft_actor::storage::HostLog;
use raft_actor::storage::disk::MemoryDisk;
pub(crate) use raft_actor::{
    Cause, Config, Consistency, Error, GroupId, Host, HostConfig, LocalNetwork, Node, NodeId,
    Status,
};
pub(crate) use tokio::time::Instant;

use self::shard::Troubles;
pub(crate) use self::shard::{Command, Shard, Trouble};
use self::wire::{Tapped, Wire};

macro_rules! assert_matches {
    ($value:expr, $pattern:pat $(if $guard:expr)?) => {
        match $value {
            $pattern $(if $guard)? => {}
            other => panic!("expected {}, and got {other:?}", stringify!($pattern $(if $guard)?)),
        }
    };
}
pub(crate) use assert_matches;

pub(crate) struct Fleet {
    pub(crate) network: LocalNetwork,
    pub(crate) settings: fn(&mut Config, &mut HostConfig),
    /// What differs between the hosts.
    pub(crate) each: fn(u64, &mut Config),
    founders: u64,
    /// Each host's disk, and the log of its latest run.
    logs: BTreeMap<u64, (MemoryDisk, HostLog)>,
    hosts: BTreeMap<u64, Host<Shard>>,
    wire: Arc<Mutex<Wire>>,
    troubles: Troubles,
    /// It has a clone for each replica's task that leads its group.
    pub(crate) leading: Arc<()>,
    /// Each call of `on_removed`, by host and group.
    pub(crate) removed: Arc<Mutex<Vec<(u64, u64)>>>,
}

impl Fleet {
    /// Three hosts, with the groups below `groups`, all asleep.
    pub(crate) async fn of(groups: u64) -> Fleet {
        Fleet::with(3, groups, |_, _| ()).await
    }

    pub(crate) async fn with(
        hosts: u64,
        groups: u64,
        settings: fn(&mut Config, &mut HostConfig),
    ) -> Fleet {
        Fleet::unlike(hosts, groups, |_, _| (), settings).await
    }

    pub(crate) async fn unlike(
        hosts: u64,
        groups: u64,
        each: fn(u64, &mut Config),
        settings: fn(&mut Config, &mut HostConfig),
    ) -> Fleet {
        let (network, logs, running, wire, troubles, leading, removed) = Default::default();
        let mut fleet = Fleet {
            network,
            settings,
            each,
            founders: hosts,
            logs,
            hosts: running,
            wire,
            troubles,
            leading,
            removed,
        };
        for id in 1..=hosts {
            fleet.start(id).await;
        }
        let creations = (0..groups).map(|group| fleet.host(group % hosts + 1).create(group));
        futures::future::try_join_all(creations).await.unwrap();
        fleet.settle().await;
        fleet
    }

    pub(crate) async fn start(&mut self, id: u64) {
        let disk = self.logs.remove(&id).map_or_else(|| MemoryDisk::new(id), |(disk, _)| disk);
        let log = HostLog::new("data").segment_bytes(256 << 10).on_disk(disk.process());
        self.logs.insert(id, (disk, log.clone()));
        let (troubles, removed, settings) =
            (self.troubles.clone(), self.removed.clone(), self.settings);
        let (mut joins, leading) = (false, Arc::downgrade(&self.leading));
        let builder = Host::builder(id)
            .log(log)
            .network(Tapped(self.network.endpoint(address(id)), self.wire.clone()))
            .metadata(format!("http-{id}"))
            .configure(|config| {
                settings(config, &mut HostConfig::default());
                (self.each)(id, config);
                joins = config.join;
            })
            .configure_host(|config| settings(&mut Config::default(), config))
            .each_replica(move |_, node| {
                let leading = leading.clone();
                let lead = move |_| async move {
                    let _token = leading.upgrade();
                    std::future::pending().await
                };
                async move { drop(node.while_leading(lead).await) }
            })
            .on_removed(move |group| {
                removed.lock().unwrap().push((id, group.0));
                async { Ok(()) }
            });
        let founders = (1..=self.founders).filter(|_| id <= self.founders || joins);
        let builder = builder.founders(founders.map(|id| (id, address(id))));
        let open =
            move |group: GroupId| std::future::ready(Shard::open((id, group.0), troubles.clone()));
        self.hosts.insert(id, builder.spawn(open).await.unwrap());
    }

    /// It loses power, and the others find its address refusing.
    pub(crate) async fn kill(&mut self, id: u64) {
        self.host(id).abort();
        self.disk(id).power_loss();
        self.forget(id).await;
    }

    /// Waits until the host has stopped.
    pub(crate) async fn forget(&mut self, id: u64) {
        self.hosts.remove(&id).unwrap().stopped().await;
    }

    pub(crate) async fn wipe(&mut self, id: u64) {
        self.kill(id).await;
        self.logs.remove(&id);
    }

    pub(crate) async fn add(&mut self, id: u64) {
        self.start(id).await;
        self.hosts().next().unwrap().add_host(id, address(id)).await.unwrap();
    }

    pub(crate) fn host(&self, id: u64) -> &Host<Shard> {
        &self.hosts[&id]
    }

    pub(crate) fn hosts(&self) -> impl Iterator<Item = &Host<Shard>> {
        self.hosts.values()
    }

    pub(crate) fn log(&self, id: u64) -> &HostLog {
        &self.logs[&id].1
    }

    pub(crate) fn disk(&self, id: u64) -> &MemoryDisk {
        &self.logs[&id].0
    }

    pub(crate) fn wire(&self) -> MutexGuard<'_, Wire> {
        self.wire.lock().unwrap()
    }

    pub(crate) fn trouble(&self, host: u64, group: u64, trouble: Option<Trouble>) {
        let mut troubles = self.troubles.lock().unwrap();
        troubles.remove(&(host, group));
        troubles.extend(trouble.map(|trouble| ((host, group), trouble)));
    }

    pub(crate) async fn replica(&self, host: u64, group: u64) -> Node<Shard> {
        self.host(host).group(group).await.unwrap()
    }

    /// The group's replica on the first host that serves it.
    pub(crate) async fn any(&self, group: u64) -> Node<Shard> {
        for host in self.hosts() {
            if let Ok(node) = host.group(group).await {
                return node;
            }
        }
        panic!("no host serves group {group}");
    }

    /// The host whose replica takes itself for the leader, of those that are not `left_out`.
    pub(crate) fn leader_without(&self, group: u64, left_out: u64) -> Option<u64> {
        let leads =
            |host: &&Host<Shard>| host.locate(group).is_some_and(|it| it.leader == Some(host.id()));
        self.hosts().filter(leads).map(|host| host.id().0).find(|id| *id != left_out)
    }

    pub(crate) fn leader(&self, group: u64) -> u64 {
        self.leader_without(group, 0).expect("the group has a leader")
    }

    /// Of three hosts, the two that do not lead the group.
    pub(crate) fn followers(&self, group: u64) -> [u64; 2] {
        let leader = self.leader(group);
        [leader % 3 + 1, (leader + 1) % 3 + 1]
    }

    /// How many groups each running host leads.
    pub(crate) fn led(&self) -> Vec<usize> {
        self.hosts().map(|host| host.status().replicas.led).collect()
    }

    pub(crate) fn hosted(&self) -> Vec<usize> {
        self.hosts().map(|host| host.status().replicas.hosted).collect()
    }

    pub(crate) async fn push(&self, groups: Range<u64>, value: u64) {
        for group in groups {
            self.any(group).await.propose(Command::Push(value)).await.unwrap();
        }
    }

    /// Every running full replica of these groups holds exactly `values`.
    pub(crate) async fn assert_hold(&self, groups: Range<u64>, values: &[u64]) {
        for group in groups {
            let Status { voters: mut replicas, witnesses, .. } = self.any(group).await.status();
            replicas.retain(|id| !witnesses.contains(id));
            assert!(!replicas.is_empty());
            for id in replicas.iter().filter(|id| self.hosts.contains_key(&id.0)) {
                let held = self.replica(id.0, group).await.read(|it| it.values.clone()).await;
                assert_eq!(held.unwrap(), values, "group {group} on host {id}");
            }
        }
    }

    /// Waits until no group has sent a packet or been moving for six seconds. A host that has come up
    /// is given its share after five.
    pub(crate) async fn settle(&self) {
        let mut quiet = 0;
        for _ in 0..300 {
            let before = self.wire().packets;
            pass(1000).await;
            let is_quiet =
                self.wire().packets == before && self.hosts().all(|it| it.status().moving == 0);
            quiet = if is_quiet { quiet + 1 } else { 0 };
            if quiet == 6 {
                return;
            }
        }
        panic!("the hosts do not settle: {:#?}", Vec::from_iter(self.hosts().map(Host::status)));
    }

    /// Returns how long it took.
    pub(crate) async fn until(&self, condition: impl Fn(&Fleet) -> bool) -> Duration {
        let began = Instant::now();
        while !condition(self) {
            let statuses = || Vec::from_iter(self.hosts().map(Host::status));
            assert!(began.elapsed() < ms(120_000), "it never held: {:#?}", statuses());
            pass(10).await;
        }
        began.elapsed()
    }
}

pub(crate) fn address(id: u64) -> String {
    format!("address-{id}")
}

pub(crate) fn ids<const N: usize>(ids: [u64; N]) -> Vec<NodeId> {
    ids.map(NodeId).into()
}

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) async fn pass(millis: u64) {
    tokio::time::sleep(ms(millis)).await;
}

/// No two of the counts differ by more than one.
#[track_caller]
pub(crate) fn assert_even(counts: Vec<usize>, total: usize) {
    let spread = counts.iter().max().unwrap() - counts.iter().min().unwrap();
    assert!(spread <= 1 && counts.iter().sum::<usize>() == total, "{counts:?} of {total}");
}

/// The call failed with no effect, and its error says `words`.
#[track_caller]
pub(crate) fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, Error>, words: &str) {
    assert_matches!(outcome, Err(Error::NotApplied(cause)) if cause.to_string().contains(words));
}

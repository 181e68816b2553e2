//! Three hosts as processes, with the shared log on disk and TCP.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use crate::calls::Calls;
use crate::cluster::{Member, scratch};
use crate::host_child::{Counts, Order, Setup};

/// The longest wait for the hosts to reach a state.
const PATIENCE: Duration = Duration::from_secs(240);
/// Hosts begin to balance their leaders five seconds after they start.
const REST: Duration = Duration::from_secs(7);

pub struct Fleet {
    /// In the order of their ids. The last is missing while it is dead.
    pub hosts: Vec<Member>,
    pub groups: u64,
    founders: Vec<(u64, String)>,
    dir: TempDir,
    acknowledged: u64,
    /// Writes that failed, and so may or may not have been applied.
    doubtful: u64,
}

impl Fleet {
    pub fn start(groups: u64) -> Result<Fleet> {
        let spawn = |_| Member::spawn_as(&["host", "127.0.0.1:0"]);
        let hosts = (0..3).map(spawn).collect::<Result<Vec<_>>>()?;
        let founders = (1..).zip(hosts.iter().map(|host| host.address.clone())).collect();
        let mut fleet =
            Fleet { hosts, groups, founders, dir: scratch()?, acknowledged: 0, doubtful: 0 };
        (0..3).try_for_each(|at| fleet.set_up(at))?;
        fleet.order_all::<()>(&Order::AwaitReady)?;
        Ok(fleet)
    }

    fn set_up(&mut self, at: usize) -> Result<()> {
        let (id, founders) = (self.founders[at].0, self.founders.clone());
        let dir = self.dir.path().join(id.to_string());
        self.hosts[at].tell(&Setup { id, dir, founders, groups: self.groups })
    }

    /// Starts the last host again, at its old address, and waits until it says that it is ready.
    pub fn restart(&mut self) -> Result<()> {
        self.hosts.push(Member::spawn_as(&["host", &self.founders[2].1])?);
        self.set_up(2)?;
        self.hosts[2].order(Order::AwaitReady)
    }

    pub fn order_all<T: DeserializeOwned>(&mut self, order: &Order) -> Result<Vec<T>> {
        self.hosts.iter_mut().try_for_each(|host| host.tell(order))?;
        self.hosts.iter_mut().map(Member::hear).collect()
    }

    /// Ends the loads of all hosts, and returns their calls.
    pub fn collect(&mut self) -> Result<Calls> {
        let all = self.order_all::<Calls>(&Order::Collect)?.into_iter().sum();
        self.count(&all);
        Ok(all)
    }

    /// Has one host run a load to its end.
    pub fn load(&mut self, at: usize, order: Order) -> Result<Calls> {
        let calls = self.hosts[at].order(order)?;
        self.count(&calls);
        Ok(calls)
    }

    /// Counts writes that some other order has made.
    pub fn acknowledge(&mut self, writes: u64) {
        self.acknowledged += writes;
    }

    fn count(&mut self, calls: &Calls) {
        self.acknowledged += calls.done;
        self.doubtful += calls.failed;
    }

    pub fn wait_for(
        &mut self,
        what: &str,
        mut reached: impl FnMut(&[Counts]) -> bool,
    ) -> Result<Vec<Counts>> {
        let began = Instant::now();
        loop {
            let counts = self.order_all(&Order::Counts)?;
            if reached(&counts) {
                return Ok(counts);
            }
            ensure!(began.elapsed() < PATIENCE, "gave up waiting until {what}: {counts:?}");
            // A status looks at every replica, so asking often would be a load in itself.
            std::thread::sleep(Duration::from_micros(20) * self.groups as u32);
        }
    }

    pub fn wait_for_sleep(&mut self) -> Result<Vec<Counts>> {
        let groups = self.groups;
        self.wait_for("all groups sleep", |hosts| hosts.iter().all(|host| host.asleep == groups))
    }

    /// Waits until all groups sleep, and no leader has moved for a while.
    pub fn wait_for_rest(&mut self) -> Result<Vec<Counts>> {
        let (groups, mut led, mut since) = (self.groups, Vec::new(), Instant::now());
        self.wait_for("all groups rest", |hosts| {
            let now = Vec::from_iter(hosts.iter().map(|host| host.led));
            if now != led {
                (led, since) = (now, Instant::now());
            }
            since.elapsed() >= REST && hosts.iter().all(|host| host.asleep == groups)
        })
    }

    /// Fails unless the groups hold every acknowledged write, and no more than were made.
    pub fn expect_applied(&mut self) -> Result<()> {
        let expected = self.acknowledged..=self.acknowledged + self.doubtful;
        let applied: u64 = self.hosts[2].order(Order::Applied)?;
        ensure!(expected.contains(&applied), "{applied} writes were applied, not {expected:?}");
        Ok(())
    }
}

//! The one task that runs on an idle host: it sends and receives beats, and passes on what they show.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use raft_net::{Body, InboxReceiver, Incoming, LinkEvent, Packet};
use raft_proto::{GroupId, LogId, NodeId};
use raft_storage::StorageError;
use tokio::time::MissedTickBehavior;

use super::beats::{BEATS_PER_TIMEOUT, Beat, Condition, MAX_LISTED};
use super::census::Census;
use super::gauges::Gauges;
use super::placement::Hosts;
use super::site::Site;
use super::strain::Strain;
use crate::StateMachine;
use crate::control::{VERSION, decode_named};
use crate::hosted::Signs;
use crate::sync::lock;

/// How many replicas are asked at each beat to shrink their logs, while the host is short of room.
const MAX_SHRINKING: usize = 8;
/// A shorter log is not worth a snapshot.
const MIN_SHRINK_BYTES: u64 = 16 << 10;

pub(super) struct Heart<S: StateMachine> {
    site: Arc<Site<S>>,
    inbox: InboxReceiver,
    gauges: Gauges,
    strain: Strain,
    condition: Condition,
    /// The hosts, and the directory's revision, leader and membership, as of the last beat.
    seen: (Hosts, u64, Option<NodeId>, LogId),
}

impl<S: StateMachine> Heart<S> {
    pub(super) fn new(site: Arc<Site<S>>, inbox: InboxReceiver) -> Heart<S> {
        let gauges = Gauges::new(&site.commons.metrics);
        let raft = &site.timing().raft;
        let strain = Strain::new(raft.heartbeat_interval, raft.election_timeout);
        Heart {
            site,
            inbox,
            gauges,
            strain,
            condition: Condition::default(),
            seen: Default::default(),
        }
    }

    pub(super) async fn run(mut self) {
        let interval = self.site.timing().raft.election_timeout / BEATS_PER_TIMEOUT;
        let mut timer = tokio::time::interval(interval);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                due = timer.tick() => self.beat(due.elapsed()),
                incoming = self.inbox.recv() => match incoming {
                    Incoming::Packet(packet) => self.on_packet(packet),
                    Incoming::Link(peer, event) => self.on_link_event(peer, event),
                    _ => {}
                },
            }
        }
    }

    fn beat(&mut self, late_by: Duration) {
        let (site, members) = (self.site.clone(), self.site.commons.roster.members());
        if let Some(cluster) = members.cluster {
            self.inbox.set_cluster(cluster);
        }
        let now = site.clock.now();
        let needed = self.strain.on_beat(now, late_by.max(site.commons.take_lateness()));
        if std::mem::replace(&mut self.condition.stretch, needed) == 1 && needed > 1 {
            tracing::warn!(
                "this host is short of processor time, so all hosts' timeouts are stretched"
            );
        }
        let stretch = lock(&site.beats).allow_for(self.condition.stretch, late_by);
        site.commons.roster.set_stretch(stretch);
        lock(&site.beats).tick(now, &members.addresses);
        self.condition.stopping = site.is_stopping();
        self.watch_log();
        self.publish_signs();

        let has_changed = site.commons.take_change();
        if has_changed {
            self.count_replicas();
        }
        let leader = site.atlas.node().shared().status.borrow().leader;
        let revision = site.atlas.known().directory.revision();
        let seen = (site.hosts(), revision, leader, members.membership.id());
        if has_changed || seen != self.seen {
            self.gauges.show_cluster(&site.atlas.known().directory, &seen.0);
            self.seen = seen;
            site.news.raise();
        }
        let hosts = lock(&site.beats).addresses();
        site.switchboard.set_hosts(hosts.clone());
        hosts.into_keys().for_each(|id| self.send_beat(id));
    }

    fn watch_log(&mut self) {
        let (site, usage) = (&self.site, self.site.log.usage());
        // On an idle host, only the directory uses the log. If it hangs in a read, no write follows.
        self.condition.stalled = usage.busy_for >= site.timing().raft.disk_stall_timeout
            || site.commons.roster.is_directory_stalled();
        match (site.commons.budgets.set_disk_full(usage.is_full), usage.is_full) {
            (true, true) => tracing::warn!("the disk is full, so this host refuses proposals"),
            (true, false) => tracing::info!("the disk has room again"),
            (false, _) => {}
        }
        self.gauges.show_budgets(&site.commons, &usage);
        // An idle replica makes no call that would show it the damage. It heals as it starts again.
        for group in site.log.damaged() {
            let Some(running) = site.replicas.get(group) else { continue };
            let log = format!("the log of group {group}");
            let damage = StorageError::corrupt(log, "the host has found damage in it");
            running.order(|orders| orders.stop = Some(damage.into()));
        }
        if usage.is_full || usage.live_bytes > site.config().max_log_bytes {
            let sizes = site.log.largest(usize::MAX).into_iter();
            let long = sizes.take_while(|(_, bytes)| *bytes >= MIN_SHRINK_BYTES);
            let mut worth_it = long.filter_map(|(group, _)| site.replicas.get(group));
            let mut asked = Vec::from_iter(worth_it.by_ref().take(MAX_SHRINKING / 2));
            // The longest may be long because they cannot shrink, so the others get their chance too.
            let mut rng = fastrand::Rng::with_seed(site.clock.now().as_nanos() as u64);
            asked.extend(rng.choose_multiple(worth_it, MAX_SHRINKING / 2));
            for running in asked {
                running.order(|orders| orders.shrink_log = true);
            }
        }
    }

    fn count_replicas(&mut self) {
        // It is read first, so that the census has every group that this revision has.
        let followed = *lock(&self.site.followed);
        let Census { counts, unfit, witness_bytes, .. } = Census::take(&self.site);
        let (revision, unfit) =
            if unfit.len() <= MAX_LISTED { (followed, unfit) } else { (None, Vec::new()) };
        let (hosted, led) = (counts.hosted, counts.led);
        self.condition = Condition { revision, unfit, hosted, led, ..self.condition };
        self.gauges.show_replicas(&counts, witness_bytes);
    }

    fn send_beat(&self, to: NodeId) {
        let (site, members) = (&self.site, self.site.commons.roster.members());
        let beat = lock(&site.beats).beat_for(to, self.condition.clone());
        let body = Body::Control(rmp_serde::to_vec_named(&beat).expect("it is plain data").into());
        let mut packet = Packet::new(members.me, site.switchboard.address().clone(), to, body);
        (packet.group, packet.cluster) = (GroupId::HOST, members.cluster);
        packet.announce(VERSION);
        site.switchboard.send(packet);
    }

    fn on_packet(&mut self, packet: Packet) {
        let (site, Packet { from, to, cluster, reply_to, body, .. }) = (&self.site, packet);
        let ours = site.commons.roster.members().cluster;
        let is_ours =
            to == site.id && cluster.zip(ours).is_none_or(|(theirs, ours)| theirs == ours);
        let Body::Control(bytes) = body else { return };
        let Some(mut beat) = decode_named::<Beat>(&bytes).filter(|_| is_ours) else { return };

        for running in
            std::mem::take(&mut beat.stopped).into_iter().filter_map(|it| site.replicas.get(it))
        {
            let standing = running.seat.standing();
            if standing.asleep && standing.leader == Some(from.id) {
                running.wake();
            }
        }
        let mut beats = lock(&site.beats);
        let is_new = beats.on_beat(site.clock.now(), from, reply_to, beat);
        let hosts = is_new.then(|| beats.addresses());
        drop(beats);
        self.publish_signs();
        if let Some(hosts) = hosts {
            site.switchboard.set_hosts(hosts);
            self.send_beat(from.id);
        }
    }

    /// The replicas that sleep learn of a dead host as they wake.
    fn on_link_event(&mut self, peer: NodeId, event: LinkEvent) {
        let site = &self.site;
        if event == LinkEvent::Down {
            lock(&site.beats).on_down(site.clock.now(), peer);
            self.publish_signs();
            for group in
                site.replicas.collect(|group, it| (!it.seat.standing().asleep).then_some(group))
            {
                site.switchboard.report(group, peer, LinkEvent::Down);
            }
        }
        site.switchboard.report(GroupId::DIRECTORY, peer, event);
    }

    fn publish_signs(&self) {
        let (site, roster) = (&self.site, &self.site.commons.roster);
        let (before, after) = (roster.signs(), lock(&site.beats).signs(self.condition.stalled));
        let after = Signs { app_version: roster.members().app_version(), ..after };
        let (members, mut has_changed) = (
            roster.members(),
            (before.stalled, before.app_version) != (after.stalled, after.app_version),
        );
        for &host in BTreeSet::from_iter(before.others.keys().chain(after.others.keys())) {
            has_changed |= before.of(host).contact != after.of(host).contact;
            match (before.is_up(host), after.is_up(host)) {
                _ if members.membership.member(host).is_none() => {}
                (false, true) => tracing::info!(%host, "a host is up"),
                (true, false) => tracing::warn!(%host, "a host is down"),
                _ => {}
            }
        }
        roster.set_signs(after);
        if has_changed {
            site.commons.note_change();
            site.contacts.raise();
        }
    }
}

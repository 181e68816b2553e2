//! One node's place on a local network.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_trait::async_trait;
use raft_proto::Address;

use super::delay::DelayLine;
use super::router::Router;
use crate::address::check_printable;
use crate::{Inbox, LinkEvent, NetError, Network, Packet};

/// The [`Network`] of one node on a [`LocalNetwork`](crate::LocalNetwork).
///
/// When it stops or is dropped, its address is free, its delayed packets are lost, and the nodes
/// that are not cut off from it get [`LinkEvent::Down`].
#[derive(Debug)]
pub struct LocalEndpoint {
    router: Arc<Router>,
    address: Address,
    /// Present from start to stop.
    inbox: Option<Inbox>,
    /// The router's version when `routes` was last emptied.
    version: u64,
    routes: Vec<Route>,
    lines: Vec<DelayLine>,
}

#[derive(Debug)]
struct Route {
    address: Address,
    inbox: Inbox,
    latency: Option<Duration>,
}

impl LocalEndpoint {
    pub(super) fn new(router: Arc<Router>, address: Address) -> LocalEndpoint {
        LocalEndpoint { router, address, inbox: None, version: 0, routes: vec![], lines: vec![] }
    }

    /// Returns whether the sender has no cause to think the packet lost.
    fn route(&mut self, address: &Address, packet: Packet) -> bool {
        let Some(own) = &self.inbox else { return true };
        let version = self.router.version.load(Ordering::Acquire);
        if version != self.version {
            self.version = version;
            self.routes.clear();
            self.lines.retain(|line| !line.is_empty());
        }
        let route = match self.routes.iter().find(|route| route.address == *address) {
            Some(route) => route,
            None => {
                let Some(inbox) = self.router.inbox(address) else { return false };
                let latency = self.router.latency(own.id(), inbox.id());
                self.routes.push(Route { address: address.clone(), inbox, latency });
                &self.routes[self.routes.len() - 1]
            }
        };
        let Some(latency) = route.latency else { return true };
        match self.lines.iter().find(|line| line.leads_to(address, route.inbox.id())) {
            // Even once its delay is lifted, a line must empty first, or order would be lost.
            Some(line) if !latency.is_zero() || !line.is_empty() => line.push(packet),
            _ if latency.is_zero() => route.inbox.try_deliver(packet),
            _ => {
                let (router, to) = (self.router.clone(), route.inbox.id());
                let line = DelayLine::start(router, own.clone(), address.clone(), to);
                let queued = line.push(packet);
                self.lines.push(line);
                queued
            }
        }
    }

    fn detach(&mut self) {
        self.lines.clear();
        self.routes.clear();
        if self.inbox.take().is_some() {
            self.router.detach(&self.address);
        }
    }
}

#[async_trait]
impl Network for LocalEndpoint {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        if self.inbox.is_some() {
            return Err(NetError::started_twice());
        }
        self.check_address(&self.address)?;
        self.router.attach(&self.address, inbox.clone())?;
        self.inbox = Some(inbox);
        Ok(self.address.clone())
    }

    fn send(&mut self, address: &Address, packet: Packet) {
        let to = packet.to;
        if !self.route(address, packet)
            && let Some(inbox) = &self.inbox
        {
            inbox.report(to, LinkEvent::Unreachable);
        }
    }

    async fn stop(&mut self) {
        self.detach();
    }

    fn check_address(&self, address: &Address) -> Result<(), NetError> {
        match address.as_str().len() {
            0 => Err(NetError::bad_address(address, "it is empty")),
            1..=Address::MAX_LEN => check_printable(address.as_str()),
            _ => Err(NetError::bad_address(address, "it is too long")),
        }
    }
}

impl Drop for LocalEndpoint {
    fn drop(&mut self) {
        self.detach();
    }
}

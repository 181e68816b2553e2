//! The contract of `Network`.

use std::time::Duration;

use raft_actor::net::{Body, Inbox, InboxReceiver, Incoming, LinkEvent, Network, Packet};
use raft_actor::proto::{Entry, LogId, Message, Payload, Replica};
use raft_actor::{Address, ClusterId, Index, NodeId, Term};
use tokio::time::{Instant, sleep, timeout};

use super::{BrokenRule, Checked, Rule};

const START: Rule = Rule("`start` returns an address that `check_address` accepts");
const DELIVER: Rule = Rule("a packet that is sent often enough arrives");
const UNALTERED: Rule = Rule("packets arrive unaltered, at the address that they were sent to");
const LARGE: Rule = Rule("a packet of `Inbox::max_packet_bytes` gets through");
const NOT_DOWN: Rule = Rule("a running peer is never reported `Down`");
const BOUNDED: Rule = Rule("`send` queues up to a bound, and drops packets beyond it");
const INDEPENDENT: Rule = Rule("a peer that is stuck or gone does not hold up the others");
const STOP: Rule = Rule("`stop` frees the address");
const DROP: Rule = Rule("dropping the network frees the address");
const RECONNECT: Rule = Rule("a peer that restarts at its address is reached again");

const MAX_PACKET_BYTES: usize = 2 << 20;
const WAIT_LIMIT: Duration = Duration::from_secs(30);
const RESEND_INTERVAL: Duration = Duration::from_millis(100);
/// Packets of 1 MiB. Together they are ten times what an inbox holds.
const FLOOD: u64 = 160;
const CLUSTER: ClusterId = ClusterId(9);

/// Checks a [`Network`]. `make` returns one, not yet started, for node 1, 2 or 3. If it is given
/// an address, the network must listen there again.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), raft_testkit::conformance::BrokenRule> {
/// let network = raft_actor::LocalNetwork::new();
/// raft_testkit::conformance::check_network(|id, _| network.endpoint(format!("node-{id}"))).await
/// # }
/// ```
pub async fn check_network<N: Network>(
    mut make: impl FnMut(NodeId, Option<&Address>) -> N,
) -> Result<(), BrokenRule> {
    let mut a = Peer::start(START, 1, None, &mut make).await?;
    let mut b = Peer::start(START, 2, None, &mut make).await?;
    let mut c = Peer::start(START, 3, None, &mut make).await?;
    let bytes = || (0..=u8::MAX).collect::<Vec<_>>().into();
    let entries = vec![Entry { id: LogId::new(2, 5), payload: Payload::Command(bytes()) }];
    let append = Message::Append { prev: LogId::new(1, 4), entries, commit: Index(3) };
    for body in [hello(), Body::Control(bytes()), Body::Bulk(bytes()), Body::Raft(Term(2), append)]
    {
        a.reach(DELIVER, &mut b, body.clone()).await?;
        b.reach(DELIVER, &mut a, body.clone()).await?;
        a.reach(DELIVER, &mut c, body).await?;
    }
    let room = MAX_PACKET_BYTES - a.packet(&b, hello()).size();
    a.reach(LARGE, &mut b, Body::Control(vec![1; room].into())).await?;
    a.reach(LARGE, &mut b, Body::Bulk(vec![2; room].into())).await?;

    let flood = a.packet(&b, Body::Control(vec![3; 1 << 20].into()));
    b.sent.push(flood.clone());
    (0..FLOOD).for_each(|_| a.network.send(&b.address, flood.clone()));
    a.reach(INDEPENDENT, &mut c, hello()).await?;
    let mut arrived = a.reach(DELIVER, &mut b, hello()).await?;
    while arrived < FLOOD && timeout(RESEND_INTERVAL, b.inbox.recv()).await.is_ok() {
        arrived += 1;
    }
    BOUNDED.require(arrived < FLOOD, format_args!("it held all of {FLOOD} MiB for one peer"))?;

    STOP.ok("stop", timeout(WAIT_LIMIT, b.network.stop()).await)?;
    (a.may_be_down, c.may_be_down) = (true, true);
    a.network.send(&b.address, a.packet(&b, hello()));
    a.reach(INDEPENDENT, &mut c, hello()).await?;
    let mut again = Peer::start(STOP, 2, Some(&b.address), &mut make).await?;
    drop(b);
    again.may_be_down = true;
    a.reach(RECONNECT, &mut again, hello()).await?;
    again.reach(RECONNECT, &mut a, hello()).await?;

    let address = again.address.clone();
    drop(again);
    // Aborted tasks end a moment later.
    let deadline = Instant::now() + WAIT_LIMIT;
    let mut b = loop {
        match Peer::start(DROP, 2, Some(&address), &mut make).await {
            Err(_) if Instant::now() < deadline => sleep(RESEND_INTERVAL).await,
            started => break started?,
        }
    };
    a.reach(RECONNECT, &mut b, hello()).await.map(drop)
}

fn hello() -> Body {
    Body::Control(Default::default())
}

struct Peer<N> {
    id: NodeId,
    network: N,
    address: Address,
    inbox: InboxReceiver,
    /// Every packet that may arrive here.
    sent: Vec<Packet>,
    /// Whether it can have seen a peer stop.
    may_be_down: bool,
}

impl<N: Network> Peer<N> {
    async fn start(
        rule: Rule,
        id: u64,
        at: Option<&Address>,
        make: &mut impl FnMut(NodeId, Option<&Address>) -> N,
    ) -> Checked<Peer<N>> {
        let id = NodeId(id);
        let (sender, inbox) = Inbox::channel(id, MAX_PACKET_BYTES);
        inbox.set_cluster(CLUSTER);
        let mut network = make(id, at);
        let started = rule.ok("start", timeout(WAIT_LIMIT, network.start(sender)).await)?;
        let address = rule.ok("start", started)?;
        START.ok("check_address", network.check_address(&address))?;
        Ok(Peer { id, network, address, inbox, sent: Vec::new(), may_be_down: at.is_some() })
    }

    fn packet(&self, to: &Peer<N>, body: Body) -> Packet {
        let from = Replica::new(self.id, self.id.0 + 100);
        let mut packet = Packet::new(from, self.address.clone(), to.id, body);
        (packet.cluster, packet.to_incarnation) = (Some(CLUSTER), Some((to.id.0 + 100).into()));
        // Tells this packet from a late copy of an earlier one.
        packet.epoch = Index(to.sent.len() as u64);
        packet
    }

    /// Sends `body` until it arrives, and returns how many other packets came first.
    async fn reach(&mut self, rule: Rule, to: &mut Peer<N>, body: Body) -> Checked<u64> {
        let packet = self.packet(to, body);
        to.sent.push(packet.clone());
        let (deadline, mut others) = (Instant::now() + WAIT_LIMIT, 0);
        while Instant::now() < deadline {
            self.network.send(&to.address, packet.clone());
            while let Ok(incoming) = timeout(RESEND_INTERVAL, to.inbox.recv()).await
                && Instant::now() < deadline
            {
                match incoming {
                    Incoming::Packet(found) if found == packet => return Ok(others),
                    Incoming::Packet(found) => {
                        // What was meant for a node's last run may reach its next.
                        let late = found.to == to.id && found.body == hello() && to.may_be_down;
                        if !late && !to.sent.contains(&found) {
                            UNALTERED.same("a packet", &found, &packet)?;
                        }
                        others += 1;
                    }
                    Incoming::Link(peer, event) => NOT_DOWN.require(
                        event != LinkEvent::Down || (to.may_be_down && peer == NodeId(2)),
                        format_args!("node {} was told that node {peer} is", to.id),
                    )?,
                    _ => {}
                }
            }
        }
        Err(rule.broken(format_args!("node {} did not reach node {}", self.id, to.id)))
    }
}

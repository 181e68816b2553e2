use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use raft_actor::net::{Body, Inbox, LinkEvent, NetError, Network, Packet, Tls};
use raft_actor::{Address, LocalNetwork, NodeId, TcpNetwork, async_trait};
use raft_testkit::conformance::{BrokenRule, check_network};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::assert_breaks;

fn tcp(again: Option<&Address>) -> TcpNetwork {
    TcpNetwork::new(again.map_or("127.0.0.1:0", Address::as_str))
}

#[tokio::test(start_paused = true)]
async fn the_local_network_passes() {
    let network = LocalNetwork::new();
    check_network(|id, _| network.endpoint(id.to_string())).await.unwrap();
}

#[tokio::test]
async fn tcp_passes() {
    check_network(|_, again| tcp(again)).await.unwrap();
}

#[tokio::test]
async fn tls_passes() {
    let dir = tempfile::tempdir().unwrap();
    let save = |name: String, pem: String| {
        std::fs::write(dir.path().join(&name), pem).unwrap();
        dir.path().join(name)
    };
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let ca = save("ca.pem".into(), authority.pem());
    check_network(|id, again| {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new([format!("node-{id}.raft")]).unwrap();
        let cert = save(format!("{id}.pem"), params.signed_by(&key, &authority).unwrap().pem());
        let key = save(format!("{id}.key"), key.serialize_pem());
        tcp(again).tls(Tls::from_files(cert, key, &ca).unwrap())
    })
    .await
    .unwrap();
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    LosesEveryOther,
    DropsBulk,
    AltersPackets,
    DropsLargePackets,
    QueuesWithoutBound,
    CriesDown,
    OutlivesStop,
    OutlivesDrop,
    NeverReconnects,
}

type Inboxes = BTreeMap<Address, Inbox>;

struct Flawed {
    flaw: Flaw,
    address: Address,
    everyone: Arc<Mutex<Inboxes>>,
    listening: bool,
    connections: Inboxes,
    sent: u64,
}

impl Flawed {
    fn leave(&mut self) {
        if std::mem::take(&mut self.listening) {
            self.everyone.lock().unwrap().remove(&self.address);
        }
    }
}

#[async_trait]
impl Network for Flawed {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        let mut everyone = self.everyone.lock().unwrap();
        if everyone.contains_key(&self.address) {
            return Err(NetError::other("the address is in use"));
        }
        if self.flaw == Flaw::CriesDown {
            inbox.report(NodeId(1), LinkEvent::Down);
        }
        everyone.insert(self.address.clone(), inbox);
        self.listening = true;
        Ok(self.address.clone())
    }

    fn send(&mut self, address: &Address, mut packet: Packet) {
        let Some(mut inbox) = self.everyone.lock().unwrap().get(address).cloned() else { return };
        self.sent += 1;
        match self.flaw {
            Flaw::LosesEveryOther if self.sent.is_multiple_of(2) => return,
            Flaw::DropsBulk if matches!(packet.body, Body::Bulk(_)) => return,
            Flaw::DropsLargePackets if packet.size() > 64 << 10 => return,
            Flaw::AltersPackets => packet.to_incarnation = None,
            Flaw::QueuesWithoutBound => {
                return drop(tokio::spawn(async move { inbox.deliver(packet).await }));
            }
            Flaw::NeverReconnects => {
                inbox = self.connections.entry(address.clone()).or_insert(inbox).clone();
            }
            _ => {}
        }
        inbox.try_deliver(packet);
    }

    async fn stop(&mut self) {
        if self.flaw != Flaw::OutlivesStop {
            self.leave();
        }
    }
}

impl Drop for Flawed {
    fn drop(&mut self) {
        if self.flaw != Flaw::OutlivesDrop {
            self.leave();
        }
    }
}

async fn check(flaw: Flaw) -> Result<(), BrokenRule> {
    let everyone = Arc::default();
    check_network(|id, _| {
        let (address, everyone) = (id.to_string().into(), Arc::clone(&everyone));
        Flawed { flaw, address, everyone, listening: false, connections: Inboxes::new(), sent: 0 }
    })
    .await
}

#[tokio::test(start_paused = true)]
async fn each_flaw_in_a_network_is_named_and_mere_loss_is_none() {
    check(Flaw::None).await.unwrap();
    check(Flaw::LosesEveryOther).await.unwrap();
    assert_breaks(check(Flaw::DropsBulk).await, "arrives");
    assert_breaks(check(Flaw::AltersPackets).await, "unaltered");
    assert_breaks(check(Flaw::DropsLargePackets).await, "max_packet_bytes");
    assert_breaks(check(Flaw::QueuesWithoutBound).await, "up to a bound");
    assert_breaks(check(Flaw::CriesDown).await, "`Down`");
    assert_breaks(check(Flaw::OutlivesStop).await, "`stop` frees");
    assert_breaks(check(Flaw::OutlivesDrop).await, "dropping the network");
    assert_breaks(check(Flaw::NeverReconnects).await, "reached again");
}

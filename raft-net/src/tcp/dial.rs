//! Establishes an outgoing connection.

use std::io;
use std::net::SocketAddr;

use raft_proto::{Address, NodeId};

use super::handshake::{self, Failure, GROUP, Hello, Reply, VERSIONS};
use super::security::Stream;
use super::shared::Shared;
use super::socket::{self, HANDSHAKE_TIMEOUT};
use crate::NetError;
use crate::address::{HostPort, is_one_host};

pub(super) struct Connection {
    pub(super) stream: Stream,
    pub(super) remote: SocketAddr,
    /// The same socket, if frames go on it as they are.
    pub(super) direct: Option<std::net::TcpStream>,
}

fn refusal(error: NetError) -> Failure {
    Failure::Refused(error.to_string())
}

/// Resolves `address`, and connects to the first of its hosts that answers as `peer`.
pub(super) async fn by_name(
    shared: &Shared,
    peer: NodeId,
    address: &Address,
) -> Result<Connection, Failure> {
    let remotes = socket::resolve(&HostPort::to_dial(address.as_str()).map_err(refusal)?).await?;
    first_of(shared, peer, remotes).await
}

async fn first_of(
    shared: &Shared,
    peer: NodeId,
    remotes: Vec<SocketAddr>,
) -> Result<Connection, Failure> {
    let mut worst = Failure::Io(io::Error::other("the name has no address of a host"));
    for remote in remotes.into_iter().filter(|remote| is_one_host(remote.ip())) {
        match at(shared, peer, remote).await {
            Ok(connection) => return Ok(connection),
            // A stated reason tells the operator more than another address's silence.
            Err(_) if matches!(worst, Failure::Refused(_)) => {}
            Err(failure) => worst = failure,
        }
    }
    Err(worst)
}

pub(super) async fn at(
    shared: &Shared,
    peer: NodeId,
    remote: SocketAddr,
) -> Result<Connection, Failure> {
    shared.security.permit(remote).map_err(refusal)?;
    let tcp = socket::connect(remote).await?;
    let direct = shared.security.is_plain().then(|| socket::duplicate(&tcp).ok()).flatten();
    let hello = Hello {
        versions: VERSIONS,
        group: GROUP,
        from: shared.inbox.id(),
        to: peer,
        cluster: shared.inbox.cluster(),
        address: shared.address.clone(),
    };
    socket::within(HANDSHAKE_TIMEOUT, async {
        let mut stream = shared.security.connect(tcp, peer).await?;
        handshake::write(&mut stream, &hello).await?;
        match handshake::read(&mut stream).await? {
            Reply::Accepted { version } if VERSIONS.contains(&version) => {
                Ok(Connection { stream, remote, direct })
            }
            Reply::Accepted { version } => Err(Failure::Refused(format!(
                "it chose protocol version {version}, which this node did not offer"
            ))),
            Reply::Refused(reason) => Err(Failure::Refused(reason)),
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Inbox, Network, TcpNetwork};

    #[tokio::test]
    async fn every_address_of_a_name_is_tried() {
        let (mut nodes, mut remotes) = (Vec::new(), Vec::<SocketAddr>::new());
        for id in [3, 2] {
            let mut network = TcpNetwork::new("127.0.0.1:0");
            let (inbox, receiver) = Inbox::channel(NodeId(id), 1000);
            remotes.push(network.start(inbox).await.unwrap().as_str().parse().unwrap());
            nodes.push((network, receiver));
        }
        let shared = Shared::new(Inbox::channel(NodeId(1), 1000).0, "a".into(), Default::default());
        let connection = first_of(&shared, NodeId(2), remotes.clone()).await.unwrap();
        assert_eq!(connection.remote, remotes[1]);
    }
}

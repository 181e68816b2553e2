//! A `Network` over Unix sockets. An address is a path, and a packet travels behind its length.
//!
//! `cargo run --example own_network`

#[cfg(unix)]
mod unix {
    use std::collections::HashMap;
    use std::io;
    use std::path::PathBuf;
    use std::sync::Arc;
    use std::time::Duration;

    use raft_actor::net::{Inbox, LinkEvent, NetError, Network, Packet};
    use raft_actor::{Address, async_trait};
    use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
    use tokio::net::{UnixListener, UnixStream};
    use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
    use tokio::task::JoinSet;
    use tokio::time::{sleep, timeout};

    /// A link that has been idle or stuck for this long is closed. The next packet opens another.
    const LINK_TIMEOUT: Duration = Duration::from_secs(10);

    /// Each packet holds its share of the link's bytes until it is written.
    type Queued = (Packet, OwnedSemaphorePermit);

    pub(crate) struct UnixNetwork {
        path: PathBuf,
        /// Present while this network owns the socket file.
        inbox: Option<Inbox>,
        links: HashMap<Address, (mpsc::UnboundedSender<Queued>, Arc<Semaphore>)>,
        /// Dropping this ends the tasks.
        tasks: JoinSet<()>,
    }

    impl UnixNetwork {
        pub(crate) fn new(path: PathBuf) -> UnixNetwork {
            UnixNetwork { path, inbox: None, links: HashMap::new(), tasks: JoinSet::new() }
        }

        fn unlink(&mut self) {
            if self.inbox.take().is_some() {
                let _ = std::fs::remove_file(&self.path);
            }
        }
    }

    #[async_trait]
    impl Network for UnixNetwork {
        async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
            // A killed process leaves its socket file behind. Keep it where a restart clears it.
            let listener = UnixListener::bind(&self.path).map_err(NetError::other)?;
            self.tasks.spawn(accept(listener, inbox.clone()));
            self.inbox = Some(inbox);
            Ok(self.path.display().to_string().into())
        }

        fn send(&mut self, address: &Address, packet: Packet) {
            let Some(inbox) = &self.inbox else { return };
            self.links.retain(|_, (queue, _)| !queue.is_closed());
            while self.tasks.try_join_next().is_some() {}
            let (queue, room) = self.links.entry(address.clone()).or_insert_with(|| {
                let (queue, queued) = mpsc::unbounded_channel();
                let (address, inbox, peer) = (address.clone(), inbox.clone(), packet.to);
                let room = Arc::new(Semaphore::new(4 * inbox.max_packet_bytes()));
                self.tasks.spawn(async move {
                    if transmit(address, queued).await.is_err() {
                        inbox.report(peer, LinkEvent::Unreachable);
                    }
                });
                (queue, room)
            });
            // With no room the packet is dropped, and Raft sends it again.
            if let Ok(share) = room.clone().try_acquire_many_owned(packet.size() as u32) {
                let _ = queue.send((packet, share));
            }
        }

        async fn stop(&mut self) {
            self.tasks.shutdown().await;
            self.unlink();
        }
    }

    impl Drop for UnixNetwork {
        fn drop(&mut self) {
            self.unlink();
        }
    }

    async fn transmit(to: Address, mut queued: mpsc::UnboundedReceiver<Queued>) -> io::Result<()> {
        let mut stream = UnixStream::connect(to.as_str()).await?;
        while let Ok(Some((packet, _share))) = timeout(LINK_TIMEOUT, queued.recv()).await {
            let mut frame = vec![0; 4];
            packet.encode(&mut frame);
            let length = frame.len() as u32 - 4;
            frame[..4].copy_from_slice(&length.to_le_bytes());
            timeout(LINK_TIMEOUT, stream.write_all(&frame)).await??;
        }
        Ok(())
    }

    async fn accept(listener: UnixListener, inbox: Inbox) {
        let mut connections = JoinSet::new();
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(connections.spawn(receive(stream, inbox.clone()))),
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
            while connections.try_join_next().is_some() {}
        }
    }

    /// There is no handshake: the node itself checks each packet's cluster and recipient.
    async fn receive(stream: UnixStream, inbox: Inbox) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let length = stream.read_u32_le().await? as usize;
            if length > inbox.max_packet_bytes() {
                return Err(io::Error::other("the packet is too long"));
            }
            let mut frame = vec![0; length];
            stream.read_exact(&mut frame).await?;
            inbox.deliver(Packet::decode(&frame).map_err(io::Error::other)?).await;
        }
    }
}

#[cfg(unix)]
#[tokio::main]
async fn main() -> Result<(), raft_actor::BoxError> {
    use raft_actor::{MemoryStore, Node, Replicated};

    #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
    struct Words(Vec<String>);

    impl Replicated for Words {
        type Command = String;
        type Output = ();

        fn apply(&mut self, word: String) {
            self.0.push(word);
        }
    }

    let dir = tempfile::tempdir()?;
    let path = |id: u64| dir.path().join(format!("{id}.sock"));
    let founders = [1, 2, 3].map(|id| (id, path(id).display().to_string()));
    let mut nodes = Vec::new();
    for id in 1..=3 {
        let builder = Node::builder(id)
            .log_store(MemoryStore::default())
            .network(unix::UnixNetwork::new(path(id)))
            .founders(founders.clone());
        nodes.push(builder.spawn(Words::default()).await?);
    }
    for (node, word) in nodes.iter().zip(["over", "Unix", "sockets"]) {
        node.propose(word.into()).await?;
    }
    for node in &nodes {
        let words = node.read(|words| words.0.join(" ")).await?;
        println!("node {} reads {words:?}", node.id());
        assert_eq!(words, "over Unix sockets");
    }
    for node in nodes {
        node.shutdown().await?;
    }
    Ok(())
}

#[cfg(not(unix))]
fn main() -> Result<(), raft_actor::BoxError> {
    Err("this example needs Unix sockets".into())
}

#[cfg(unix)]
#[test]
fn runs() -> Result<(), raft_actor::BoxError> {
    main()
}

#[cfg(unix)]
#[tokio::test]
async fn the_network_conforms() -> Result<(), raft_actor::BoxError> {
    let dir = tempfile::tempdir()?;
    let at = |id| unix::UnixNetwork::new(dir.path().join(format!("{id}.sock")));
    Ok(raft_testkit::conformance::check_network(|id, _| at(id)).await?)
}

//! The state machine, and the calls that start and use it.

use std::{collections::BTreeMap, path::Path, time::Duration};

use raft_actor::net::Network;
use raft_actor::{BoxError, Context, Node, ReplicatedWithContext, StateWatch, parse_peers};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

type Result<T> = std::result::Result<T, BoxError>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Locks {
    held: BTreeMap<String, Grant>,
    last_token: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) owner: String,
    /// Higher than that of every earlier grant, so a resource can turn away a former holder.
    pub(crate) token: u64,
    ttl: Duration,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Command {
    Acquire { lock: String, owner: String, ttl: Duration },
    Renew { lock: String, token: u64 },
    Release { lock: String, token: u64 },
}

impl ReplicatedWithContext for Locks {
    type Command = Command;
    /// The grant that the command made, renewed or ended, if it did.
    type Output = Option<Grant>;

    fn apply(&mut self, command: Command, context: &mut Context<'_, Self>) -> Option<Grant> {
        let (lock, grant) = match command {
            Command::Acquire { lock, .. } if self.held.contains_key(&lock) => return None,
            Command::Acquire { lock, owner, ttl } => {
                self.last_token += 1;
                (lock, Grant { owner, token: self.last_token, ttl })
            }
            // The ttl stays, so a renewal that arrives late can never shorten a lease.
            Command::Renew { lock, token } => (lock.clone(), self.grant(&lock, token)?.clone()),
            Command::Release { lock, token } => {
                self.grant(&lock, token)?;
                context.cancel_timer(&lock);
                return self.held.remove(&lock);
            }
        };
        let expire = Command::Release { lock: lock.clone(), token: grant.token };
        context.set_timer(&lock, grant.ttl, expire);
        self.held.insert(lock, grant.clone());
        Some(grant)
    }
}

impl Locks {
    fn grant(&self, lock: &str, token: u64) -> Option<&Grant> {
        self.held.get(lock).filter(|grant| grant.token == token)
    }
}

/// A holder's side of a grant.
pub(crate) struct Lease {
    lock: String,
    pub(crate) token: u64,
    /// No one else gets the lock before this, unless a leader's clock gains a tenth on ours.
    pub(crate) safe_until: Instant,
}

pub(crate) struct Service(pub(crate) Node<Locks>);

impl Service {
    pub(crate) async fn start(id: u64, net: impl Network, peers: &str, dir: &Path) -> Result<Self> {
        let node = Node::builder(id).data_dir(dir).network(net).founders(parse_peers(peers)?);
        Ok(Service(node.spawn(Locks::default()).await?))
    }

    /// Waits for the lock. If the outcome is unknown, it may stay taken until `ttl` is over.
    pub(crate) async fn acquire(&self, lock: &str, owner: &str, ttl: Duration) -> Result<Lease> {
        loop {
            let command = Command::Acquire { lock: lock.into(), owner: owner.into(), ttl };
            if let Some(lease) = self.lease(lock, command).await? {
                return Ok(lease);
            }
            let lock = lock.to_owned();
            self.0.wait_until(move |locks| !locks.held.contains_key(&lock)).await?;
        }
    }

    /// Gives `None` if the lease has expired. After an error, the old deadline still holds.
    pub(crate) async fn renew(&self, Lease { lock, token, .. }: &Lease) -> Result<Option<Lease>> {
        self.lease(lock, Command::Renew { lock: lock.clone(), token: *token }).await
    }

    pub(crate) async fn release(&self, Lease { lock, token, .. }: Lease) -> Result<()> {
        Ok(self.0.propose(Command::Release { lock, token }).await.map(drop)?)
    }

    /// Follows who holds the lock.
    pub(crate) async fn watch(&self, lock: String) -> Result<StateWatch<Option<Grant>>> {
        Ok(self.0.watch_state(move |locks| locks.held.get(&lock).cloned()).await?)
    }

    async fn lease(&self, lock: &str, command: Command) -> Result<Option<Lease>> {
        // The cluster's timer may start long before its answer gets here, but not before this.
        let asked = Instant::now();
        let Some(Grant { token, ttl, .. }) = self.0.propose(command).await? else {
            return Ok(None);
        };
        let safe_until = asked + ttl.min(Duration::from_secs(1 << 32)) / 10 * 9;
        Ok(Some(Lease { lock: lock.into(), token, safe_until }))
    }
}

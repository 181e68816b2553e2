//! Keeps both the log and the state in redb. A restart replays nothing, and still knows which
//! commands a client has sent.
//!
//! `cargo run --example redb_store`

mod log;
mod stock;

use std::path::Path;

use raft_actor::{BoxError, Node};

use self::log::RedbLog;
use self::stock::Stock;

async fn start(dir: &Path) -> Result<Node<Stock>, BoxError> {
    Ok(Node::builder(1).log_store(RedbLog::new(dir)).spawn(Stock::open(dir)?).await?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let dir = tempfile::tempdir()?;
    let bolts = || ("bolts".to_owned(), 10);

    let node = start(dir.path()).await?;
    let session = node.open_session().await?;
    for sequence in 1..=5 {
        node.propose_once(session, sequence, bolts()).await?;
        if sequence == 2 {
            node.snapshot().await?;
        }
    }
    println!("the first run applied {} commands", node.status().commands);
    node.shutdown().await?;

    let node = start(dir.path()).await?;
    let counts = node.read(Stock::counts).await??;
    println!("the second run has {counts:?}, and replayed {}", node.status().commands);
    assert_eq!((counts["bolts"], node.status().commands), (50, 0));

    let again = node.propose_once(session, 4, bolts()).await?;
    println!("a repeat of command 4 gets its first answer, {again}, and is not applied");
    assert_eq!((again, node.propose_once(session, 6, bolts()).await?), (40, 60));
    Ok(node.shutdown().await?)
}

#[cfg(test)]
mod tests {
    use raft_testkit::conformance::{check_log_store, check_state_machine};

    use super::*;

    #[test]
    fn runs() -> Result<(), BoxError> {
        main()
    }

    #[tokio::test]
    async fn the_log_conforms() -> Result<(), BoxError> {
        let dir = tempfile::tempdir()?;
        Ok(check_log_store(|| RedbLog::new(dir.path())).await?)
    }

    #[tokio::test]
    async fn the_stock_conforms() -> Result<(), BoxError> {
        let commands = (0..12).map(|n| (format!("item\n{}", n % 8), n));
        let (open, view) =
            (|dir: &Path| Stock::open(dir).unwrap(), |s: &Stock| s.counts().unwrap());
        Ok(check_state_machine(open, commands, view).await?)
    }
}

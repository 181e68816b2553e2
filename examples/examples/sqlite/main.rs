//! A replicated SQLite database, founded from an existing file. `replica.rs` is the whole service,
//! and this file is a demo of it.
//!
//! Every replica runs each command's SQL, so that must give the same result everywhere. A command
//! is refused if it controls transactions, attaches a file, uses a pragma or `ANALYZE`, makes a
//! temporary or virtual table, or touches the bookmark. It is also refused if it calls a random, date or time
//! function, even through a default or a trigger. Work such values out first, and write them into the
//! command. Queries can call any function.
//!
//! # What it leaves to you
//!
//! - **SQL is trusted.** It is text with no bound parameters, so quote what you put in it. A command
//!   that never ends holds up every node, and a query that never ends holds up its own. A query
//!   can also run a pragma, some of which affect the whole process.
//! - **Some SQL can still split the replicas.** Do not store what depends on the file's layout
//!   (`dbstat`, `rootpage`) or on the platform (`sqlite_version`, the last digit of `sin`). Do not
//!   write to `sqlite_stat1`. Run the same version of SQLite on every node.
//! - **Give a key that users choose a `CHECK (id < 1 << 62)`.** After the largest rowid, SQLite picks
//!   new ones at random. With `AUTOINCREMENT` it reports a full disk instead, which stops every node.
//! - **Foreign keys are not enforced**, and an imported file should have no virtual tables.
//! - **A schema change that uses a pragma inside is refused too**, such as `ADD COLUMN` with a `CHECK`.
//! - **`OR ROLLBACK` is slow.** Each time that it fires, the batch so far is run again.
//! - **Writes wait for queries.** For long ones, call `Node::read_barrier` and then `rows`.
//! - **A snapshot passes through a file in `TMPDIR`**, which needs room for the whole database.
//! - **A node's directory must exist.** To begin with no data, make `import.db` an empty file.
//! - **Delete `import.db` once every node is ready**, so that it can never found a second cluster.
//!
//! `cargo run --example sqlite`

#[path = "../support/cluster.rs"]
mod cluster;
#[expect(unreachable_pub)]
mod replica;
#[cfg(test)]
mod tests;

use raft_actor::BoxError;
use rusqlite::Connection;

use self::cluster::Cluster;
use self::replica::{Db, query};

/// Three nodes that have yet to start. The first has a file to import, which `sql` has made.
fn three_nodes(sql: &str) -> Result<Cluster<Db>, BoxError> {
    let cluster =
        Cluster::new(|id, net, peers, dir| Box::pin(replica::start(id, net, peers, dir)))?;
    Connection::open(cluster.dir(1).join("import.db"))?.execute_batch(sql)?;
    Ok(cluster)
}

async fn balances(cluster: &Cluster<Db>, id: u64) -> Result<Vec<(String, i64)>, BoxError> {
    let sql = "SELECT name, balance FROM accounts ORDER BY name";
    query(&cluster.node(id), sql.into(), |row| row.try_into()).await
}

const BANK: &str = "CREATE TABLE accounts (name TEXT PRIMARY KEY, balance CHECK (balance >= 0));
    INSERT INTO accounts VALUES ('ann', 100), ('bob', 0)";

fn pay_bob(amount: u32) -> String {
    format!(
        "UPDATE accounts SET balance = balance + {amount} WHERE name = 'bob';
         UPDATE accounts SET balance = balance - {amount} WHERE name = 'ann'"
    )
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let mut cluster = three_nodes(BANK)?;
    cluster.start(&[1, 2, 3]).await?;
    println!("node 1 has imported a file, and node 3 reads {:?}", balances(&cluster, 3).await?);

    let node = cluster.node(2);
    println!("ann pays bob 30: {:?}", node.propose(pay_bob(30)).await?);
    println!("ann pays bob 500: {:?}", node.propose(pay_bob(500)).await?);
    let lottery = "UPDATE accounts SET balance = abs(random())";
    println!("{lottery}: {:?}", node.propose(lottery.into()).await?);

    cluster.wipe(1).await?;
    println!("node 1 crashes, and loses its disk");
    cluster.start(&[1]).await?;
    let healed = balances(&cluster, 1).await?;
    println!("it is back, and reads {healed:?}");
    assert_eq!(healed, [("ann".into(), 70), ("bob".into(), 30)]);

    for id in 1..=3 {
        cluster.node(id).shutdown().await?;
    }
    Ok(())
}

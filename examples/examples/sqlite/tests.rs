use std::path::Path;
use std::process::Command;
use std::{env, fs};

use raft_actor::{Node, Rig, StateMachine};
use raft_testkit::conformance::check_state_machine;
use rusqlite::types::Value;

use super::replica::{WRITER, connect, rows};
use super::*;

fn open(dir: &Path) -> Db {
    let file = dir.join("state.db");
    Db(connect(&file, WRITER).unwrap().into(), file)
}

/// The schema and the rows of every table but the bookmark.
fn dump(db: &Db) -> Vec<Vec<Value>> {
    let all = |sql: &str| {
        rows(&db.1, sql, |row| (0..row.as_ref().column_count()).map(|at| row.get(at)).collect())
    };
    let tables = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name != 'raft_meta'";
    let tables: Vec<String> = rows(&db.1, tables, |row| row.get(0)).unwrap();
    let mut dump = all("SELECT sql FROM sqlite_schema WHERE name != 'raft_meta'").unwrap();
    dump.extend(tables.iter().flat_map(|it| all(&format!("SELECT rowid, * FROM {it}")).unwrap()));
    dump
}

/// A cluster of one, which has imported what `sql` makes.
async fn one_node(dir: &Path, sql: &str) -> Result<Node<Db>, BoxError> {
    Connection::open(dir.join("import.db"))?.execute_batch(sql)?;
    let network = raft_actor::LocalNetwork::new().endpoint("node:1");
    let node = replica::start(1, network, "1=node:1", dir).await?;
    node.watch().wait_for(|status| status.leader.is_some()).await?;
    Ok(node)
}

#[test]
fn runs() -> Result<(), BoxError> {
    main()
}

#[test]
fn the_replica_has_at_most_80_lines_of_code() {
    let lines = include_str!("replica.rs").lines().map(str::trim);
    assert!(lines.filter(|line| !line.is_empty() && !line.starts_with("//")).count() <= 80);
}

#[tokio::test]
async fn each_payment_is_made_once_across_kills_a_snapshot_and_a_wipe() -> Result<(), BoxError> {
    // The file's page size is not the default, and it was once a replica in another cluster.
    let stale = "INSERT INTO raft_meta VALUES (7, x'00')";
    let mut cluster = three_nodes(&format!("PRAGMA page_size = 1024; {BANK}; {WRITER}; {stale}"))?;
    let original = fs::read(cluster.dir(1).join("import.db"))?;
    cluster.start(&[1, 2, 3]).await?;
    assert_eq!(fs::read(cluster.dir(1).join("import.db"))?, original);
    let session = cluster.node(1).open_session().await?;

    for id in 1..=3 {
        cluster.node(id).campaign().await?;
        cluster.node(id).propose_once(session, id, pay_bob(10)).await??;
        cluster.kill(id).await;
        cluster.start(&[id]).await?;
        for node in [1, 2, 3].map(|id| cluster.node(id)) {
            node.read(|_| ()).await?;
            node.snapshot().await?;
        }
    }
    cluster.node(2).propose_once(session, 4, pay_bob(10)).await??;
    let imported = cluster.node(1).status().snapshot;

    // The importer comes back with nothing but its old file, and must not import that again.
    cluster.wipe(1).await?;
    fs::write(cluster.dir(1).join("import.db"), original)?;
    cluster.start(&[1]).await?;
    assert!(cluster.node(1).status().snapshot >= imported);

    for id in 1..=3 {
        balances(&cluster, id).await?;
        cluster.kill(id).await;
        cluster.start(&[id]).await?;
    }
    for id in 1..=3 {
        cluster.kill(id).await;
    }
    cluster.start(&[1, 2, 3]).await?;
    for id in 1..=3 {
        cluster.node(id).propose_once(session, id, pay_bob(10)).await??;
        assert_eq!(balances(&cluster, id).await?, [("ann".into(), 60), ("bob".into(), 40)]);
        assert_eq!(cluster.node(id).status().commands, 0, "node {id} applied a command again");
    }
    Ok(())
}

/// The suite also checks that a snapshot is untouched by later commands, and that the result does
/// not depend on which commands share a batch.
#[tokio::test]
async fn the_replica_conforms() -> Result<(), BoxError> {
    let schema = "CREATE TABLE t (n UNIQUE); CREATE TABLE child (n REFERENCES t (n) DEFERRABLE \
        INITIALLY DEFERRED); CREATE TRIGGER no_13 BEFORE INSERT ON t WHEN new.n = 13 BEGIN \
        SELECT RAISE(ROLLBACK, 'unlucky'); END";
    let commands = (1..=24).map(|n| match n % 6 {
        0 => format!("INSERT INTO t VALUES ({n}); INSERT OR ROLLBACK INTO t VALUES (1)"),
        2 => format!("INSERT OR FAIL INTO t VALUES ({n}), (1)"),
        3 => format!("INSERT INTO child VALUES (-{n}); CREATE TABLE t{n} AS SELECT * FROM t"),
        4 => format!("INSERT INTO t VALUES ({n}); COMMIT"),
        _ => format!("INSERT INTO t VALUES ({n}) -- a comment"),
    });
    Ok(check_state_machine(open, [schema.into()].into_iter().chain(commands), dump).await?)
}

#[tokio::test]
async fn a_bad_command_is_refused_and_changes_nothing() -> Result<(), BoxError> {
    let dir = tempfile::tempdir()?;
    let schema = "CREATE TABLE t (n INTEGER PRIMARY KEY, v); INSERT INTO t VALUES (1, 1);
        CREATE TABLE dated (at DEFAULT CURRENT_TIMESTAMP); CREATE TABLE twin (
        key INTEGER PRIMARY KEY, data BLOB); CREATE VIEW dice AS SELECT random()";
    let node = one_node(dir.path(), schema).await?;
    let other = dir.path().join("other.db").display().to_string();
    let before = node.read(dump).await?;
    for sql in [
        "nonsense",
        "SELECT '\0'",
        "INSERT INTO t VALUES (1, 1)",
        "INSERT OR ROLLBACK INTO t VALUES (1, 1)",
        "INSERT INTO t VALUES ('text', 1)",
        "INSERT INTO t VALUES (3, zeroblob(2000000000))",
        "COMMIT",
        "END",
        "ROLLBACK",
        "RELEASE command",
        "SAVEPOINT command",
        "VACUUM",
        &format!("VACUUM INTO '{other}'"),
        &format!("ATTACH '{other}' AS other"),
        &format!("ATTACH '' || '{other}' AS other"),
        "PRAGMA query_only = ON",
        "INSERT INTO t (v) SELECT * FROM pragma_page_count",
        "CREATE TEMP TABLE scratch (n)",
        "CREATE TABLE temp.scratch (n)",
        "CREATE TEMP TRIGGER x AFTER INSERT ON t BEGIN SELECT 1; END",
        "CREATE TRIGGER temp.x AFTER INSERT ON t BEGIN SELECT 1; END",
        "CREATE VIEW temp.x AS SELECT 1",
        "CREATE VIRTUAL TABLE x USING fts4 (text)",
        "ANALYZE",
        "ANALYZE t",
        "DELETE FROM raft_meta",
        "DROP TABLE Raft_Meta",
        "ALTER TABLE raft_meta RENAME TO mine",
        "CREATE UNIQUE INDEX x ON raft_meta (length(data))",
        "CREATE TRIGGER x AFTER INSERT ON raft_meta BEGIN DELETE FROM t; END",
        "INSERT INTO t (v) SELECT count(*) FROM RAFT_META",
        "INSERT INTO twin SELECT * FROM raft_meta",
        "UPDATE t SET v = RANDOM()",
        "UPDATE t SET v = datetime('now')",
        "UPDATE t SET v = last_insert_rowid()",
        "INSERT INTO t (v) SELECT * FROM dice",
        "INSERT INTO dated DEFAULT VALUES",
    ] {
        let output = node.propose(format!("INSERT INTO t VALUES (2, 2); {sql}")).await?;
        assert!(output.is_err(), "{sql} was let through");
        assert_eq!(node.read(dump).await?, before, "{sql}");
    }
    assert!(!Path::new(&other).exists());

    for sql in [
        "INSERT INTO dated VALUES ('2030-01-01')",
        "ALTER TABLE t ADD COLUMN date NOT NULL DEFAULT 0",
        "ALTER TABLE t RENAME TO draft_metadata",
        "CREATE INDEX by_date ON draft_metadata (date); DROP TABLE twin",
    ] {
        assert_eq!(node.propose(sql.into()).await?, Ok(()), "{sql}");
    }
    Ok(())
}

#[tokio::test]
async fn a_query_cannot_write() -> Result<(), BoxError> {
    let dir = tempfile::tempdir()?;
    let node = one_node(dir.path(), BANK).await?;
    let (before, copy) = (node.read(dump).await?, dir.path().join("copy.db"));
    for sql in [
        "DELETE FROM accounts RETURNING name",
        "PRAGMA query_only = OFF; DELETE FROM accounts; COMMIT",
        "PRAGMA user_version = 1",
        &format!("VACUUM INTO '{}'", copy.display()),
    ] {
        assert!(query(&node, sql.into(), |_| Ok(())).await.is_err(), "{sql} was let through");
    }
    assert_eq!((node.read(dump).await?, copy.exists()), (before, false));
    assert_eq!(query(&node, "SELECT random(), date()".into(), |_| Ok(())).await?.len(), 1);
    Ok(())
}

#[tokio::test]
async fn a_full_disk_stops_the_node_and_is_no_answer() -> Result<(), BoxError> {
    let dir = tempfile::tempdir()?;
    let node = one_node(dir.path(), "").await?;
    node.propose("CREATE TABLE t (v)".into()).await??;
    node.read(|db| db.0.lock().unwrap().execute_batch("PRAGMA max_page_count = 10")).await??;
    assert!(node.propose("INSERT INTO t VALUES (zeroblob(1000000))".into()).await.is_err());
    assert!(node.stopped().await.to_string().contains("full"));
    Ok(())
}

#[tokio::test]
async fn a_missing_import_founds_nothing() -> Result<(), BoxError> {
    let mut cluster = three_nodes(BANK)?;
    fs::remove_file(cluster.dir(1).join("import.db"))?;
    let error = cluster.start(&[1, 2, 3]).await.unwrap_err();
    assert!(error.to_string().contains("the import failed"), "{error}");
    Ok(())
}

#[tokio::test]
async fn a_restore_that_is_cut_short_leaves_the_old_state() -> Result<(), BoxError> {
    let (from, to) = (tempfile::tempdir()?, tempfile::tempdir()?);
    let source = one_node(from.path(), BANK).await?;
    let bytes = Rig::write(source.read(Db::snapshot).await??)?;
    let old = one_node(to.path(), "CREATE TABLE old AS SELECT 1").await?;
    old.read(|_| ()).await?;
    old.shutdown().await?;

    let mut db = open(to.path());
    let before = (dump(&db), db.bookmark()?);
    assert!(Rig::default().restore(&mut db, &bytes[..bytes.len() / 2]).is_err());
    drop(db);
    let db = open(to.path());
    assert_eq!((dump(&db), db.bookmark()?), before);
    Ok(())
}

/// The test runs itself again, to be the second process.
#[tokio::test]
async fn a_second_process_is_locked_out() -> Result<(), BoxError> {
    const FILE: &str = "SQLITE_EXAMPLE_FILE";
    if let Some(file) = env::var_os(FILE) {
        let db = Connection::open(file)?;
        db.busy_timeout(std::time::Duration::ZERO)?;
        return Ok(db.execute_batch("DELETE FROM accounts")?);
    }
    let dir = tempfile::tempdir()?;
    let second_process = || {
        let mut test = Command::new(env::current_exe()?);
        test.args(["a_second_process_is_locked_out", "--nocapture"]);
        test.env(FILE, dir.path().join("state.db")).output()
    };
    let node = one_node(dir.path(), BANK).await?;
    // Each of these opens and closes a connection, which must not give up the lock.
    query(&node, "SELECT 1".into(), |_| Ok(())).await?;
    node.snapshot().await?;
    let refused = String::from_utf8(second_process()?.stderr)?;
    assert!(refused.contains("database is locked"), "{refused}");

    node.shutdown().await?;
    assert!(second_process()?.status.success());
    Ok(())
}

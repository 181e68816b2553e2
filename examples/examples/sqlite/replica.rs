//! The state machine, and the calls that start and query it. `main.rs` lists its limits.

use std::{io, path::Path, path::PathBuf, sync::Mutex};

use raft_actor::{Applied, Batch, Consistency, Node, Restore, Snapshot, net::Network, parse_peers};
use rusqlite::hooks::{AuthAction::*, AuthContext, Authorization::*};
use rusqlite::{Connection, MAIN_DB, Row, backup::NO_PROGRESS};

type Result<T, E = raft_actor::BoxError> = std::result::Result<T, E>;
type Parse<T> = fn(&Row) -> rusqlite::Result<T>;

/// Sets up a connection that writes. A deferred foreign key could fail a whole batch's commit.
pub const WRITER: &str = "PRAGMA foreign_keys = OFF; PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS raft_meta (key INTEGER PRIMARY KEY, data BLOB)";
/// Sets up one that cannot write, and goes on seeing the database as it is now.
const READER: &str = "PRAGMA query_only = ON; BEGIN; SELECT 1 FROM sqlite_schema";
const PUT: &str = "REPLACE INTO raft_meta VALUES (?, ?)";
/// A function whose name has one of these in it can give another result on each replica.
const UNSTABLE: &str = "random changes rowid date time julianday unixepoch";

/// The connection that writes, and its file. The table `raft_meta` there holds the bookmark.
pub struct Db(pub Mutex<Connection>, pub PathBuf);

/// Starts a node in `dir`. A new cluster begins with the file `import.db` of its lowest founder.
pub async fn start(id: u64, network: impl Network, peers: &str, dir: &Path) -> Result<Node<Db>> {
    let (old, file) = (dir.join("import.db"), dir.join("state.db"));
    let import = move || Ok(Db(connect(&old.canonicalize()?, READER)?.into(), old.clone()));
    let node = Node::builder(id).data_dir(dir).network(network).founders(parse_peers(peers)?);
    Ok(node.import(import).spawn(Db(connect(&file, WRITER)?.into(), file)).await?)
}

/// Runs one statement that only reads, and has `f` turn each row into a value.
pub async fn query<T: Send + 'static>(node: &Node<Db>, sql: String, f: Parse<T>) -> Result<Vec<T>> {
    node.read_blocking(Consistency::Linearizable, move |db| rows(&db.1, &sql, f)).await?
}

/// The same, on this replica as it is now. It blocks.
pub fn rows<T>(file: &Path, sql: &str, parse: Parse<T>) -> Result<Vec<T>> {
    Ok(connect(file, READER)?.prepare(sql)?.query_map([], parse)?.collect::<Result<_, _>>()?)
}

/// `unix-excl` locks other processes out of the file, and lets our own connections share it.
pub fn connect(file: &Path, setup: &str) -> rusqlite::Result<Connection> {
    let db = Connection::open_with_flags_and_vfs(file, Default::default(), "unix-excl")?;
    db.execute_batch(setup).map(|()| db)
}

impl raft_actor::StateMachine for Db {
    /// Statements that take effect together or not at all.
    type Command = String;
    type Output = Result<(), String>;
    const BLOCKING: bool = true;

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>> {
        let db = self.0.get_mut().unwrap();
        let unstable = |name: &str| UNSTABLE.split(' ').any(|it| name.to_lowercase().contains(it));
        // WAL mode fixes a file's page size, so it must not be on before the import is restored.
        let mut done = vec!["PRAGMA journal_mode = WAL; BEGIN; SAVEPOINT command".to_owned()];
        db.execute_batch(&done[0])?;
        while let Some((sql, reply)) = batch.next_command() {
            db.execute_batch("RELEASE command; SAVEPOINT command")?;
            // The authorizer vets the command's SQL, and is taken off again for our own.
            db.authorizer(Some(move |it: AuthContext| match (it.action, it.database_name) {
                (Transaction { .. } | Savepoint { .. } | Attach { .. } | Pragma { .. }, _) => Deny,
                (CreateVtable { .. } | Analyze { .. } | Unknown { .. }, _) => Deny,
                (Insert { .. }, Some("temp")) => Deny,
                (Function { function_name }, _) if unstable(function_name) => Deny,
                // The bookmark's table, in whichever field the action names it.
                _ if format!("{it:?}").to_lowercase().contains("\"raft_meta\"") => Deny,
                _ => Allow,
            }))?;
            let result = db.execute_batch(&sql);
            db.authorizer(None::<fn(AuthContext) -> _>)?;
            reply.send(result.as_ref().copied().map_err(|error| error.to_string()));
            match result.as_ref().map_err(|error| error.sqlite_extended_error_code()) {
                Ok(()) => done.push(sql),
                // Every replica gets ERROR, TOOBIG, CONSTRAINT, MISMATCH and AUTH alike. Any other
                // code, as for a full disk, stops this node, and the reply above is never sent.
                Err(Some(code)) if ![1, 18, 19, 20, 23].contains(&(code & 0xff)) => result?,
                // `OR ROLLBACK` has undone the whole batch, which other replicas split differently.
                _ if db.is_autocommit() => done.iter().try_for_each(|sql| db.execute_batch(sql))?,
                _ => db.execute_batch("ROLLBACK TO command")?,
            }
        }
        let applied = batch.finish()?;
        applied.bookmark().try_for_each(|change| db.execute(PUT, change).map(drop))?;
        Ok(db.execute_batch("DELETE FROM raft_meta WHERE data ISNULL; COMMIT").map(|()| applied)?)
    }

    /// The reader holds the view still, while a worker copies it to a file and streams that out.
    fn snapshot(&self) -> Result<Snapshot> {
        let (view, mut copy) = (connect(&self.1, READER)?, tempfile::NamedTempFile::new()?);
        Ok(Snapshot::new(move |out| {
            view.backup(MAIN_DB, copy.path(), NO_PROGRESS)?;
            Ok(io::copy(&mut copy, out).map(drop)?)
        }))
    }

    /// Prepares a copy, and moves that in with one transaction. So a crash leaves the old state.
    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<()> {
        let mut copy = tempfile::NamedTempFile::new()?;
        io::copy(&mut snapshot, &mut copy)?;
        let db = connect(copy.path(), WRITER)?;
        db.execute_batch("PRAGMA journal_mode = WAL; DELETE FROM raft_meta")?;
        snapshot.bookmark().try_for_each(|record| db.execute(PUT, record).map(drop))?;
        Ok(self.0.get_mut().unwrap().restore(MAIN_DB, copy.path(), NO_PROGRESS)?)
    }

    fn bookmark(&self) -> Result<Vec<(u64, Vec<u8>)>> {
        rows(&self.1, "SELECT key, data FROM raft_meta", |row| row.try_into())
    }
}

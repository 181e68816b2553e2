//! A `StateMachine` that lives in redb, and keeps the node's bookmark beside its own table.

use std::collections::BTreeMap;
use std::io::BufRead;
use std::path::Path;

use raft_actor::{Applied, Batch, BoxError, Restore, Snapshot, StateMachine};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

const COUNTS: TableDefinition<&str, u64> = TableDefinition::new("counts");
const BOOKMARK: TableDefinition<u64, &[u8]> = TableDefinition::new("bookmark");

/// How many there are of each item.
pub(crate) struct Stock(Database);

impl Stock {
    pub(crate) fn open(dir: &Path) -> Result<Stock, BoxError> {
        let db = Database::create(dir.join("stock.redb"))?;
        let transaction = db.begin_write()?;
        transaction.open_table(COUNTS)?;
        transaction.open_table(BOOKMARK)?;
        transaction.commit()?;
        Ok(Stock(db))
    }

    pub(crate) fn counts(&self) -> Result<BTreeMap<String, u64>, BoxError> {
        let table = self.0.begin_read()?.open_table(COUNTS)?;
        let rows = table.iter()?.map(|row| row.map(|(k, v)| (k.value().to_owned(), v.value())));
        Ok(rows.collect::<Result<_, _>>()?)
    }
}

impl StateMachine for Stock {
    /// An item, and how many have arrived.
    type Command = (String, u64);
    /// The item's new count.
    type Output = u64;
    const BLOCKING: bool = true;

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        let transaction = self.0.begin_write()?;
        let mut counts = transaction.open_table(COUNTS)?;
        while let Some(((item, arrived), reply)) = batch.next_command() {
            let before = counts.get(&*item)?.map_or(0, |count| count.value());
            let count = before.saturating_add(arrived);
            counts.insert(&*item, count)?;
            reply.send(count);
        }
        // One transaction holds the effects and the bookmark, so a crash keeps both or neither.
        let applied = batch.finish()?;
        let mut bookmark = transaction.open_table(BOOKMARK)?;
        for (key, value) in applied.bookmark() {
            match value {
                Some(value) => bookmark.insert(key, &value[..])?,
                None => bookmark.remove(key)?,
            };
        }
        drop((counts, bookmark));
        transaction.commit()?;
        Ok(applied)
    }

    /// A read transaction is a point-in-time view. It is streamed out as one line for each item.
    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let counts = self.0.begin_read()?.open_table(COUNTS)?;
        Ok(Snapshot::new(move |out| {
            for row in counts.iter()? {
                let (item, count) = row?;
                writeln!(out, "{}", serde_json::to_string(&(item.value(), count.value()))?)?;
            }
            Ok(())
        }))
    }

    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<(), BoxError> {
        let transaction = self.0.begin_write()?;
        transaction.delete_table(COUNTS)?;
        transaction.delete_table(BOOKMARK)?;
        let mut counts = transaction.open_table(COUNTS)?;
        for line in (&mut snapshot).lines() {
            let (item, count): (String, u64) = serde_json::from_str(&line?)?;
            counts.insert(&*item, count)?;
        }
        let mut bookmark = transaction.open_table(BOOKMARK)?;
        for (key, value) in snapshot.bookmark() {
            bookmark.insert(key, value)?;
        }
        drop((counts, bookmark));
        Ok(transaction.commit()?)
    }

    fn bookmark(&self) -> Result<Vec<(u64, Vec<u8>)>, BoxError> {
        let table = self.0.begin_read()?.open_table(BOOKMARK)?;
        let rows = table.iter()?.map(|row| row.map(|(k, v)| (k.value(), v.value().to_vec())));
        Ok(rows.collect::<Result<_, _>>()?)
    }
}

//! The stages' key-value tables in SQLite.

use analytics::report::{KvStore, KvTable, ReportError};
use rusqlite::{Connection, OptionalExtension};

pub struct KvTables<'a>(pub &'a Connection);

impl KvTables<'_> {
    /// Rows lie in the order of their making, which is much that of the next hour's readings.
    pub fn create_missing(&self) -> Result<(), ReportError> {
        let create = KvTable::ALL.map(|table| {
            format!("CREATE TABLE IF NOT EXISTS {} (key BLOB NOT NULL UNIQUE, data BLOB NOT NULL);", table.name())
        });
        Ok(self.0.execute_batch(&format!("BEGIN; {} COMMIT", create.concat()))?)
    }

    /// For a reader of a file that the gateway has yet to upgrade.
    pub fn take_missing_as_empty(&self) -> Result<(), ReportError> {
        for name in KvTable::ALL.map(KvTable::name) {
            if !self.0.table_exists(None, name)? {
                self.0.execute_batch(&format!("CREATE TEMP TABLE {name} (key BLOB, data BLOB)"))?;
            }
        }
        Ok(())
    }
}

impl KvStore for KvTables<'_> {
    fn read(&self, table: KvTable, key: &[u8]) -> Result<Option<Vec<u8>>, ReportError> {
        let mut statement = self.0.prepare_cached(&format!("SELECT data FROM {} WHERE key = ?1", table.name()))?;
        Ok(statement.query_row([key], |row| row.get(0)).optional()?)
    }

    fn write(&self, table: KvTable, key: &[u8], data: &[u8]) -> Result<(), ReportError> {
        let sql = format!("INSERT INTO {} VALUES (?1, ?2) ON CONFLICT DO UPDATE SET data = ?2", table.name());
        self.0.prepare_cached(&sql)?.execute([key, data])?;
        Ok(())
    }

    fn remove(&self, table: KvTable, key: &[u8]) -> Result<(), ReportError> {
        self.0.prepare_cached(&format!("DELETE FROM {} WHERE key = ?1", table.name()))?.execute([key])?;
        Ok(())
    }

    fn after(&self, table: KvTable, key: &[u8], bytes: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>, ReportError> {
        let sql = format!("SELECT key, data FROM {} WHERE key > ?1 ORDER BY key", table.name());
        let mut statement = self.0.prepare_cached(&sql)?;
        let mut rows = statement.query([key])?;
        let mut items = Vec::new();
        let mut size = 0;
        while let Some(row) = rows.next()?.filter(|_| size < bytes) {
            let (key, data): (Vec<u8>, Vec<u8>) = row.try_into()?;
            size += key.len() + data.len();
            items.push((key, data));
        }
        Ok(items)
    }
}

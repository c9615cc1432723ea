//! The reports' values and tables in SQLite.

use std::io;

use rusqlite::types::Assign;
use rusqlite::{Connection, OptionalExtension, ToSql};

use super::{Fault, KvStore, KvTable, Value};

impl ToSql for Value {
    fn to_sql(&self, place: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => place.assign_null(),
            Self::Integer(number) => match i64::try_from(*number) {
                Ok(number) => place.assign_int(number),
                // As text, SQLite would round it.
                Err(_) => place.assign_transient_blob(number.to_string()),
            },
            Self::Text(text) => place.assign_transient_text(text),
            Self::Time(stamp) => place.assign_int(stamp.0.into()),
        }
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        Self(error.to_string())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self(error.to_string())
    }
}

impl KvStore for Connection {
    fn read(&self, shelf: KvTable, key: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        let mut statement = self.prepare_cached(&format!("SELECT data FROM {} WHERE key = ?1", shelf.name()))?;
        Ok(statement.query_row([key], |row| row.get(0)).optional()?)
    }

    fn write(&self, shelf: KvTable, key: &[u8], data: &[u8]) -> Result<(), Fault> {
        let sql = format!("INSERT INTO {} VALUES (?1, ?2) ON CONFLICT DO UPDATE SET data = ?2", shelf.name());
        Ok(self.prepare_cached(&sql)?.execute([key, data]).map(drop)?)
    }

    fn remove(&self, shelf: KvTable, key: &[u8]) -> Result<(), Fault> {
        Ok(self.prepare_cached(&format!("DELETE FROM {} WHERE key = ?1", shelf.name()))?.execute([key]).map(drop)?)
    }

    fn after(&self, shelf: KvTable, key: &[u8], bytes: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>, Fault> {
        let mut statement =
            self.prepare_cached(&format!("SELECT key, data FROM {} WHERE key > ?1 ORDER BY key", shelf.name()))?;
        let (mut rows, mut items, mut size) = (statement.query([key])?, Vec::new(), 0);
        while let Some(row) = rows.next()?.filter(|_| size < bytes) {
            let (key, data): (Vec<u8>, Vec<u8>) = row.try_into()?;
            size += key.len() + data.len();
            items.push((key, data));
        }
        Ok(items)
    }
}

//! Records into PostgreSQL, MySQL or MariaDB. A record's key is its table's primary key, so a repeat changes nothing.

mod traffic;

use analytics::report::{Batch, Column, ReportError, Schema, Type, Value};
use tracing::warn;

use super::SqlSettings;
use super::sink::{DeliveryTime, Receipt, Sink, Unpacked};
use crate::sql::{Connection, Dialect, SessionSettings, SqlError, SqlValue};

/// The version of the tables. A column that is only added needs no new one.
const FORMAT: u32 = 1;
/// Both servers take 65,535 parameters, and a MySQL packet may be as small as 4 MiB.
const MAX_PARAMETERS: usize = 16_000;

pub struct SqlOutput {
    connection: Connection,
    dialect: Dialect,
    prefix: String,
    /// The schemas that have all their columns.
    ready: Vec<Schema>,
}

impl SqlOutput {
    pub fn open(SqlSettings { url, table_prefix }: &SqlSettings) -> Result<Self, ReportError> {
        let mut session = SessionSettings::default();
        if url.dialect == Dialect::MySql {
            // Otherwise a value that does not fit would be cut, and not refused.
            session.statements.push("SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION'".into());
        }
        let connection = Connection::new(url, session);
        let mut tables = Self { connection, dialect: url.dialect, prefix: table_prefix.clone(), ready: Vec::new() };
        tables.check_format()?;
        Ok(tables)
    }

    fn check_format(&mut self) -> Result<(), ReportError> {
        let table = self.table("format");
        if self.columns("format")?.is_empty() {
            self.run(format!("CREATE TABLE IF NOT EXISTS {table} (version INTEGER NOT NULL PRIMARY KEY)"))?;
        }
        match self.run(format!("SELECT concat(version, '') FROM {table} ORDER BY version DESC"))?.first() {
            None => Ok(self.run(format!("INSERT INTO {table} VALUES ({FORMAT})")).map(drop)?),
            Some(version) if *version == FORMAT.to_string() => self.key_format_table(),
            Some(version) => Err(ReportError(format!(
                "its tables have format {version}, and this flowtally writes format {FORMAT}; they are left as they are, \
                 so use a newer flowtally or another table_prefix"
            ))),
        }
    }

    /// Logical replication needs a primary key, which the table may have been made without. Records need none.
    fn key_format_table(&mut self) -> Result<(), ReportError> {
        let table = self.table("format");
        let (question, name) = match self.dialect {
            Dialect::Postgres => {
                ("SELECT 'key' FROM pg_index WHERE indrelid = to_regclass($1) AND indisprimary", table.clone())
            }
            Dialect::MySql => (
                "SELECT 'key' FROM information_schema.columns
                 WHERE table_schema = database() AND table_name = ? AND column_key = 'PRI'",
                format!("{}format", self.prefix),
            ),
        };
        if self.connection.run_built(question, vec![SqlValue::Text(name)])?.is_empty() {
            let statement = format!("ALTER TABLE {table} ADD PRIMARY KEY (version)");
            if let Err(error) = self.run(statement.clone()) {
                warn!(
                    "an output's table has no primary key ({error}); for replication, have its owner run: {statement}"
                );
            }
        }
        Ok(())
    }

    /// Makes the table, or adds the columns that it lacks. A table that has them all needs no right but INSERT.
    fn prepare(&mut self, schema: &Schema) -> Result<(), SqlError> {
        let table = self.table(&schema.name);
        let present = self.columns(&schema.name)?;
        let missing = schema.columns.iter().filter(|column| !present.iter().any(|own| own == column.name_on_servers()));
        let missing: Vec<String> = missing.map(|column| self.definition(column)).collect();
        if present.is_empty() {
            let columns = missing.join(", ");
            let time = self.quoted(schema.time());
            self.run(match self.dialect {
                Dialect::Postgres => format!(
                    "DO $$ BEGIN CREATE TABLE {table} ({columns}, PRIMARY KEY (record_key)); CREATE INDEX ON {table} ({time}); END $$"
                ),
                Dialect::MySql => format!(
                    "CREATE TABLE {table} ({columns}, PRIMARY KEY (record_key), INDEX ({time}))
                     ENGINE InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_bin"
                ),
            })?;
        } else if !missing.is_empty() {
            self.run(format!("ALTER TABLE {table} ADD COLUMN {}", missing.join(", ADD COLUMN ")))?;
        }
        self.ready.push(schema.clone());
        Ok(())
    }

    fn write(&mut self, Batch { schema, records }: &Batch, receipt: &mut Receipt) -> Result<(), SqlError> {
        if !self.ready.contains(schema) {
            self.prepare(schema)?;
        }
        records.chunks(per_statement(schema)).try_for_each(|records| self.insert_or_refuse(schema, records, receipt))
    }

    /// Halves what the server refuses, until the records at fault stand alone.
    fn insert_or_refuse(
        &mut self,
        schema: &Schema,
        records: &[Vec<Value>],
        receipt: &mut Receipt,
    ) -> Result<(), SqlError> {
        match (self.insert(schema, records), records) {
            (Err(SqlError::BadValues(cause)), [record]) => receipt.refuse(schema, record, cause),
            (Err(SqlError::BadValues(_)), _) => {
                let (first, second) = records.split_at(records.len() / 2);
                self.insert_or_refuse(schema, first, receipt)?;
                self.insert_or_refuse(schema, second, receipt)?;
            }
            (result, _) => result?,
        }
        Ok(())
    }

    fn insert(&mut self, schema: &Schema, records: &[Vec<Value>]) -> Result<(), SqlError> {
        let mut rows = Vec::new();
        let mut parameters = Vec::new();
        for record in records {
            let mut places = Vec::new();
            for (column, value) in schema.columns.iter().zip(record) {
                parameters.push(self.parameter(column, value)?);
                places.push(self.place(parameters.len(), column.kind == Type::Time));
            }
            rows.push(format!("({})", places.join(", ")));
        }
        let names: Vec<String> = schema.columns.iter().map(|column| self.quoted(column.name_on_servers())).collect();
        let repeats = match self.dialect {
            Dialect::Postgres => "ON CONFLICT DO NOTHING",
            Dialect::MySql => "ON DUPLICATE KEY UPDATE record_key = record_key",
        };
        let sql = format!(
            "INSERT INTO {} ({}) VALUES {} {repeats}",
            self.table(&schema.name),
            names.join(", "),
            rows.join(", ")
        );
        self.connection.run_built(&sql, parameters).map(drop)
    }

    /// The parameter with this number. A time is given in Unix seconds.
    fn place(&self, number: usize, is_time: bool) -> String {
        match (self.dialect, is_time) {
            (Dialect::Postgres, true) => format!("to_timestamp(${number})"),
            (Dialect::Postgres, false) => format!("${number}"),
            // FROM_UNIXTIME ends in 2038.
            (Dialect::MySql, true) => "TIMESTAMP '1970-01-01 00:00:00' + INTERVAL ? SECOND".into(),
            (Dialect::MySql, false) => "?".into(),
        }
    }

    fn parameter(&self, Column { name, kind }: &Column, value: &Value) -> Result<SqlValue, SqlError> {
        let too_large = |_| SqlError::BadValues(format!("{name} is {value}, which does not fit a BIGINT"));
        Ok(match (kind, value) {
            (Type::Text, Value::Null) => SqlValue::NullText,
            (Type::Text, _) if self.dialect == Dialect::Postgres => {
                SqlValue::Text(value.to_string().replace('\0', "\\x00"))
            }
            (Type::Text, _) => SqlValue::Text(value.to_string()),
            _ => match value.integer() {
                Some(number) => SqlValue::Number(number.try_into().map_err(too_large)?),
                None => SqlValue::Null,
            },
        })
    }

    fn definition(&self, column: &Column) -> String {
        let kind = match (column.kind, self.dialect) {
            _ if column.name == "record_key" => "VARCHAR(32) NOT NULL",
            (Type::Integer | Type::Amount, _) => "BIGINT",
            (Type::Text, Dialect::Postgres) => "TEXT",
            (Type::Text, Dialect::MySql) => "MEDIUMTEXT",
            (Type::Time, Dialect::Postgres) => "TIMESTAMPTZ",
            (Type::Time, Dialect::MySql) => "DATETIME",
        };
        format!("{} {kind}", self.quoted(column.name_on_servers()))
    }

    fn columns(&mut self, kind: &str) -> Result<Vec<String>, SqlError> {
        let place = match self.dialect {
            Dialect::Postgres => "table_schema = current_schema() AND table_name = $1",
            Dialect::MySql => "table_schema = database() AND table_name = ?",
        };
        let sql = format!("SELECT concat(column_name, '') FROM information_schema.columns WHERE {place}");
        Ok(self.connection.run_built(&sql, vec![SqlValue::Text(format!("{}{kind}", self.prefix))])?.concat())
    }

    fn table(&self, kind: &str) -> String {
        self.quoted(&format!("{}{kind}", self.prefix))
    }

    fn quoted(&self, name: &str) -> String {
        let quote = if self.dialect == Dialect::Postgres { "\"" } else { "`" };
        format!("{quote}{}{quote}", name.replace(quote, &quote.repeat(2)))
    }

    fn run(&mut self, sql: String) -> Result<Vec<String>, SqlError> {
        Ok(self.connection.run_built(&sql, Vec::new())?.concat())
    }
}

impl Sink for SqlOutput {
    /// An outage leaves a small batch for each second, so those of one kind are joined.
    fn deliver(&mut self, batches: Unpacked<'_>, _: DeliveryTime, receipt: &mut Receipt) -> Result<(), ReportError> {
        let mut joined: Vec<Batch> = Vec::new();
        for batch in batches {
            let mut batch = batch?;
            if let Some(index) = joined.iter().position(|own| own.schema == batch.schema) {
                let mut earlier = joined.remove(index);
                earlier.records.append(&mut batch.records);
                batch = earlier;
            }
            if batch.records.len() < per_statement(&batch.schema) / 4 {
                joined.push(batch)
            } else {
                self.write(&batch, receipt)?
            }
        }
        for batch in &joined {
            self.write(batch, receipt)?;
        }
        Ok(())
    }
}

fn per_statement(schema: &Schema) -> usize {
    (MAX_PARAMETERS / schema.columns.len().max(1)).max(1)
}

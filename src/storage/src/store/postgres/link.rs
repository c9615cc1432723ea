//! One connection to PostgreSQL, with calls that block. After a failure, the next call connects anew.

use std::time::Duration;

use crate::export::DatabaseUrl;
use crate::store::StoreError;

/// All that the store's statements take and give.
#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    Null,
    Number(i64),
    Text(String),
    Bytes(Vec<u8>),
    Numbers(Vec<i64>),
    Blobs(Vec<Vec<u8>>),
}

pub struct Row(Vec<Cell>);

#[cfg_attr(not(feature = "postgres"), expect(dead_code))]
pub struct Link {
    url: DatabaseUrl,
    /// Its `application_name`.
    name: String,
    /// For a connection, and for each statement.
    patience: Duration,
    #[cfg(feature = "postgres")]
    open: Option<(sqlx::PgConnection, tokio::runtime::Runtime)>,
}

/// It may be dropped within another runtime, where its own must not wait.
#[cfg(feature = "postgres")]
impl Drop for Link {
    fn drop(&mut self) {
        if let Some((connection, runtime)) = self.open.take() {
            drop(connection);
            runtime.shutdown_background();
        }
    }
}

impl Link {
    pub fn new(url: &DatabaseUrl, name: String, patience: Duration) -> Self {
        Self {
            url: url.clone(),
            name,
            patience,
            #[cfg(feature = "postgres")]
            open: None,
        }
    }

    /// Runs `work` as one transaction.
    pub fn transact<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, StoreError>) -> Result<T, StoreError> {
        self.run("BEGIN", [])?;
        let result = work(self);
        match result {
            Ok(_) => self.run("COMMIT", []).and(result),
            // The connection has gone, and the transaction with it.
            Err(StoreError::Away(_) | StoreError::Refused(_)) => result,
            Err(_) => self.run("ROLLBACK", []).and(result),
        }
    }

    #[cfg(not(feature = "postgres"))]
    pub fn run(&mut self, _: &'static str, _: impl IntoIterator<Item = Cell>) -> Result<Vec<Row>, StoreError> {
        Err(StoreError::Refused("this flowtally was built without the Cargo feature postgres".into()))
    }

    /// `Cell::Null` stands for a missing number.
    #[cfg(feature = "postgres")]
    pub fn run(
        &mut self,
        sql: &'static str,
        parameters: impl IntoIterator<Item = Cell>,
    ) -> Result<Vec<Row>, StoreError> {
        let (mut connection, runtime) = self.open.take().map_or_else(|| self.connect(), Ok)?;
        let query = parameters.into_iter().fold(sqlx::query(sql), |query, parameter| match parameter {
            Cell::Null => query.bind(None::<i64>),
            Cell::Number(number) => query.bind(number),
            Cell::Text(text) => query.bind(text),
            Cell::Bytes(bytes) => query.bind(bytes),
            Cell::Numbers(numbers) => query.bind(numbers),
            Cell::Blobs(blobs) => query.bind(blobs),
        });
        let rows = driver::within(&runtime, self.patience, async {
            query.fetch_all(&mut connection).await?.iter().map(driver::row).collect()
        })?;
        self.open = Some((connection, runtime));
        Ok(rows)
    }

    #[cfg(feature = "postgres")]
    fn connect(&self) -> Result<(sqlx::PgConnection, tokio::runtime::Runtime), StoreError> {
        use sqlx::ConnectOptions;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let connection = driver::within(&runtime, self.patience.min(Duration::from_secs(10)), async {
            let options = self.url.with_password().parse::<sqlx::postgres::PgConnectOptions>()?;
            let mut connection = options.application_name(&self.name).disable_statement_logging().connect().await?;
            // A commit that the server could still lose is none.
            let durable = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";
            sqlx::query(durable).execute(&mut connection).await?;
            // The server gives up on a statement when we do, so that it holds no lock for nobody.
            let timeout = sqlx::query("SELECT set_config('statement_timeout', $1, false)");
            timeout.bind(self.patience.as_millis().to_string()).execute(&mut connection).await.map(|_| connection)
        })?;
        Ok((connection, runtime))
    }
}

#[cfg(feature = "postgres")]
mod driver {
    use sqlx::postgres::PgRow;
    use sqlx::{Column, Row as _, TypeInfo};

    use super::{Cell, Duration, Row, StoreError};

    pub fn within<T>(
        runtime: &tokio::runtime::Runtime,
        wait: Duration,
        work: impl Future<Output = sqlx::Result<T>>,
    ) -> Result<T, StoreError> {
        let silent = |_| StoreError::Away(format!("it has not answered for {wait:?}"));
        runtime.block_on(async { tokio::time::timeout(wait, work).await }).map_err(silent)?.map_err(|error| {
            let refusal = error.as_database_error();
            // SQLSTATE: a wrong user or password, no such database or schema, no right.
            let is_ours_to_mend = |state: &str| ["28", "3D", "3F", "42501"].iter().any(|own| state.starts_with(own));
            let is_tls = matches!(&error, sqlx::Error::Io(io) if io.kind() == std::io::ErrorKind::InvalidData);
            let is_refusal = refusal.and_then(|own| own.code()).is_some_and(|state| is_ours_to_mend(&state))
                || is_tls
                || matches!(error, sqlx::Error::Tls(_) | sqlx::Error::Configuration(_));
            let cause = refusal.map_or_else(|| error.to_string(), |own| own.message().into());
            if is_refusal { StoreError::Refused(cause) } else { StoreError::Away(cause) }
        })
    }

    pub fn row(row: &PgRow) -> sqlx::Result<Row> {
        let cell = |(index, column): (usize, &sqlx::postgres::PgColumn)| {
            Ok(match column.type_info().name() {
                "INT8" => row.try_get::<Option<i64>, _>(index)?.map(Cell::Number),
                "BOOL" => row.try_get::<Option<bool>, _>(index)?.map(|holds| Cell::Number(holds.into())),
                "TEXT" => row.try_get::<Option<String>, _>(index)?.map(Cell::Text),
                "BYTEA" => row.try_get::<Option<Vec<u8>>, _>(index)?.map(Cell::Bytes),
                _ => None,
            })
        };
        let cells = row
            .columns()
            .iter()
            .enumerate()
            .map(cell)
            .map(|cell: sqlx::Result<_>| cell.map(|own| own.unwrap_or(Cell::Null)));
        cells.collect::<Result<_, _>>().map(Row)
    }
}

impl Row {
    pub fn number(&self, index: usize) -> Option<i64> {
        if let Some(Cell::Number(number)) = self.0.get(index) { Some(*number) } else { None }
    }

    /// 0 if it is missing or below that.
    pub fn count(&self, index: usize) -> u64 {
        self.number(index).map_or(0, |number| number.max(0).unsigned_abs())
    }

    pub fn holds(&self, index: usize) -> bool {
        self.count(index) > 0
    }

    pub fn text(&self, index: usize) -> Option<String> {
        if let Some(Cell::Text(text)) = self.0.get(index) { Some(text.clone()) } else { None }
    }

    pub fn bytes(&self, index: usize) -> Option<&[u8]> {
        if let Some(Cell::Bytes(bytes)) = self.0.get(index) { Some(bytes) } else { None }
    }
}

impl From<u64> for Cell {
    fn from(number: u64) -> Self {
        Self::Number(number.try_into().unwrap_or(i64::MAX))
    }
}

impl From<Duration> for Cell {
    /// In milliseconds.
    fn from(duration: Duration) -> Self {
        (duration.as_millis() as u64).into()
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<engine::cluster::NodeId> for Cell {
    fn from(id: engine::cluster::NodeId) -> Self {
        Self::Number(id.0)
    }
}

impl<T: Into<Self>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

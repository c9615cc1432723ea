//! sqlx, on a runtime of its own. No other module uses it.

use std::io::ErrorKind;
use std::time::Duration;

use futures_util::{Stream, TryStreamExt};
use sqlx::{AssertSqlSafe, Column, ColumnIndex, ConnectOptions, Decode, Executor, Row, SqlSafeStr, Statement};
use tokio::runtime::Runtime;

use super::{DatabaseUrl, Dialect, SessionSettings, SqlError, SqlRow, SqlValue, TakeRow};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// SQLSTATE: a wrong user or password, no such database or schema, no right.
const DENIED: [&str; 4] = ["28", "3D", "3F", "42501"];
/// SQLSTATE: bad data, a constraint, a trigger's objection on either server, a row too large, a changed type.
const BAD_VALUES: [&str; 6] = ["22", "23", "45", "P0", "54", "42804"];

pub struct Driver {
    server: Server,
    runtime: BlockingRuntime,
    timeout: Duration,
}

enum Server {
    #[cfg(feature = "postgres")]
    Postgres(sqlx::PgConnection),
    #[cfg(feature = "mysql")]
    MySql(sqlx::MySqlConnection),
}

/// It is `None` only while it is dropped.
struct BlockingRuntime(Option<Runtime>);

impl Driver {
    pub fn connect(url: &DatabaseUrl, settings: &SessionSettings) -> Result<Self, SqlError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(sqlx::Error::Io)?;
        let runtime = BlockingRuntime(Some(runtime));
        let server = runtime.run(settings.timeout.min(CONNECT_TIMEOUT), async {
            match url.dialect {
                #[cfg(feature = "postgres")]
                Dialect::Postgres => {
                    let options: sqlx::postgres::PgConnectOptions = url.with_password().parse()?;
                    let options = options.application_name(&settings.application_name).disable_statement_logging();
                    options.connect().await.map(Server::Postgres)
                }
                #[cfg(feature = "mysql")]
                Dialect::MySql => {
                    let options: sqlx::mysql::MySqlConnectOptions = url.with_password().parse()?;
                    options.disable_statement_logging().connect().await.map(Server::MySql)
                }
                #[cfg(not(all(feature = "postgres", feature = "mysql")))]
                _ => Err(sqlx::Error::Configuration("this flowtally was built without its driver".into())),
            }
        })?;
        Ok(Self { server, runtime, timeout: settings.timeout })
    }

    pub fn fetch(&mut self, sql: &str, parameters: Vec<SqlValue>, is_kept: bool) -> Result<Vec<SqlRow>, SqlError> {
        self.runtime.run(self.timeout, async {
            match &mut self.server {
                #[cfg(feature = "postgres")]
                Server::Postgres(connection) => fetch_from_postgres(connection, sql, parameters, is_kept).await,
                #[cfg(feature = "mysql")]
                Server::MySql(connection) => fetch_from_mysql(connection, sql, parameters, is_kept).await,
            }
        })
    }

    /// The names of those that the statement would give.
    pub fn columns(&mut self, sql: &str) -> Result<Vec<String>, SqlError> {
        let sql = AssertSqlSafe(sql).into_sql_str();
        self.runtime.run(self.timeout, async {
            match &mut self.server {
                #[cfg(feature = "postgres")]
                Server::Postgres(connection) => Ok(names(connection.prepare(sql).await?.columns())),
                #[cfg(feature = "mysql")]
                Server::MySql(connection) => Ok(names(connection.prepare(sql).await?.columns())),
            }
        })
    }

    /// By the protocol in which the server sends every type as text.
    pub fn select(&mut self, sql: &str, take: TakeRow<'_>) -> Result<(), SqlError> {
        let query = sqlx::raw_sql(AssertSqlSafe(sql));
        self.runtime.run(self.timeout, async {
            match &mut self.server {
                #[cfg(feature = "postgres")]
                Server::Postgres(connection) => take_all(query.fetch(connection), take).await,
                #[cfg(feature = "mysql")]
                Server::MySql(connection) => take_all(query.fetch(connection), take).await,
            }
        })?
    }
}

fn names(columns: &[impl Column]) -> Vec<String> {
    columns.iter().map(|column| column.name().into()).collect()
}

/// The inner error is that of `take`.
async fn take_all<R: Row>(
    mut rows: impl Stream<Item = sqlx::Result<R>> + Unpin,
    take: TakeRow<'_>,
) -> sqlx::Result<Result<(), SqlError>>
where
    usize: ColumnIndex<R>,
    for<'a> &'a str: Decode<'a, R::Database>,
{
    while let Some(row) = rows.try_next().await? {
        // What is not text cannot pass for a name or an address.
        let cell =
            |index| row.try_get_unchecked::<Option<&str>, _>(index).map_or("\u{fffd}", Option::unwrap_or_default);
        if let Err(refusal) = take(&(0..row.len()).map(cell).collect::<Vec<&str>>()) {
            return Ok(Err(refusal));
        }
    }
    Ok(Ok(()))
}

#[cfg(feature = "postgres")]
async fn fetch_from_postgres(
    connection: &mut sqlx::PgConnection,
    sql: &str,
    parameters: Vec<SqlValue>,
    is_kept: bool,
) -> sqlx::Result<Vec<SqlRow>> {
    use sqlx::TypeInfo;

    let mut query = sqlx::query(AssertSqlSafe(sql)).persistent(is_kept);
    for parameter in parameters {
        query = match parameter {
            SqlValue::Null => query.bind(None::<i64>),
            SqlValue::NullText => query.bind(None::<String>),
            SqlValue::Number(number) => query.bind(number),
            SqlValue::Text(text) => query.bind(text),
            SqlValue::Bytes(bytes) => query.bind(bytes),
            SqlValue::Numbers(numbers) => query.bind(numbers),
            SqlValue::Blobs(blobs) => query.bind(blobs),
        };
    }
    let mut rows = Vec::new();
    for row in query.fetch_all(connection).await? {
        let mut values = Vec::new();
        for (index, column) in row.columns().iter().enumerate() {
            let value = match column.type_info().name() {
                "INT8" => row.try_get::<Option<i64>, _>(index)?.map(SqlValue::Number),
                "BOOL" => row.try_get::<Option<bool>, _>(index)?.map(|truth| SqlValue::Number(truth.into())),
                "TEXT" => row.try_get::<Option<String>, _>(index)?.map(SqlValue::Text),
                "BYTEA" => row.try_get::<Option<Vec<u8>>, _>(index)?.map(SqlValue::Bytes),
                _ => None,
            };
            values.push(value.unwrap_or(SqlValue::Null));
        }
        rows.push(SqlRow(values));
    }
    Ok(rows)
}

/// Each column is read as text.
#[cfg(feature = "mysql")]
async fn fetch_from_mysql(
    connection: &mut sqlx::MySqlConnection,
    sql: &str,
    parameters: Vec<SqlValue>,
    is_kept: bool,
) -> sqlx::Result<Vec<SqlRow>> {
    let mut query = sqlx::query(AssertSqlSafe(sql)).persistent(is_kept);
    for parameter in parameters {
        query = match parameter {
            SqlValue::Null => query.bind(None::<i64>),
            SqlValue::NullText => query.bind(None::<String>),
            SqlValue::Number(number) => query.bind(number),
            SqlValue::Text(text) => query.bind(text),
            SqlValue::Bytes(bytes) => query.bind(bytes),
            SqlValue::Numbers(_) | SqlValue::Blobs(_) => {
                return Err(sqlx::Error::InvalidArgument("MySQL has no arrays".into()));
            }
        };
    }
    let mut rows = Vec::new();
    for row in query.fetch_all(connection).await? {
        let values = (0..row.len()).map(|index| row.try_get_unchecked(index).map(SqlValue::Text));
        rows.push(SqlRow(values.collect::<Result<_, _>>()?));
    }
    Ok(rows)
}

impl BlockingRuntime {
    fn run<T>(&self, timeout: Duration, work: impl Future<Output = sqlx::Result<T>>) -> Result<T, SqlError> {
        let runtime = self.0.as_ref().expect("it is not being dropped");
        match runtime.block_on(async { tokio::time::timeout(timeout, work).await }) {
            Ok(result) => Ok(result?),
            Err(_) => Err(SqlError::Failed(format!("the server has not answered for {timeout:?}"))),
        }
    }
}

/// It may be dropped within another runtime, where its own must not wait.
impl Drop for BlockingRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl From<sqlx::Error> for SqlError {
    fn from(error: sqlx::Error) -> Self {
        match &error {
            sqlx::Error::Database(refusal) => {
                let state = refusal.code().unwrap_or_default();
                let is_among = |classes: &[&str]| classes.iter().any(|class| state.starts_with(class));
                let message = refusal.message().into();
                if is_among(&DENIED) {
                    Self::Denied(message)
                } else if is_among(&BAD_VALUES) || refusal.kind() != sqlx::error::ErrorKind::Other {
                    Self::BadValues(message)
                } else {
                    Self::Failed(message)
                }
            }
            // Without TLS, it would encrypt the password with a key that anybody on the way could have sent.
            sqlx::Error::Configuration(cause) if cause.to_string().contains("RSA auth") => Self::Denied(
                "the user's caching_sha2_password, the default of MySQL 8, needs TLS; turn TLS on at the server, and \
                 remove ssl-mode=disabled from the URL"
                    .into(),
            ),
            sqlx::Error::Tls(_) | sqlx::Error::Configuration(_) => Self::Denied(error.to_string()),
            // This is how a certificate's refusal comes.
            sqlx::Error::Io(cause) if cause.kind() == ErrorKind::InvalidData => Self::Denied(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

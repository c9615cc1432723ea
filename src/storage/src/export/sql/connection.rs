//! One connection to PostgreSQL or MySQL, with calls that block. Nothing in it knows about records.

use std::time::Duration;

use sqlx::{AssertSqlSafe, ConnectOptions, Row};
use tokio::runtime::Runtime;

use crate::export::url::{DatabaseUrl, Dialect};

const CONNECT_WAIT: Duration = Duration::from_secs(10);
const STATEMENT_WAIT: Duration = Duration::from_secs(60);

pub struct Connection {
    driver: Driver,
    runtime: Runtime,
}

enum Driver {
    #[cfg(feature = "postgres")]
    Postgres(sqlx::PgConnection),
    #[cfg(feature = "mysql")]
    MySql(sqlx::MySqlConnection),
}

pub enum Parameter {
    Integer(Option<i64>),
    Text(Option<String>),
}

#[derive(Debug, thiserror::Error)]
pub enum SqlError {
    /// The server works, and objects to these values.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Failed(String),
}

/// Runs a statement on either driver, and gives its rows as text.
macro_rules! fetch {
    ($connection:expr, $sql:expr, $parameters:expr) => {{
        let query = sqlx::query(AssertSqlSafe($sql)).persistent(false);
        let query = $parameters.into_iter().fold(query, |query, parameter| match parameter {
            Parameter::Integer(number) => query.bind(number),
            Parameter::Text(text) => query.bind(text),
        });
        let rows = query.fetch_all($connection).await?;
        rows.iter().map(|row| (0..row.len()).map(|index| row.try_get_unchecked::<String, _>(index)).collect()).collect()
    }};
}

impl Connection {
    pub fn open(url: &DatabaseUrl) -> Result<Self, SqlError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(sqlx::Error::Io)?;
        let connect = async {
            let text = url.with_password();
            Ok(match url.dialect {
                #[cfg(feature = "postgres")]
                Dialect::Postgres => {
                    Driver::Postgres(text.parse::<sqlx::postgres::PgConnectOptions>()?.connect().await?)
                }
                #[cfg(feature = "mysql")]
                Dialect::MySql => Driver::MySql(text.parse::<sqlx::mysql::MySqlConnectOptions>()?.connect().await?),
                #[cfg(not(all(feature = "postgres", feature = "mysql")))]
                _ => return Err(sqlx::Error::InvalidArgument("this flowtally was built without its driver".into())),
            })
        };
        Ok(Self { driver: within(&runtime, CONNECT_WAIT, connect)?, runtime })
    }

    /// Like [`rows`](Self::rows), for a statement that gives one column or none.
    pub fn run(&mut self, sql: String, parameters: Vec<Parameter>) -> Result<Vec<String>, SqlError> {
        Ok(self.rows(sql, parameters)?.concat())
    }

    /// Each statement is a transaction. `sql` must hold only names that have been validated, and select only text.
    pub fn rows(&mut self, sql: String, parameters: Vec<Parameter>) -> Result<Vec<Vec<String>>, SqlError> {
        within(&self.runtime, STATEMENT_WAIT, async {
            match &mut self.driver {
                #[cfg(feature = "postgres")]
                Driver::Postgres(connection) => fetch!(connection, sql, parameters),
                #[cfg(feature = "mysql")]
                Driver::MySql(connection) => fetch!(connection, sql, parameters),
            }
        })
    }
}

impl From<sqlx::Error> for SqlError {
    fn from(error: sqlx::Error) -> Self {
        let Some(refusal) = error.as_database_error() else { return Self::Failed(error.to_string()) };
        // SQLSTATE: bad data, a constraint, a trigger's objection on either server, a row too large, a changed type.
        let is_about_values =
            |state: &str| ["22", "23", "45", "P0", "54", "42804"].iter().any(|own| state.starts_with(own));
        let is_refusal = refusal.kind() != sqlx::error::ErrorKind::Other
            || refusal.code().is_some_and(|code| is_about_values(&code));
        (if is_refusal { Self::Refused } else { Self::Failed })(refusal.message().into())
    }
}

fn within<T>(runtime: &Runtime, wait: Duration, work: impl Future<Output = sqlx::Result<T>>) -> Result<T, SqlError> {
    let silent = |_| SqlError::Failed(format!("the server has not answered for {} s", wait.as_secs()));
    Ok(runtime.block_on(async { tokio::time::timeout(wait, work).await }).map_err(silent)??)
}

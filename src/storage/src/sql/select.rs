//! A query that somebody else has written, run so that it can neither change anything nor go on for ever.

use std::time::Duration;

use super::driver::Driver;
use super::{DatabaseUrl, Dialect, SessionSettings, SqlError, TakeRow};

/// Returns the names of the columns, and gives `take` each row as the server writes it in text; NULL is empty.
pub fn select_read_only(
    url: &DatabaseUrl,
    query: &str,
    timeout: Duration,
    take: TakeRow<'_>,
) -> Result<Vec<String>, SqlError> {
    let millis = timeout.as_millis();
    let preamble = match url.dialect {
        // Nothing outlasts the transaction, since a pooler may give the connection to another client.
        Dialect::Postgres => vec!["BEGIN READ ONLY".into(), format!("SET LOCAL statement_timeout = {millis}")],
        // MariaDB reads only the first comment, and MySQL only the second.
        Dialect::MySql => vec![
            "SET SESSION TRANSACTION READ ONLY".into(),
            format!(
                "SET SESSION /*M!100101 max_statement_time = {}, */ /*!50708 max_execution_time = {millis}, */ autocommit = 1",
                timeout.as_secs_f64()
            ),
        ],
    };
    let mut driver = Driver::connect(url, &SessionSettings { timeout, ..SessionSettings::default() })?;
    for statement in preamble {
        driver.select(&statement, &mut |_| Ok(()))?;
    }
    // A server refuses to prepare several statements, of which the first might end the transaction.
    let columns = driver.columns(query)?;
    if columns.is_empty() {
        return Err(SqlError::Failed("it is no SELECT".into()));
    }
    driver.select(query, take)?;
    Ok(columns)
}

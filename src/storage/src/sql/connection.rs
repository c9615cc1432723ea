//! One connection, with calls that block.

use super::driver::Driver;
use super::{DatabaseUrl, SessionSettings, SqlError, SqlRow, SqlValue};

/// It connects when it is first used. A failure closes it, which rolls back any transaction, and the next call
/// connects anew.
pub struct Connection {
    url: DatabaseUrl,
    settings: SessionSettings,
    driver: Option<Driver>,
}

impl Connection {
    pub fn new(url: &DatabaseUrl, settings: SessionSettings) -> Self {
        Self { url: url.clone(), settings, driver: None }
    }

    /// The server keeps the statement prepared.
    pub fn run(
        &mut self,
        sql: &'static str,
        parameters: impl IntoIterator<Item = SqlValue>,
    ) -> Result<Vec<SqlRow>, SqlError> {
        self.fetch(sql, parameters.into_iter().collect(), true)
    }

    /// For a statement that is put together, from names that have been validated. It must select only text.
    pub fn run_built(&mut self, sql: &str, parameters: Vec<SqlValue>) -> Result<Vec<Vec<String>>, SqlError> {
        Ok(self.fetch(sql, parameters, false)?.into_iter().map(SqlRow::into_texts).collect())
    }

    /// Runs `work` as one transaction.
    pub fn transact<T, E: From<SqlError>>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        self.run("BEGIN", [])?;
        let result = work(self);
        if result.is_ok() {
            self.run("COMMIT", [])?;
        } else {
            self.close();
        }
        result
    }

    pub fn close(&mut self) {
        self.driver = None;
    }

    fn fetch(&mut self, sql: &str, parameters: Vec<SqlValue>, is_kept: bool) -> Result<Vec<SqlRow>, SqlError> {
        let mut driver = match self.driver.take() {
            Some(driver) => driver,
            None => self.connect()?,
        };
        let result = driver.fetch(sql, parameters, is_kept);
        // An output finds the records that a server refuses by sending many more statements.
        if matches!((&result, is_kept), (Ok(_), _) | (Err(SqlError::BadValues(_)), false)) {
            self.driver = Some(driver);
        }
        result
    }

    fn connect(&self) -> Result<Driver, SqlError> {
        let mut driver = Driver::connect(&self.url, &self.settings)?;
        for statement in &self.settings.statements {
            driver.fetch(statement, Vec::new(), false)?;
        }
        Ok(driver)
    }
}

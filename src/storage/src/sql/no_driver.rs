//! Stands in for the driver in a build without databases.

use super::{DatabaseUrl, SessionSettings, SqlError, SqlRow, SqlValue, TakeRow};

pub enum Driver {}

impl Driver {
    pub fn connect(url: &DatabaseUrl, _: &SessionSettings) -> Result<Self, SqlError> {
        Err(SqlError::Denied(format!("this flowtally was built without a driver for {url}")))
    }

    pub fn fetch(&mut self, _: &str, _: Vec<SqlValue>, _: bool) -> Result<Vec<SqlRow>, SqlError> {
        match *self {}
    }

    pub fn columns(&mut self, _: &str) -> Result<Vec<String>, SqlError> {
        match *self {}
    }

    pub fn select(&mut self, _: &str, _: TakeRow<'_>) -> Result<(), SqlError> {
        match *self {}
    }
}

//! Where records are kept and where they go: the pipeline's state, a queue for each output, and the outputs.
//!
//! The [`Pipeline`] commits the stages' state, its place in the log and the records that it queues in one transaction,
//! so each record arises once whatever crashes. It needs no threads; [`Reports`] runs it on one, and each output on
//! another. A [`Reader`] answers questions from the files, with or without a daemon.

mod clock_history;
mod copy;
mod csv;
mod database;
mod kv_tables;
mod lookup;
mod pipeline;
mod queues;
mod reader;
mod retention;
mod service;
mod settings;
mod sink;
mod sql;
mod sqlite;
#[cfg(test)]
mod tests;
pub mod traffic;
mod webhook;
mod worker;

use analytics::report::ReportError;
pub use copy::ReportsFile;
pub use pipeline::Pipeline;
pub use queues::SetAside;
pub use reader::{AskClusters, Filter, Found, MAX_FOUND, Page, Query, Reader, RowKey, StatementFilter};
pub use service::{OutputView, PreparedReports, Reports, ReportsView};
pub use settings::{
    CsvSettings, DATABASE, DatabaseSettings, Location, OutputSettings, Settings, SqlSettings, Target, WEBHOOK,
    WebhookSettings, calendar,
};

/// The traffic in an SQL output's tables, whichever gateways wrote it.
pub fn shared_traffic(settings: &SqlSettings) -> Result<Box<dyn traffic::TrafficTables>, ReportError> {
    Ok(Box::new(sql::SqlOutput::open(settings)?))
}

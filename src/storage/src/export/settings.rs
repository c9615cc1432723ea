//! What the pipeline and its outputs are told.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use analytics::report::{self, Calendar, Route};
use jiff::tz::TimeZone;
use radius::Secret;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::sql::DatabaseUrl;

/// The name of the output that is the report database.
pub const DATABASE: &str = "database";
pub const WEBHOOK: &str = "webhook";

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub enabled: bool,
    pub location: Location,
    pub stages: report::Settings,
    pub routes: Vec<Route>,
    pub outputs: Vec<Arc<OutputSettings>>,
}

/// All that a reader of reports needs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Location {
    #[schema(value_type = String)]
    pub state_dir: PathBuf,
    /// `None` if the report database is off.
    #[schema(value_type = Option<String>)]
    pub database: Option<PathBuf>,
    /// `None` is the system's.
    pub time_zone: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct OutputSettings {
    pub name: String,
    /// In bytes.
    pub max_queue: u64,
    pub target: Target,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Database(DatabaseSettings),
    Csv(CsvSettings),
    Sql(SqlSettings),
    Webhook(WebhookSettings),
}

/// A retention of zero is for ever.
#[derive(Clone, Debug, PartialEq)]
pub struct DatabaseSettings {
    pub path: PathBuf,
    pub retention: Duration,
    pub table_retention: BTreeMap<String, Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct CsvSettings {
    pub directory: PathBuf,
    /// It stands in the files' names, so that gateways can share a directory.
    pub gateway: String,
    pub zone: TimeZone,
    /// The formulas for each kind of record that does not have all its columns.
    pub columns: BTreeMap<String, Vec<String>>,
    pub max_age: Duration,
    pub max_lines: u64,
    pub gzip: bool,
    pub retention: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SqlSettings {
    pub url: DatabaseUrl,
    pub table_prefix: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct WebhookSettings {
    /// All of it but its origin may be a credential.
    pub url: Secret,
    pub origin: String,
    pub secret: Secret,
    pub timeout: Duration,
}

/// Without a name, it is in the system's time zone.
pub fn calendar(time_zone: Option<&str>) -> Result<Calendar, String> {
    let Some(name) = time_zone else { return Ok(Calendar(TimeZone::system())) };
    TimeZone::get(name).map(Calendar).map_err(|_| {
        format!("this system knows no time zone {name:?}; name one such as \"Europe/Berlin\", or install tzdata")
    })
}

impl Settings {
    /// Whether this kind of record goes to the report database.
    pub fn is_in_database(&self, table: &str) -> bool {
        self.routes.iter().any(|route| route.output == DATABASE && route.kinds.iter().any(|kind| kind == table))
    }
}

impl Location {
    pub fn calendar(&self) -> Result<Calendar, String> {
        calendar(self.time_zone.as_deref())
    }

    pub(super) fn pipeline(&self) -> PathBuf {
        self.state_dir.join("pipeline.db")
    }
}

impl DatabaseSettings {
    pub fn retention_of(&self, table: &str) -> Duration {
        *self.table_retention.get(table).unwrap_or(&self.retention)
    }
}

impl Target {
    /// Where records go, without a password.
    pub fn describe(&self) -> String {
        match self {
            Self::Database(database) => database.path.display().to_string(),
            Self::Csv(csv) => csv.directory.join(if csv.gzip { "*.csv.gz" } else { "*.csv" }).display().to_string(),
            Self::Sql(sql) => sql.url.to_string(),
            Self::Webhook(webhook) => webhook.origin.clone(),
        }
    }
}

//! What is known of the subscriber list that is in force.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::config::Config;
use crate::config::list::{Fingerprint, ListLines, LoadedList};

#[derive(Debug, Default)]
pub struct ListState {
    /// `None` if the settings name no list.
    pub status: Option<ListStatus>,
    /// Why a newer list is not in force, if it was refused or could not be read.
    pub error: Option<String>,
    /// These two are known only of a list that this process has applied.
    pub fingerprint: Option<Fingerprint>,
    pub lines: ListLines,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct ListStatus {
    /// The file, or the database.
    pub origin: String,
    pub is_query: bool,
    /// When it was last read and found to be in force. `None` while the stored one is.
    pub read: Option<Timestamp>,
    pub rows: usize,
    /// Those of a query that are left out, so that their subscribers stay as before; and the first, in words.
    pub bad_rows: usize,
    pub first_bad_rows: Vec<String>,
}

impl ListState {
    /// While the list of `config` has not been applied.
    pub fn of(config: &Config) -> Self {
        let status = config.list_origin.as_ref().map(|origin| ListStatus {
            origin: origin.to_string(),
            is_query: origin.is_query(),
            ..ListStatus::default()
        });
        Self { status, ..Self::default() }
    }

    pub fn in_force(config: &Config, list: LoadedList) -> Self {
        let status = Self::of(config).status.map(|status| ListStatus {
            read: Some(Timestamp::now()),
            rows: list.rows,
            bad_rows: list.bad_rows.count,
            first_bad_rows: list.describe_bad_rows(),
            ..status
        });
        Self { status, error: None, fingerprint: Some(list.fingerprint), lines: list.lines }
    }
}

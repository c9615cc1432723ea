//! What one node asks another through the database.

use serde::{Deserialize, Serialize};
use storage::export::{Query, ReportsFile};

/// Nodes of two releases exchange these, so new variants go at the end.
#[derive(Debug, Serialize, Deserialize)]
pub enum ClusterRequest {
    /// These four are answered in JSON.
    Status,
    Sessions(String),
    Search(String),
    Holder(String),
    Reports(Query),
    /// Answered with `None` while the copy is being made, and with no bytes at its end.
    Copy {
        id: u64,
        file: ReportsFile,
        offset: u64,
    },
}

impl ClusterRequest {
    pub fn pack(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("a question encodes")
    }
}

//! The reports' records in an output's queue. A batch is a [`Schema`], and then a list of [`Value`]s for each record.

use serde::{Deserialize, Serialize};

/// The report database also keeps it as JSON, so the names in it are stored too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schema {
    pub name: String,
    pub columns: Vec<Column>,
    pub order: Vec<String>,
    pub lookup: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub kind: Type,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Type {
    Integer,
    Amount,
    Text,
    Time,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value {
    Null,
    Integer(i128),
    Text(String),
    Time(u32),
}

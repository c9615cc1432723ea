//! The bytes whose digest goes into a `record_key`. If they changed, an output would take an old record for a new one.

use crate::pipeline::{LogPosition, Role, Scope};
use crate::records::Value;
use crate::{Name, encode};

/// What tells a record from the others that began at the same position in the log.
pub enum Identity<'a> {
    /// One event makes one such record.
    Event,
    Usage {
        user: Name,
        package: Option<Name>,
        group: Option<u16>,
    },
    Totals {
        user: Name,
        package: Option<Name>,
    },
    Top {
        role: Role,
        metric: &'a str,
        scope: Scope,
        place: u32,
    },
    Bucket {
        table: &'a str,
        keys: Vec<Value>,
        serial: u64,
    },
    Traffic {
        serial: u64,
        index: u64,
    },
    Anomaly {
        serial: u64,
    },
    Statement {
        user: Name,
        period_start: u32,
    },
}

/// A session's key begins with its id, so only the gateway is left to tell.
pub fn of_session(gateway: &str) -> Vec<u8> {
    encode(gateway)
}

pub fn of_record(gateway: &str, began: &LogPosition, identity: &Identity<'_>) -> Vec<u8> {
    let own = match identity {
        Identity::Event => Vec::new(),
        Identity::Usage { user, package, group } => encode(&("usage", user, package, group)),
        Identity::Totals { user, package } => encode(&("totals", user, package)),
        Identity::Top { role, metric, scope, place } => encode(&("top", role, metric, scope, place)),
        Identity::Bucket { table, keys, serial } => encode(&(table, keys, serial)),
        Identity::Traffic { serial, index } => encode(&(serial, index)),
        Identity::Anomaly { serial } => encode(&("anomaly", serial)),
        Identity::Statement { user, period_start } => encode(&("statement", user, period_start)),
    };
    [encode(&(gateway, began)), own].concat()
}

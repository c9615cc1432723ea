//! What a comparison finds. The names are those of `--json`.

use jiff::Timestamp;
use serde::Serialize;

use super::ledger::{Session, Volume};
use super::usage::Usage;

#[derive(Debug, Serialize)]
pub struct Outcome {
    pub from: Timestamp,
    pub to: Timestamp,
    #[serde(flatten)]
    pub counts: Counts,
    /// Over all users.
    pub ours: Usage,
    pub billing: Usage,
    /// An export that was made earlier than `to` lacks what came after this.
    pub billing_ends: Option<Timestamp>,
    pub findings: Vec<Finding>,
}

#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    pub sessions: usize,
    pub rows: usize,
    pub matched_by_id: usize,
    /// Of those, the sessions that go on. Their counters are not compared.
    pub running: usize,
    pub rows_of_other_nas: usize,
    pub users: usize,
    /// Those whose usage is known only within wide bounds, or not at all.
    pub vague_users: usize,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Finding {
    /// Most users' Input is billing's Output. The other findings take billing's directions the other way round.
    SwappedDirections {
        users: usize,
    },
    /// A session of ours that billing has no row for.
    Missing(SessionSummary),
    /// A row of billing's that got no Stop, though our session has ended.
    Open(SessionSummary),
    /// The same, but an Accounting-On or Off has closed the row since.
    ClosedWithoutStop(SessionSummary),
    /// A row of billing's that we have no session for.
    Unknown(SessionSummary),
    /// One user's Input is billing's Output.
    Swapped(Totals),
    Difference(Totals),
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct SessionSummary {
    pub user: String,
    pub session_id: String,
    pub started: Timestamp,
    pub last_counted: Timestamp,
    #[serde(flatten)]
    pub volume: Volume,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Totals {
    pub user: String,
    pub ours: Usage,
    pub billing: Usage,
}

impl From<&Session> for SessionSummary {
    fn from(session: &Session) -> Self {
        Self {
            user: session.identity.user.clone(),
            session_id: session.identity.id.clone(),
            started: session.started.into(),
            last_counted: session.last().at.into(),
            volume: session.last().volume,
        }
    }
}

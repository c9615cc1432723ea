//! Records and dialects to the store and back.

use std::sync::Arc;

use format::state::{self, Change};
use format::{Damaged, Storable, storable_enum, storable_newtype, storable_struct};
use types::{Stamp, Time};

use super::{Barrier, Body, Dialect, Editions, Kind, NasIdentity, Piece, Record, Report, Seq, StoredRecord};
use crate::journal::{Journaled, Row};

impl Record {
    pub(super) fn encode(&self, parked: bool) -> Vec<u8> {
        let body = match &self.body {
            Body::Barrier(Barrier { on, bars_all }) => state::Body::Barrier { on: *on, bars_all: *bars_all },
            Body::Session(report) => state::Body::Session(report.to_stored()),
        };
        let identity = self.identity.to_stored();
        format::encode(&state::Record { at: self.at.millis(), stamp: self.stamp.0, identity, body, parked })
    }
}

impl StoredRecord {
    pub fn decode(bytes: &[u8]) -> Result<Self, Damaged> {
        let state::Record { at, stamp, identity, body, parked } = format::decode(bytes)?;
        let body = match body {
            state::Body::Barrier { on, bars_all } => Body::Barrier(Barrier { on, bars_all }),
            state::Body::Session(report) => Body::Session(Box::from_stored(report)?),
        };
        let identity = Arc::from_stored(identity)?;
        Ok(Self { record: Record { at: Time::from_millis(at), stamp: Stamp(stamp), identity, body }, parked })
    }
}

storable_struct!(Report => state::Report {
    kind, id, user, addresses, passed_on, authorized, package, nas_session_id, session_time, usage, groups, confirmed, is_last,
});
storable_enum!(Kind => state::Kind { Start, Interim, Stop { reason, cause, held }, BoundaryInterim });
storable_struct!(NasIdentity => state::NasIdentity { ip, id, swap_dir, billed, edition });
storable_struct!(Dialect => state::Dialect { standard_only, omit, rename, add });
storable_enum!(Piece => state::Piece {
    Fixed(bytes), User, SessionId, Address { as_text }, NasIp { as_text }, NasId, Package, NasSessionId,
});
storable_newtype!(Seq => u64);

impl Journaled for Editions {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        if std::mem::take(&mut self.is_unsaved) {
            row.push(&Change::Dialects(state::Editions { first: self.first, kept: self.kept.to_stored() }));
        }
    }

    fn begin_checkpoint(&mut self) {
        self.is_unsaved = true;
    }

    fn continue_checkpoint(&mut self, _row: &mut Row, _up_to: usize) -> bool {
        true
    }
}

impl TryFrom<state::Editions> for Editions {
    type Error = Damaged;

    fn try_from(stored: state::Editions) -> Result<Self, Damaged> {
        Ok(Self { first: stored.first, kept: Storable::from_stored(stored.kept)?, is_unsaved: false })
    }
}

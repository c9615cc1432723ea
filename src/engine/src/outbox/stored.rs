//! Records and dialects to the store and back.

use std::sync::Arc;

use format::Damaged;
use format::state::{self, Change};
use radius::Attributes;
use types::{Stamp, StopReason, Time};

use super::{Barrier, Body, Dialect, Editions, Kind, NasIdentity, Piece, Record, Report, StoredRecord};
use crate::journal::{Journaled, Row};

impl Record {
    pub(super) fn encode(&self, parked: bool) -> Vec<u8> {
        let body = match &self.body {
            Body::Barrier(Barrier { on, bars_all }) => state::Body::Barrier { on: *on, bars_all: *bars_all },
            Body::Session(report) => state::Body::Session(Box::new(report.as_ref().into())),
        };
        let identity = self.identity.as_ref().into();
        format::encode(&state::Record { at: self.at.millis(), stamp: self.stamp.0, identity, body, parked })
    }
}

impl StoredRecord {
    pub fn decode(bytes: &[u8]) -> Result<Self, Damaged> {
        let state::Record { at, stamp, identity, body, parked } = format::decode(bytes)?;
        let body = match body {
            state::Body::Barrier { on, bars_all } => Body::Barrier(Barrier { on, bars_all }),
            state::Body::Session(report) => Body::Session(Box::new((*report).try_into()?)),
        };
        let identity = Arc::new(identity.try_into()?);
        Ok(Self { record: Record { at: Time::from_millis(at), stamp: Stamp(stamp), identity, body }, parked })
    }
}

impl From<&Report> for state::Report {
    fn from(report: &Report) -> Self {
        Self {
            kind: match report.kind {
                Kind::Start => state::Kind::Start,
                Kind::Interim => state::Kind::Interim,
                Kind::Stop { reason, cause, held } => state::Kind::Stop { reason: reason.code(), cause, held },
            },
            id: report.id.into(),
            user: (&report.user).into(),
            addresses: (&report.addresses).into(),
            passed_on: report.passed_on.wire().into(),
            authorized: report.authorized,
            package: report.package.as_ref().map(Into::into),
            session_time: report.session_time,
            usage: report.usage.into(),
            groups: (&report.groups).into(),
            confirmed: report.confirmed,
            is_last: report.is_last,
        }
    }
}

impl TryFrom<state::Report> for Report {
    type Error = Damaged;

    fn try_from(stored: state::Report) -> Result<Self, Damaged> {
        Ok(Self {
            kind: match stored.kind {
                state::Kind::Start => Kind::Start,
                state::Kind::Interim => Kind::Interim,
                state::Kind::Stop { reason, cause, held } => {
                    Kind::Stop { reason: StopReason::from_code(reason)?, cause, held }
                }
            },
            id: stored.id.into(),
            user: stored.user.try_into()?,
            addresses: stored.addresses.into(),
            passed_on: Attributes::from_stored(&stored.passed_on)?,
            authorized: stored.authorized,
            package: stored.package.map(TryInto::try_into).transpose()?,
            session_time: stored.session_time,
            usage: stored.usage.into(),
            groups: stored.groups.into(),
            confirmed: stored.confirmed,
            is_last: stored.is_last,
        })
    }
}

impl From<&NasIdentity> for state::NasIdentity {
    fn from(identity: &NasIdentity) -> Self {
        let NasIdentity { ip, ref id, swap_dir, billed, edition } = *identity;
        Self { ip, id: id.into(), swap_dir, billed, edition }
    }
}

impl TryFrom<state::NasIdentity> for NasIdentity {
    type Error = Damaged;

    fn try_from(state::NasIdentity { ip, id, swap_dir, billed, edition }: state::NasIdentity) -> Result<Self, Damaged> {
        Ok(Self { ip, id: id.try_into()?, swap_dir, billed, edition })
    }
}

impl Journaled for Editions {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        if std::mem::take(&mut self.is_unsaved) {
            let editions = self.kept.iter();
            let kept =
                editions.map(|edition| edition.iter().map(|(server, dialect)| (*server, dialect.into())).collect());
            row.push(&Change::Dialects(state::Editions { first: self.first, kept: kept.collect() }));
        }
    }

    fn begin_checkpoint(&mut self) {
        self.is_unsaved = true;
    }

    fn continue_checkpoint(&mut self, _row: &mut Row, _up_to: usize) -> bool {
        true
    }
}

impl From<state::Editions> for Editions {
    fn from(stored: state::Editions) -> Self {
        let editions = stored.kept.into_iter();
        let kept =
            editions.map(|edition| edition.into_iter().map(|(server, dialect)| (server, dialect.into())).collect());
        Self { first: stored.first, kept: kept.collect(), is_unsaved: false }
    }
}

impl From<&Dialect> for state::Dialect {
    fn from(dialect: &Dialect) -> Self {
        let piece = |piece: &Piece| match *piece {
            Piece::Fixed(ref bytes) => state::Piece::Fixed(bytes.clone()),
            Piece::User => state::Piece::User,
            Piece::SessionId => state::Piece::SessionId,
            Piece::Address { as_text } => state::Piece::Address { as_text },
            Piece::NasIp { as_text } => state::Piece::NasIp { as_text },
            Piece::NasId => state::Piece::NasId,
            Piece::Package => state::Piece::Package,
        };
        Self {
            standard_only: dialect.standard_only,
            omit: dialect.omit.iter().map(|&id| id.into()).collect(),
            rename: dialect.rename.iter().map(|&(from, to)| (from.into(), to.into())).collect(),
            add: dialect.add.iter().map(|(id, pieces)| ((*id).into(), pieces.iter().map(piece).collect())).collect(),
        }
    }
}

impl From<state::Dialect> for Dialect {
    fn from(stored: state::Dialect) -> Self {
        let piece = |piece: state::Piece| match piece {
            state::Piece::Fixed(bytes) => Piece::Fixed(bytes),
            state::Piece::User => Piece::User,
            state::Piece::SessionId => Piece::SessionId,
            state::Piece::Address { as_text } => Piece::Address { as_text },
            state::Piece::NasIp { as_text } => Piece::NasIp { as_text },
            state::Piece::NasId => Piece::NasId,
            state::Piece::Package => Piece::Package,
        };
        Self {
            standard_only: stored.standard_only,
            omit: stored.omit.into_iter().map(Into::into).collect(),
            rename: stored.rename.into_iter().map(|(from, to)| (from.into(), to.into())).collect(),
            add: stored
                .add
                .into_iter()
                .map(|(id, pieces)| (id.into(), pieces.into_iter().map(piece).collect()))
                .collect(),
        }
    }
}

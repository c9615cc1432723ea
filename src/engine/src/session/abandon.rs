//! Making a backup safe to run from, when billing may have heard more than the backup knows.
//!
//! Any record under an old session id could then lower a total at billing, but for a final Stop.

use std::borrow::Cow;

use foldhash::HashSet;
use types::{Octets, SessionId, Unbilled};

use super::binding::{Session, State};
use super::journal::{Change, Row};
use super::table::Slot;
use super::{Commit, Damaged, Restorer};
use crate::outbox::{Kind, Seq, Stored, Writes};

impl Restorer {
    /// The commit that gives up every open session without a Stop. Its binding stays, and starts anew. What billing
    /// had not confirmed is booked as unreported.
    pub fn abandon<E: From<Damaged>>(
        self,
        records: impl Iterator<Item = Result<(Seq, Stored), E>>,
    ) -> Result<Option<Commit>, E> {
        let Some(mut head) = self.head else { return Ok(None) };
        let (mut row, mut live, mut lost) = (Row::default(), HashSet::default(), Octets(0));
        let bindings = (0..).map(Slot).zip(self.slots).filter_map(|(slot, binding)| Some((slot, binding?)));
        for (slot, mut binding) in bindings.filter(|(_, binding)| binding.state.has_session_id()) {
            let session = &binding.session;
            live.insert(session.id);
            lost += session.usage.octets() - session.confirmed.into();
            binding.session = Session::new(SessionId::default(), session.nas.clone(), head.now.time);
            binding.state = if binding.state == State::Active { State::Due } else { binding.state };
            row.push(&if binding.state == State::Closing {
                Change::Unbound(slot)
            } else {
                Change::Bound(slot, Cow::Owned(binding))
            });
        }
        let mut outbox = Writes::default();
        for record in records {
            let (seq, Stored { record, .. }) = record?;
            if let Some(report) =
                record.report().filter(|report| !matches!(report.kind, Kind::Stop { held: false, .. }))
            {
                lost += if live.contains(&report.id) { Octets(0) } else { report.unconfirmed() };
                outbox.records.push((seq, None));
            }
        }
        head.books.write_off(Unbilled::Unreported, lost);
        head.backlog -= outbox.records.len() as u64;
        head.next_row += 1;
        Ok(Some(Commit {
            digest: Default::default(),
            head: postcard::to_stdvec(&head).expect("the head encodes"),
            changes: Some((head.next_row - 1, row.0)),
            first_row: head.first_row,
            outbox,
            events: None,
            first_events: head.events.first,
        }))
    }
}

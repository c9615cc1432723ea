//! All usage that reached the gateway, cut into shares that each have one right place.

mod counters;
mod flows;

use std::collections::{BTreeMap, BTreeSet};

use super::{Account, FlowKind, History, Reason, SessionLog, Tolerance};
use crate::usage::Usage;

/// Where usage ends up.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Bill(Account),
    Unbilled(Reason),
    /// In no term of the books.
    Unseen,
}

#[derive(Clone, Debug)]
pub struct Share {
    pub usage: Usage,
    pub group: u16,
    /// It must be in one of these.
    pub places: BTreeSet<Place>,
    /// Those that have let in any place but the right one.
    pub tolerances: BTreeSet<Tolerance>,
    /// For the trace.
    pub origin: String,
}

type SessionsByAccount<'a> = BTreeMap<&'a Account, Vec<&'a SessionLog>>;

pub fn shares(history: &History, sessions: &[SessionLog]) -> Vec<Share> {
    let mut by_account = SessionsByAccount::new();
    for session in sessions {
        by_account.entry(&session.account).or_default().push(session);
    }
    let mut shares = Vec::new();
    for address in history.addresses.values() {
        for received in address.flows.values().filter(|received| received.flow.kind != FlowKind::RunningTotal) {
            shares.extend(flows::shares(history, address, received, &by_account));
        }
        shares.extend(counters::nas_shares(history, address, &by_account));
        shares.extend(counters::running_total_shares(history, address));
        shares.extend(counters::batch_shares(history, address));
    }
    shares.retain(|share| !share.usage.is_zero());
    shares
}

impl Share {
    fn new(usage: Usage, group: u16, right_place: Place, origin: String) -> Self {
        Self { usage, group, places: [right_place].into(), tolerances: BTreeSet::new(), origin }
    }

    fn tolerate(&mut self, history: &History, place: Place, tolerance: Tolerance) {
        if !history.rules.denied.contains(&tolerance) && self.places.insert(place) {
            self.tolerances.insert(tolerance);
        }
    }
}

/// Whether billing has stored counters from after `time`, in a session of `account` that began before `limit`.
fn is_reported(sessions: &SessionsByAccount<'_>, account: &Account, time: i64, limit: i64) -> bool {
    let mut own = sessions.get(account).into_iter().flatten();
    own.any(|session| session.began < limit && session.last_stored > Some(time))
}

/// Whether a session of `account` that began before `limit` has had an event after `time`.
fn has_session_after(sessions: &SessionsByAccount<'_>, account: &Account, time: i64, limit: i64) -> bool {
    sessions.get(account).into_iter().flatten().any(|session| session.began < limit && session.last_sent > time)
}

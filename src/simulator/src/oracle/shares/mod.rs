//! All usage that reached the gateway, cut into shares that each have one right place.

mod counters;
mod flows;

use std::collections::{BTreeMap, BTreeSet};

use super::history::{Content, Message, Moment};
use super::{Account, FlowKind, History, Reason, SessionLog, Tolerance};
use crate::usage::Usage;

/// Where usage ends up.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Bill(String),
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

type SessionsByUser<'a> = BTreeMap<&'a String, Vec<&'a SessionLog>>;

pub fn shares(history: &History, sessions: &[SessionLog]) -> Vec<Share> {
    let mut by_user = SessionsByUser::new();
    for session in sessions {
        by_user.entry(&session.user).or_default().push(session);
    }
    let mut shares = Vec::new();
    for address in history.addresses.values() {
        for received in address.flows.values().filter(|received| received.flow.kind != FlowKind::RunningTotal) {
            shares.extend(flows::shares(history, address, received, &by_user));
        }
        shares.extend(counters::nas_shares(history, address, &by_user));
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
fn is_reported(sessions: &SessionsByUser<'_>, account: &Account, time: i64, limit: i64) -> bool {
    let mut own = sessions.get(&account.user).into_iter().flatten();
    own.any(|session| {
        session.address == Some(account.address) && session.began < limit && session.last_stored > Some(time)
    })
}

/// Whether a session of `account` that began before `limit` has had an event after `time`.
fn has_session_after(sessions: &SessionsByUser<'_>, account: &Account, time: i64, limit: i64) -> bool {
    sessions
        .get(&account.user)
        .into_iter()
        .flatten()
        .any(|session| session.address == Some(account.address) && session.began < limit && session.last_sent > time)
}

/// For usage that may have gone into any session of its user, which an On may then end without a Stop.
fn tolerate_silent_stop(history: &History, share: &mut Share, moment: Moment) {
    let is_later_silent_on = |message: &Message| {
        message.moment.order > moment.order && matches!(message.content, Content::NasOn { is_silent: true, .. })
    };
    if history.addresses.values().flat_map(|address| &address.messages).any(is_later_silent_on) {
        share.tolerate(history, Place::Unbilled(Reason::Unreported), Tolerance::SilentStop);
    }
}

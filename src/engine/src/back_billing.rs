//! Unbilled traffic by address, and the claims by which an operator has billed some of it after all.

use std::ops::Range;
use std::time::Duration;

use format::state::Change;
use format::{Damaged, Storable, periods as stored};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{MeterKey, Name, Now, Octets, Prefix, Stamp, Time, Unbilled, Usage};
use utoipa::ToSchema;

use crate::journal::{Journaled, StoredEntry};
use crate::ledger::Ledger;
use crate::operator::CommandError;
use crate::ownership::UnheldUsage;
use crate::recent::RecentMap;

const MAX_CLAIMS: usize = 100_000;
const MAX_NOTE_BYTES: usize = 1000;
/// Meters that are looked at for one page of the unbilled traffic.
const PAGE: usize = 1024;

#[derive(Clone, Debug, Default)]
pub struct ClaimRequest {
    /// An address or a prefix.
    pub address: String,
    pub user: String,
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
    pub note: String,
    /// Say what would be billed, and change nothing.
    pub dry_run: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BackBill {
    pub made: Stamp,
    pub address: Prefix,
    pub user: Name,
    /// From the first of its traffic to the last.
    pub from: Stamp,
    pub to: Stamp,
    pub usage: Usage,
    pub free: Octets,
    pub note: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ClaimView {
    pub made: Timestamp,
    pub address: String,
    pub user: String,
    /// From the first of its traffic to the last.
    pub from: Timestamp,
    pub to: Timestamp,
    /// What is billed. With 0 and no free octets there was nothing to claim, and it is not kept.
    pub octets: Octets,
    pub upload_octets: u64,
    pub download_octets: u64,
    pub free_octets: Octets,
    pub note: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct UnbilledView {
    pub address: String,
    pub reason: Unbilled,
    pub octets: Octets,
    pub from: Timestamp,
    pub to: Timestamp,
    /// Whether `claim` can bill it.
    pub claimable: bool,
}

/// Numbered as they are made.
#[derive(Default)]
pub struct BackBills(RecentMap<u64, BackBill>);

impl ClaimRequest {
    pub(crate) fn check(&self) -> Result<(Prefix, Name), CommandError> {
        let invalid = CommandError::Invalid;
        if self.note.trim().is_empty() || self.note.len() > MAX_NOTE_BYTES {
            return Err(invalid(format!("a claim needs a note that says why, of up to {MAX_NOTE_BYTES} bytes")));
        }
        if self.user.trim().is_empty() {
            return Err(invalid("the user name is blank".into()));
        }
        let user = Name::new(&self.user).map_err(|bad| invalid(format!("the user name is refused: {bad}")))?;
        Ok((self.address.parse().map_err(invalid)?, user))
    }
}

impl BackBills {
    pub fn add(&mut self, bill: BackBill, now: Time) {
        let number = self.0.range(..).next_back().map_or(0, |(last, _)| last + 1);
        self.0.put(number, bill, now);
        self.0.expire_all(now, Duration::MAX, MAX_CLAIMS);
    }

    /// Oldest first.
    pub fn views(&self) -> Vec<ClaimView> {
        self.0.iter().map(|(_, bill)| bill.view()).collect()
    }

    pub fn latest_of(&self, user: &Name, most: usize) -> Vec<ClaimView> {
        let own: Vec<&BackBill> = self.0.iter().map(|(_, bill)| bill).filter(|bill| bill.user == *user).collect();
        own.into_iter().rev().take(most).map(BackBill::view).collect()
    }

    pub fn restore(&mut self, number: u64, stored: stored::BackBill, at: Time) -> Result<(), Damaged> {
        let stored::BackBill { made, address, user, from, to, usage, free, note } = stored;
        let [made, from, to] = [made, from, to].map(Stamp);
        let address = Prefix::from_stored(address)?;
        let bill =
            BackBill { made, address, user: user.try_into()?, from, to, usage: usage.into(), free: Octets(free), note };
        self.0.put_saved(number, bill, at);
        Ok(())
    }

    pub fn table(&mut self) -> &mut dyn Journaled {
        &mut self.0
    }
}

impl BackBill {
    pub fn view(&self) -> ClaimView {
        ClaimView {
            made: self.made.into(),
            address: self.address.to_string(),
            user: self.user.text(),
            from: self.from.into(),
            to: self.to.into(),
            octets: self.usage.octets(),
            upload_octets: self.usage.upload.octets,
            download_octets: self.usage.download.octets,
            free_octets: self.free,
            note: self.note.clone(),
        }
    }
}

impl StoredEntry<u64> for BackBill {
    fn change(&self, number: &u64, at: u64) -> Change {
        let bill = stored::BackBill {
            made: self.made.0,
            address: self.address.to_stored(),
            user: self.user.to_stored(),
            from: self.from.0,
            to: self.to.0,
            usage: self.usage.into(),
            free: self.free.0,
            note: self.note.clone(),
        };
        Change::BackBill { number: *number, at, bill }
    }
}

/// On the steady clock. What is left out is unbounded.
pub fn time_range(from: Option<Timestamp>, to: Option<Timestamp>, now: Now) -> Range<Time> {
    let time = |time: Timestamp| now.time_of(time.into());
    from.map_or(Time::ZERO, time)..to.map_or(Time::NEVER, time)
}

/// A page of the unbilled traffic in `time`, and the meter after which the next begins.
///
/// Of what nobody held it has the share in that time. The rest is known only as a whole, and is in the first page.
pub fn unbilled_page(
    unheld: &UnheldUsage,
    ledger: &Ledger,
    time: &Range<Time>,
    after: Option<MeterKey>,
    now: Now,
) -> (Vec<UnbilledView>, Option<MeterKey>) {
    let view = |prefix: Prefix, reason, octets, (from, to): (Time, Time), claimable| UnbilledView {
        address: prefix.to_string(),
        reason,
        octets,
        from: now.timestamp(from),
        // So that a claim up to it takes all of this, and no more.
        to: now.timestamp((to + Duration::from_secs(1)).min(if claimable { time.end } else { Time::NEVER })),
        claimable,
    };
    let mut page = Vec::new();
    if after.is_none() {
        let booked = ledger.by_address().filter(|(_, own)| own.from < time.end && time.start <= own.to);
        page.extend(booked.map(|(&(prefix, reason), own)| view(prefix, reason, own.octets, (own.from, own.to), false)));
    }
    let mut last = None;
    for (key, own) in unheld.after(after).take(PAGE) {
        let portions = own.timeline.clone().take(time, |_| true);
        let octets = portions.iter().map(|portion| portion.usage.octets()).sum();
        let span = portions.iter().map(|own| own.start).min().zip(portions.iter().map(|own| own.end).max());
        page.extend(span.map(|span| view(key.prefix(), Unbilled::NoSession, octets, span, true)));
        last = Some(*key);
    }
    (page, last)
}

//! One user's usage in the quotas' periods, and where that stands against each quota.

use analytics::report::{BillingPeriods, QuotaChange, QuotaEvent};
use format::{Damaged, Storable, periods as stored, storable_struct};
use smallvec::SmallVec;
use thin_vec::ThinVec;
use types::{Name, Stamp, Usage};

use super::{Quota, QuotaCounts, QuotaPeriod};
use crate::periods::Periods;

#[derive(Clone, Debug)]
pub struct Account {
    /// One for each kind of period, whichever quotas apply: another package may bring another quota.
    totals: SmallVec<[Total; 1]>,
    /// The octets until it may reach a threshold or a volume. It is 0 until it is reviewed.
    headroom: u64,
    pub user: Name,
    /// Only where there is something to remember.
    standings: ThinVec<Standing>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Total {
    period: QuotaPeriod,
    start: Stamp,
    end: Stamp,
    upload: u64,
    download: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Standing {
    quota: String,
    period_start: Stamp,
    /// By top-ups.
    added: u64,
    /// The highest threshold that has had its event.
    notified: u8,
    is_exceeded: bool,
}

/// All that a user's quotas depend on, beside the usage.
pub struct Present<'a> {
    pub quotas: &'a [Quota],
    pub billing: &'a BillingPeriods,
    pub periods: &'a Periods,
    pub billing_day: Option<u8>,
    pub packages: SmallVec<[&'a Name; 1]>,
}

/// A user's figures for one quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    pub period: (Stamp, Stamp),
    /// With what has been `added`.
    pub volume: u64,
    pub added: u64,
    pub used: u64,
}

impl Present<'_> {
    pub fn applying(&self) -> impl Iterator<Item = &Quota> {
        let is_meant = |quota: &&Quota| quota.packages.iter().any(|package| self.packages.contains(&package));
        self.quotas.iter().filter(move |quota| quota.packages.is_empty() || is_meant(quota))
    }

    fn period(&self, kind: QuotaPeriod) -> (Stamp, Stamp) {
        kind.around(self.billing, self.billing_day, self.periods.present())
    }
}

impl Reading {
    pub fn is_exceeded(self) -> bool {
        self.used >= self.volume
    }

    fn octets_at(self, percent: u8) -> u64 {
        (u128::from(self.volume) * u128::from(percent)).div_ceil(100) as u64
    }
}

impl Account {
    pub fn new(user: Name) -> Self {
        Self { totals: SmallVec::new(), headroom: 0, user, standings: ThinVec::new() }
    }

    /// Whether it has its totals for the periods around `instant`.
    #[inline]
    pub fn is_current(&self, instant: Stamp) -> bool {
        self.totals.first().is_some_and(|soonest| soonest.has(instant))
    }

    /// Adds usage to the periods around `date`, and returns a bit for each total that has grown.
    #[inline]
    pub fn count(&mut self, usage: Usage, date: Stamp) -> u16 {
        let grown = self.totals.iter().rev().fold(0, |bits, total| bits << 1 | u16::from(total.has(date)));
        self.grow(usage, grown);
        self.headroom = self.headroom.saturating_sub(usage.upload.octets.saturating_add(usage.download.octets));
        grown
    }

    #[inline]
    pub fn grow(&mut self, usage: Usage, totals: u16) {
        for (index, total) in self.totals.iter_mut().enumerate().take(u16::BITS as usize) {
            if totals >> index & 1 == 1 {
                total.upload = total.upload.saturating_add(usage.upload.octets);
                total.download = total.download.saturating_add(usage.download.octets);
            }
        }
    }

    pub fn uncount(&mut self, usage: Usage, date: Stamp) {
        for total in self.totals.iter_mut().filter(|total| total.has(date)) {
            total.upload = total.upload.saturating_sub(usage.upload.octets);
            total.download = total.download.saturating_sub(usage.download.octets);
        }
    }

    /// Reads what counting does.
    #[inline]
    pub fn touch(&self) -> u64 {
        self.headroom ^ self.totals.first().map_or(0, |total| total.upload ^ u64::from(total.end.0))
    }

    pub fn needs_review(&self) -> bool {
        self.headroom == 0
    }

    /// Whether it says no more than a new one would.
    pub fn is_blank(&self) -> bool {
        self.standings.is_empty() && self.totals.iter().all(|total| total.upload == 0 && total.download == 0)
    }

    /// As of its last review.
    pub fn has_exceeded(&self, quota: &Quota) -> bool {
        self.standings.iter().any(|own| own.is_exceeded && own.quota == quota.name)
    }

    pub fn has_exceeded_any(&self) -> bool {
        self.standings.iter().any(|own| own.is_exceeded)
    }

    pub fn reading(&self, quota: &Quota, present: &Present<'_>) -> Reading {
        let total = self.total(quota.period, present.periods.present());
        let period = total.map_or_else(|| present.period(quota.period), |total| (total.start, total.end));
        let used = total.map_or(0, |total| match quota.counts {
            QuotaCounts::Total => total.upload.saturating_add(total.download),
            QuotaCounts::Download => total.download,
            QuotaCounts::Upload => total.upload,
        });
        let standing = self.standings.iter().find(|own| own.quota == quota.name && own.period_start == period.0);
        let added = standing.map_or(0, |standing| standing.added);
        Reading { period, volume: quota.volume.saturating_add(added), added, used }
    }

    /// Raises this period's volume.
    pub fn top_up(&mut self, quota: &Quota, octets: u64, present: &Present<'_>) {
        let standing = self.standing_mut(quota, self.reading(quota, present).period.0);
        standing.added = standing.added.saturating_add(octets);
    }

    /// Takes up the present periods, and returns an event for each change against a quota since the last review.
    pub fn review(&mut self, present: &Present<'_>) -> Vec<QuotaEvent> {
        self.turn_periods(present);
        let mut events = Vec::new();
        for index in 0..self.standings.len() {
            events.extend(self.restore_if_due(index, present));
        }
        self.headroom = u64::MAX;
        for quota in present.applying() {
            let reading = self.reading(quota, present);
            let is_reached = |percent: &u8| reading.used >= reading.octets_at(*percent);
            let levels = quota.notify_at.iter().chain(&[100]).filter(|percent| !is_reached(percent));
            self.headroom =
                levels.map(|percent| reading.octets_at(*percent) - reading.used).fold(self.headroom, u64::min);

            let reached = quota.notify_at.iter().copied().filter(is_reached);
            if reached.clone().next().is_none() && !reading.is_exceeded() && self.standings.is_empty() {
                continue;
            }
            let standing = self.standing_mut(quota, reading.period.0);
            let notified = std::mem::replace(&mut standing.notified, reached.clone().max().unwrap_or(0));
            let was_exceeded = std::mem::replace(&mut standing.is_exceeded, reading.is_exceeded());
            let thresholds = reached.filter(|percent| *percent > notified).map(QuotaChange::Threshold);
            let changes = thresholds.chain((reading.is_exceeded() && !was_exceeded).then_some(QuotaChange::Exceeded));
            events.extend(changes.map(|change| self.event(change, &quota.name, reading)));
        }
        let totals = &self.totals;
        self.standings.retain(|own| {
            let says_something = own.added > 0 || own.notified > 0 || own.is_exceeded;
            says_something && totals.iter().any(|total| total.start == own.period_start)
        });
        events
    }

    /// Whether the journal would hold the same for both.
    pub fn is_stored_as(&self, other: &Self) -> bool {
        self.totals == other.totals && self.standings == other.standings
    }

    /// A period that a step of the clock has ended is kept, since the clock may be set right again.
    fn turn_periods(&mut self, present: &Present<'_>) {
        let now = present.periods.present();
        self.totals.retain(|total| {
            let is_wanted = present.quotas.iter().any(|quota| quota.period == total.period);
            is_wanted && (total.has(now) || present.periods.was_stepped_out_of(total.start, total.end))
        });
        for &Quota { period, .. } in present.quotas {
            let (start, end) = present.period(period);
            match self.totals.iter_mut().find(|total| total.period == period && total.has(now)) {
                // A new billing day moves it.
                Some(total) => total.end = end,
                None => self.totals.push(Total { period, start, end, upload: 0, download: 0 }),
            }
        }
        self.totals.sort_by_key(|total| (!total.has(now), total.end));
    }

    fn restore_if_due(&mut self, index: usize, present: &Present<'_>) -> Option<QuotaEvent> {
        let standing = Some(&self.standings[index]).filter(|standing| standing.is_exceeded)?;
        let is_named = |quota: &&Quota| quota.name == standing.quota;
        let reading = present.quotas.iter().find(is_named).map(|quota| self.reading(quota, present));
        let holds = |reading: Reading| reading.is_exceeded() && reading.period.0 == standing.period_start;
        if reading.is_some_and(holds) && present.applying().any(|quota| is_named(&quota)) {
            return None;
        }
        let gone = Reading { period: present.period(QuotaPeriod::Billing), volume: 0, added: 0, used: 0 };
        let event = self.event(QuotaChange::Restored, &standing.quota, reading.unwrap_or(gone));
        self.standings[index].is_exceeded = false;
        Some(event)
    }

    fn event(&self, change: QuotaChange, quota: &str, Reading { period, volume, used, .. }: Reading) -> QuotaEvent {
        QuotaEvent { change, user: self.user.clone(), quota: quota.into(), period, volume, used }
    }

    fn total(&self, period: QuotaPeriod, instant: Stamp) -> Option<&Total> {
        self.totals.iter().find(|total| total.period == period && total.has(instant))
    }

    fn standing_mut(&mut self, quota: &Quota, period_start: Stamp) -> &mut Standing {
        let found = self.standings.iter().position(|own| own.quota == quota.name && own.period_start == period_start);
        let index = found.unwrap_or_else(|| {
            self.standings.push(Standing { quota: quota.name.clone(), period_start, ..Standing::default() });
            self.standings.len() - 1
        });
        &mut self.standings[index]
    }
}

impl Total {
    #[inline]
    fn has(&self, instant: Stamp) -> bool {
        self.start <= instant && instant < self.end
    }
}

impl Storable for Account {
    type Stored = stored::Account;

    fn to_stored(&self) -> stored::Account {
        let totals = self.totals.iter().map(Total::to_stored).collect();
        let standings = self.standings.iter().map(Standing::to_stored).collect();
        stored::Account { user: self.user.to_stored(), totals, standings }
    }

    fn from_stored(stored::Account { user, totals, standings }: stored::Account) -> Result<Self, Damaged> {
        let totals = totals.into_iter().map(Total::from_stored).collect::<Result<_, _>>()?;
        let standings = standings.into_iter().map(Standing::from_stored).collect::<Result<_, _>>()?;
        Ok(Self { totals, headroom: 0, user: user.try_into()?, standings })
    }
}

storable_struct!(Total => stored::QuotaTotal { period, start, end, upload, download });
storable_struct!(Standing => stored::Standing { quota, period_start, added, notified, is_exceeded });

//! Each subscriber's usage per billing period, and the making of its record once the period is closed.

use std::collections::{BTreeMap, VecDeque};

use format::record_key::Identity;
use format::{Damaged, Storable, pipeline as stored, storable_struct};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use types::{Name, RatedUsage, Stamp};
use utoipa::ToSchema;

use super::cycles::Cycles;
use super::growth::Change;
use super::stages::LogPosition;
use super::subscribers::Subscriber;
use super::{
    BillingPeriods, Boundary, Calendar, Gap, KvTable, Origin, Period, Reading, ReportError, StageContext,
    StatementRecord,
};

/// Past so many gaps, a statement has one for each cause.
const MAX_GAPS: usize = 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Statements {
    /// These two are as the settings last had them, for readers that have none.
    length: Period,
    start_day: u8,
    /// Usage from before this has been summed up without statements, so the first begin here.
    since: Stamp,
    closed_until: Stamp,
    closing: VecDeque<Closing>,
}

#[derive(Clone, Debug, PartialEq)]
struct Closing {
    boundary: Boundary,
    gaps: Vec<Gap>,
    closed: LogPosition,
    /// The last subscriber that is done.
    after: Vec<u8>,
}

#[derive(Debug)]
pub struct OpenStatement {
    start: Stamp,
    end: Stamp,
    /// In the order in which they last had traffic.
    packages: Vec<(Option<Name>, RatedUsage)>,
}

/// What a subscriber used under one package.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PackageUsage {
    pub package: Option<String>,
    pub upload_octets: u64,
    pub download_octets: u64,
    pub free_octets: u64,
}

/// A time from which usage may be missing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct StatementGap {
    pub from: Timestamp,
    pub to: Timestamp,
    pub cause: String,
    pub source: Option<String>,
}

storable_struct!(Closing => stored::ClosingPeriod { boundary, gaps, closed, after });
storable_struct!(OpenStatement => stored::OpenStatement { start, end, packages });

impl Default for Statements {
    fn default() -> Self {
        Self::beginning(Stamp(0))
    }
}

impl Statements {
    pub fn beginning(since: Stamp) -> Self {
        Self { length: Period::Month, start_day: 1, since, closed_until: since, closing: VecDeque::new() }
    }

    pub fn periods(&self, calendar: Calendar) -> BillingPeriods {
        BillingPeriods { calendar, length: self.length, start_day: self.start_day }
    }

    /// Call it for each row of the log. The periods that had ended by the first are closed.
    pub fn note_row(&mut self, periods: &BillingPeriods, arrived: Stamp) {
        if self.closed_until == Stamp(0) {
            self.closed_until = arrived;
        }
        self.length = periods.length;
        self.start_day = periods.start_day;
    }

    pub fn add(&self, subscriber: &mut Subscriber, change: &Change, reading: &Reading, periods: &BillingPeriods) {
        let billing_day = reading.dating.as_ref().and_then(|dating| dating.billing_day);
        let (start, end) = periods.around(billing_day, change.date);
        let statements = &mut subscriber.statements;
        let found = statements.iter().position(|own| (own.start..own.end).contains(&change.date));
        if found.is_none() && !change.is_empty() {
            let earlier_ends = statements.iter().map(|own| own.end).chain([self.since]);
            let start = earlier_ends.filter(|end| *end <= change.date).fold(start, Stamp::max);
            statements.push(OpenStatement { start, end, packages: Vec::new() });
        } else if found.is_none() {
            return;
        }
        let index = found.unwrap_or(statements.len() - 1);
        // A new billing day, or another length, moves the end of the open period.
        statements[index].end = end;
        if !change.is_empty() {
            statements[index].add(&reading.package, change);
        }
    }

    pub fn close(&mut self, boundary: Boundary, gaps: Vec<Gap>, closed: LogPosition) {
        self.closed_until = boundary.begins;
        self.closing.push_back(Closing { boundary, gaps, closed, after: Vec::new() });
    }

    pub fn closed_until(&self) -> Stamp {
        self.closed_until
    }

    pub fn is_closing(&self) -> bool {
        !self.closing.is_empty()
    }

    pub fn close_some(&mut self, cycles: &Cycles, context: &mut StageContext<'_>) -> Result<(), ReportError> {
        let Some(Closing { boundary, gaps, closed, after }) = self.closing.front_mut() else { return Ok(()) };
        let items = context.kv.step(KvTable::Subscribers, after)?;
        let mut gaps_by_period = BTreeMap::new();
        for item in &items {
            let mut subscriber = Subscriber::unpack(item)?;
            let ended: Vec<OpenStatement> =
                subscriber.statements.extract_if(.., |own| own.ends_at(*boundary)).collect();
            if ended.is_empty() {
                continue;
            }
            for statement in ended.iter().filter(|own| !own.is_empty()) {
                let OpenStatement { start, end, .. } = *statement;
                let touching = gaps_by_period.entry((start, end)).or_insert_with(|| gaps_touching(gaps, start, end));
                let identity = Identity::Statement { user: subscriber.user.to_stored(), period_start: start.0 };
                let origin =
                    closed.origin(&context.settings.gateway, subscriber.source.clone(), closed.arrived, identity);
                context
                    .batches
                    .emit(StatementRecord { gaps: touching.clone(), ..statement.record(&subscriber.user, origin) });
            }
            if subscriber.keep_needed(cycles) { subscriber.save(context.kv)? } else { subscriber.remove(context.kv)? }
        }
        match items.last() {
            Some((last, _)) => after.clone_from(last),
            None => _ = self.closing.pop_front(),
        }
        Ok(())
    }
}

impl Subscriber {
    /// As they would be if their periods closed now, but for the gaps. They have no key yet.
    pub fn open_statements(&self, gateway: &str, arrived: Stamp) -> impl Iterator<Item = StatementRecord> {
        self.statements.iter().filter(|own| !own.is_empty()).map(move |statement| {
            let source = self.source.clone();
            statement.record(&self.user, Origin { source, arrived, gateway: gateway.into(), record_key: String::new() })
        })
    }
}

impl OpenStatement {
    fn add(&mut self, package: &Option<Name>, change: &Change) {
        let found = self.packages.iter().position(|(own, _)| own == package);
        let mut used = found.map(|index| self.packages.remove(index).1).unwrap_or_default();
        used += &change.growth.0;
        used -= &change.withdrawn.0;
        if !used.is_zero() {
            self.packages.push((package.clone(), used));
        }
    }

    fn is_empty(&self) -> bool {
        self.packages.is_empty()
    }

    /// One that a wrong clock has opened ends when that is set back.
    fn ends_at(&self, Boundary { ends, begins, .. }: Boundary) -> bool {
        self.end <= begins || (begins < self.start && self.start < ends)
    }

    fn record(&self, user: &Name, origin: Origin) -> StatementRecord {
        let mut record = StatementRecord::empty(user.text(), (self.start, self.end), origin);
        for (package, used) in &self.packages {
            record.add_usage(package.as_ref().map(Name::text), used);
        }
        record
    }
}

impl StatementRecord {
    pub fn empty(user: String, (period_start, period_end): (Stamp, Stamp), origin: Origin) -> Self {
        Self {
            period_start,
            period_end,
            user,
            package: None,
            upload_octets: 0,
            download_octets: 0,
            total_octets: 0,
            free_octets: 0,
            upload_packets: 0,
            download_packets: 0,
            rating_groups: Default::default(),
            free_groups: Default::default(),
            packages: Vec::new(),
            gaps: Vec::new(),
            origin,
        }
    }

    /// Makes one statement of this and a later one of the same user.
    pub fn add(&mut self, later: Self) {
        self.period_start = self.period_start.min(later.period_start);
        self.period_end = self.period_end.max(later.period_end);
        self.add_packets(later.upload_packets, later.download_packets);
        self.rating_groups.add_all(&later.rating_groups);
        self.free_groups.add_all(&later.free_groups);
        for package in later.packages {
            self.add_package(package);
        }
        for gap in later.gaps {
            if !self.gaps.contains(&gap) {
                self.gaps.push(gap);
            }
        }
    }

    fn add_usage(&mut self, package: Option<String>, RatedUsage { usage, groups, free }: &RatedUsage) {
        self.add_packets(usage.upload.packets, usage.download.packets);
        self.rating_groups.add_all(groups);
        self.free_groups.add_all(free);
        let free_octets = free.total().octets().0.try_into().unwrap_or(u64::MAX);
        let [upload_octets, download_octets] = [usage.upload.octets, usage.download.octets];
        self.add_package(PackageUsage { package, upload_octets, download_octets, free_octets });
    }

    fn add_packets(&mut self, upload: u64, download: u64) {
        self.upload_packets = self.upload_packets.saturating_add(upload);
        self.download_packets = self.download_packets.saturating_add(download);
    }

    fn add_package(&mut self, mut more: PackageUsage) {
        self.upload_octets = self.upload_octets.saturating_add(more.upload_octets);
        self.download_octets = self.download_octets.saturating_add(more.download_octets);
        self.total_octets = self.upload_octets.saturating_add(self.download_octets);
        self.free_octets = self.free_octets.saturating_add(more.free_octets);
        self.package.clone_from(&more.package);
        if let Some(index) = self.packages.iter().position(|own| own.package == more.package) {
            let earlier = self.packages.remove(index);
            more.upload_octets = more.upload_octets.saturating_add(earlier.upload_octets);
            more.download_octets = more.download_octets.saturating_add(earlier.download_octets);
            more.free_octets = more.free_octets.saturating_add(earlier.free_octets);
        }
        self.packages.push(more);
    }
}

/// Those of `gaps` that a statement from `start` to `end` shows.
pub fn gaps_touching(gaps: &[Gap], start: Stamp, end: Stamp) -> Vec<StatementGap> {
    let touching = gaps.iter().filter(|gap| start <= gap.to && gap.from < end);
    let are_many = touching.clone().count() > MAX_GAPS;
    let mut shown: Vec<StatementGap> = Vec::new();
    for Gap { from, to, cause, source } in touching.cloned() {
        match shown.iter_mut().find(|earlier| are_many && earlier.cause == cause) {
            Some(earlier) => {
                earlier.from = earlier.from.min(from.into());
                earlier.to = earlier.to.max(to.into());
                earlier.source.take_if(|own| Some(&*own) != source.as_ref());
            }
            None => shown.push(StatementGap { from: from.into(), to: to.into(), cause, source }),
        }
    }
    shown
}

impl Storable for Statements {
    type Stored = stored::Statements;

    fn to_stored(&self) -> stored::Statements {
        let length = match self.length {
            Period::PartOfDay(part) => stored::PeriodLength::PartOfDay(part),
            Period::Day | Period::Hours(..) => stored::PeriodLength::Day,
            Period::Week => stored::PeriodLength::Week,
            Period::Month => stored::PeriodLength::Month,
        };
        stored::Statements {
            length,
            start_day: self.start_day,
            since: self.since.0,
            closed_until: self.closed_until.0,
            closing: self.closing.to_stored(),
        }
    }

    fn from_stored(
        stored::Statements { length, start_day, since, closed_until, closing }: Self::Stored,
    ) -> Result<Self, Damaged> {
        let length = match length {
            stored::PeriodLength::PartOfDay(part) => Period::PartOfDay(part),
            stored::PeriodLength::Day => Period::Day,
            stored::PeriodLength::Week => Period::Week,
            stored::PeriodLength::Month => Period::Month,
        };
        Ok(Self {
            length,
            start_day,
            since: Stamp(since),
            closed_until: Stamp(closed_until),
            closing: Storable::from_stored(closing)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_gaps_become_one_for_each_cause() {
        let gap = |from, cause: &str| Gap { from: Stamp(from), to: Stamp(from + 5), cause: cause.into(), source: None };
        let gaps: Vec<Gap> = (0..20).map(|number| gap(100 * number, "down")).chain([gap(250, "no_stop")]).collect();
        let shown = |start, end| -> Vec<(i64, i64)> {
            let touching = gaps_touching(&gaps, Stamp(start), Stamp(end));
            touching.iter().map(|gap| (gap.from.as_second(), gap.to.as_second())).collect()
        };
        assert_eq!(shown(105, 300), [(100, 105), (200, 205), (250, 255)]);
        assert_eq!(shown(105, 1500), [(100, 1405), (250, 255)]);
    }
}

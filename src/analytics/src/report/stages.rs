//! The stages as a whole: each event of the log goes to those that it concerns.

use std::fmt;

use format::record_key::{self, Identity};
use format::{Damaged, Storable, pipeline as stored, storable_struct};
use types::{Name, Stamp, Usage};

use super::buckets::{Buckets, ChangedBuckets};
use super::cycles::{Cycle, Cycles, Role};
use super::growth::{Change, LastReading};
use super::ranking::{Metric, Ranking, Scope};
use super::statements::Statements;
use super::subscribers::{self, Subscriber};
use super::traffic::{SlicesOff, TrafficPeriods};
use super::{
    Aggregation, Batches, BillingPeriods, Calendar, Event, EventRow, Finished, Held, HoldingRecord, Input, KvStore,
    KvTable, Level, Origin, Period, QuotaChange, QuotaEvent, QuotaRecord, RawKinds, Reading, ReadingSchedule,
    ReportError, SessionRecord, StatementRecord, TopRecord, TrafficSettings, UsageRecord,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The gateway's NAS-Identifier.
    pub gateway: String,
    pub calendar: Calendar,
    pub periods: Vec<(Role, Period)>,
    pub billing_periods: BillingPeriods,
    /// The length of a ranking.
    pub top_count: usize,
    pub top_by_package: bool,
    pub aggregations: Vec<Aggregation>,
    pub raw: RawKinds,
    pub traffic: TrafficSettings,
}

/// What the stages remember beside their key-value tables. It is small, and is stored whole with each turn.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stages {
    /// The log is taken up to this row.
    pub position: u64,
    /// These two are as the settings last had them, for readers that have none.
    pub gateway: String,
    pub top_count: usize,
    cycles: Cycles,
    statements: Statements,
    buckets: Buckets,
    pub traffic: TrafficPeriods,
    pub slices_off: SlicesOff,
}

/// One transaction's worth of work.
pub struct StageContext<'a> {
    pub settings: &'a Settings,
    pub kv: &'a dyn KvStore,
    pub batches: Batches<'a>,
}

/// Where an event stands in the log. The time tells it from that of a log that was wiped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LogPosition {
    pub arrived: Stamp,
    row: u64,
    event: usize,
}

storable_struct!(LogPosition => stored::LogPosition { arrived, row, event });

impl Settings {
    pub fn feed(&self) -> ReadingSchedule {
        ReadingSchedule {
            calendar: self.calendar.clone(),
            periods: self.periods.iter().map(|(_, period)| *period).collect(),
        }
    }
}

impl Stages {
    /// The two parts that it is stored in. `period_batch` is the pipeline's own.
    pub fn to_stored(&self, period_batch: i64) -> (stored::Stages, stored::ManifestEnd) {
        let Self { position, gateway, top_count, cycles, statements, buckets, traffic, slices_off } = self;
        let stages = stored::Stages {
            position: *position,
            gateway: gateway.clone(),
            top_count: top_count.to_stored(),
            cycles: cycles.to_stored(),
            buckets: buckets.to_stored(),
            traffic: traffic.to_stored(),
        };
        let waiting = cycles.waiting.to_stored();
        let slices_off = slices_off.0.to_stored();
        (stages, stored::ManifestEnd { waiting, statements: statements.to_stored(), period_batch, slices_off })
    }

    pub fn from_stored(stages: stored::Stages, end: Option<stored::ManifestEnd>) -> Result<Self, Damaged> {
        let stored::Stages { position, gateway, top_count, cycles, buckets, traffic } = stages;
        let mut cycles = Cycles::from_stored(cycles)?;
        let mut statements = Statements::beginning(cycles.last_cut);
        let mut slices_off = SlicesOff::default();
        if let Some(end) = end {
            slices_off.0 = Storable::from_stored(end.slices_off)?;
            cycles.waiting = Storable::from_stored(end.waiting)?;
            statements = Statements::from_stored(end.statements)?;
        }
        Ok(Self {
            position,
            gateway,
            top_count: usize::from_stored(top_count)?,
            cycles,
            statements,
            buckets: Buckets::from_stored(buckets)?,
            traffic: TrafficPeriods::from_stored(traffic)?,
            slices_off,
        })
    }

    pub fn handle_row(&mut self, row: EventRow, context: &mut StageContext<'_>) -> Result<(), ReportError> {
        self.gateway = context.settings.gateway.clone();
        self.top_count = context.settings.top_count;
        self.statements.note_row(&context.settings.billing_periods, row.arrived);
        let mut changed = ChangedBuckets::default();
        for (index, event) in row.events.into_iter().enumerate() {
            let position = LogPosition { arrived: row.arrived, row: row.next, event: index };
            match event {
                Event::Cut(instant) => self.cycles.cut(instant, position, context.settings),
                Event::Reading(reading) => self.handle_reading(&reading, false, position, &mut changed, context)?,
                Event::Finished(reading, finished) => {
                    self.handle_reading(&reading, true, position, &mut changed, context)?;
                    context.batches.emit(session(reading, finished, &self.gateway, row.arrived));
                }
                Event::Held(held) => context.batches.emit(holding(held, &self.gateway, position)),
                Event::Flow(flow) => {
                    for aggregation in context.settings.aggregations.iter().filter(|own| own.input == Input::Flows) {
                        if let Some(values) = aggregation.of_flow(&flow) {
                            self.buckets.add(
                                aggregation,
                                &values,
                                Some(&flow.source),
                                position,
                                &mut changed,
                                context,
                            )?;
                        }
                    }
                }
                Event::Raw(raw) => {
                    let origin = position.origin(&self.gateway, Some(raw.source.clone()), row.arrived, Identity::Event);
                    let (schema, values) = context.settings.raw.record(&raw, origin);
                    for aggregation in
                        context.settings.aggregations.iter().filter(|own| own.input == Input::Raw(raw.tag))
                    {
                        self.buckets.add(aggregation, &values, Some(&raw.source), position, &mut changed, context)?;
                    }
                    context.batches.add(schema, Some(raw.tag), &values);
                }
                Event::PeriodEnded(boundary) => self.cycles.end_period(boundary, position, context.settings),
                Event::PeriodClosed(boundary, gaps) => {
                    self.cycles.close_period(boundary, position);
                    self.statements.close(boundary, gaps, position);
                }
                Event::Quota(event) => context.batches.emit(quota_record(event, &self.gateway, position)),
                Event::ShutDown => {
                    self.buckets.shut_down(row.arrived);
                    self.traffic.close(true, position, context)?;
                }
                Event::Traffic(slices) => {
                    for (start, cells) in slices {
                        self.traffic.add((Level::Slice, start), &cells, position, context)?;
                    }
                }
            }
        }
        self.traffic.close(false, LogPosition { arrived: row.arrived, row: row.next, event: usize::MAX }, context)?;
        self.position = row.next;
        changed.save(context.kv)
    }

    /// Whether a cycle has ended whose records are not all made.
    pub fn is_closing(&self) -> bool {
        self.cycles.is_closing() || self.statements.is_closing()
    }

    /// The same for usage records and statements alone.
    pub fn is_closing_period(&self) -> bool {
        self.cycles.is_closing_usage() || self.statements.is_closing()
    }

    pub fn closed_until(&self) -> Stamp {
        self.statements.closed_until()
    }

    pub fn billing_periods(&self, calendar: Calendar) -> BillingPeriods {
        self.statements.periods(calendar)
    }

    /// Does a bounded share of the work on cycles that have ended.
    pub fn close_some(&mut self, context: &mut StageContext<'_>) -> Result<(), ReportError> {
        self.statements.close_some(&self.cycles, context)?;
        self.cycles.close_some(context)
    }

    /// When the next bucket is to be flushed.
    pub fn poll_timeout(&self, kv: &dyn KvStore) -> Result<Option<Stamp>, ReportError> {
        self.buckets.next_due(kv)
    }

    /// Flushes a bounded share of the buckets that are due. No row that arrived before `now` may be still to come.
    pub fn handle_timeout(&mut self, now: Stamp, context: &mut StageContext<'_>) -> Result<(), ReportError> {
        self.buckets.flush_some(now, context)
    }

    /// What the wall clock read when the sessions were last read; 0 if they never were.
    pub fn last_cut(&self) -> Stamp {
        self.cycles.last_cut
    }

    /// Those with this role that have not been closed. After steps of the clock, two may have the same start.
    pub fn open_cycles(&self, role: Role) -> impl Iterator<Item = &Cycle> {
        self.cycles.unclosed(role)
    }

    /// The usage records that an open cycle would give if it ended now, of one user or of all.
    pub fn open_usage<E: From<ReportError>>(
        &self,
        kv: &dyn KvStore,
        cycle: &Cycle,
        user: Option<&Name>,
        mut each: impl FnMut(UsageRecord) -> Result<(), E>,
    ) -> Result<(), E> {
        subscribers::each(kv, user, |subscriber| {
            subscriber.usage(cycle, &self.gateway, self.cycles.last_cut).try_for_each(&mut each)
        })
    }

    /// Those of all open periods, user by user from `first` on, for as long as `visit` wants more.
    pub fn open_usage_from(
        &self,
        kv: &dyn KvStore,
        first: &str,
        mut visit: impl FnMut(&str, Vec<UsageRecord>) -> bool,
    ) -> Result<(), ReportError> {
        subscribers::each_from(kv, first, |subscriber| {
            let cycles = self.cycles.unclosed(Role::Usage);
            let records = cycles.flat_map(|cycle| subscriber.usage(cycle, &self.gateway, self.cycles.last_cut));
            visit(&subscriber.user.text(), records.collect())
        })
    }

    /// Likewise the open statements.
    pub fn open_statements_from(
        &self,
        kv: &dyn KvStore,
        first: &str,
        mut visit: impl FnMut(&str, Vec<StatementRecord>) -> bool,
    ) -> Result<(), ReportError> {
        subscribers::each_from(kv, first, |subscriber| {
            visit(&subscriber.user.text(), subscriber.open_statements(&self.gateway, self.cycles.last_cut).collect())
        })
    }

    /// One ranking of an open cycle.
    pub fn open_top(
        &self,
        kv: &dyn KvStore,
        (role, cycle): (Role, &Cycle),
        scope: &Scope,
        (metric, count): (Metric, usize),
    ) -> Result<Vec<TopRecord>, ReportError> {
        let mut ranking = Ranking::default();
        subscribers::each(kv, None, |subscriber| {
            if let Some(tally) = subscriber.standings(cycle, scope.package.is_some()).get(scope) {
                ranking.offer(count, &subscriber, *tally);
            }
            Ok::<_, ReportError>(())
        })?;
        Ok(ranking.records(cycle, role, scope, metric, &self.gateway, self.cycles.last_cut).collect())
    }

    fn handle_reading(
        &mut self,
        reading: &Reading,
        is_last: bool,
        position: LogPosition,
        changed: &mut ChangedBuckets,
        context: &mut StageContext<'_>,
    ) -> Result<(), ReportError> {
        self.cycles.begin(position, context.settings);
        let key = reading.session.to_bytes();
        let stored = context.kv.read(KvTable::Readings, &key)?;
        let mut last = stored.as_deref().map(LastReading::decode).transpose()?.unwrap_or_default();
        let (changes, growth) = last.replace(reading, is_last, position.arrived);
        if !is_last && growth.0.is_zero() && changes.iter().all(Change::is_empty) {
            return Ok(());
        }

        let mut subscriber = Subscriber::load(&reading.user, context.kv)?;
        subscriber.keep_needed(&self.cycles);
        subscriber.source = reading.source.clone().or(subscriber.source);
        let latest = changes.iter().rposition(|change| !change.growth.0.is_zero()).unwrap_or(0);
        for (index, change) in changes.iter().enumerate() {
            let has_ended = is_last && index == latest;
            subscriber.add_to_cycles(change, has_ended, &reading.package, &mut last.counted, &self.cycles);
            self.statements.add(&mut subscriber, change, reading, &context.settings.billing_periods);
        }
        subscriber.save(context.kv)?;
        if !is_last {
            context.kv.write(KvTable::Readings, &key, &last.encode())?;
        } else if stored.is_some() {
            context.kv.remove(KvTable::Readings, &key)?;
        }

        for aggregation in context.settings.aggregations.iter().filter(|own| own.input == Input::Usage) {
            for values in growth.groups().filter_map(|(group, usage)| aggregation.of_usage(reading, group, usage)) {
                self.buckets.add(aggregation, &values, reading.source.as_deref(), position, changed, context)?;
            }
        }
        Ok(())
    }
}

impl LogPosition {
    /// For a record that began here, and that `identity` tells from the others that did.
    pub(super) fn origin(
        self,
        gateway: &str,
        source: Option<String>,
        arrived: Stamp,
        identity: Identity<'_>,
    ) -> Origin {
        Origin::new(gateway, source, arrived, self, &record_key::of_record(gateway, &self.to_stored(), &identity))
    }
}

impl fmt::Display for LogPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08X}", self.arrived.0)
    }
}

fn session(reading: Reading, finished: Finished, gateway: &str, arrived: Stamp) -> SessionRecord {
    let Usage { upload, download } = reading.usage;
    SessionRecord {
        session_id: reading.session.to_string(),
        user: reading.user.text(),
        addresses: finished.addresses.shown().join(" "),
        package: reading.package.as_ref().map(Name::text),
        started: reading.started,
        stopped: finished.stopped,
        session_time: finished.session_time.into(),
        reason: finished.reason.name().into(),
        terminate_cause: finished.cause,
        upload_octets: upload.octets,
        download_octets: download.octets,
        upload_packets: upload.packets,
        download_packets: download.packets,
        rating_groups: reading.groups,
        nas_ip: finished.nas_ip.to_string(),
        nas_id: finished.nas_id.text(),
        nas_session_id: finished.nas_session.as_ref().map(Name::text),
        has_stop: finished.has_stop,
        origin: Origin::new(gateway, reading.source, arrived, reading.session, &record_key::of_session(gateway)),
    }
}

fn quota_record(event: QuotaEvent, gateway: &str, position: LogPosition) -> QuotaRecord {
    let QuotaEvent { change, user, quota, period: (period_start, period_end), volume, used } = event;
    let (name, threshold) = match change {
        QuotaChange::Threshold(percent) => ("quota.threshold", Some(percent.into())),
        QuotaChange::Exceeded => ("quota.exceeded", None),
        QuotaChange::Restored => ("quota.restored", None),
    };
    QuotaRecord {
        time: position.arrived,
        event: name.into(),
        user: user.text(),
        quota,
        threshold,
        volume,
        used,
        period_start,
        period_end,
        origin: position.origin(gateway, None, position.arrived, Identity::Event),
    }
}

fn holding(held: Held, gateway: &str, position: LogPosition) -> HoldingRecord {
    HoldingRecord {
        address: held.prefix.to_string(),
        user: held.user.text(),
        held_from: held.from,
        held_until: held.until,
        origin: position.origin(gateway, held.source, position.arrived, Identity::Event),
    }
}

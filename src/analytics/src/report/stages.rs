//! The stages as a whole: each event of the log goes to those that it concerns.

use std::fmt;

use format::record_key::{self, Identity};
use format::{Storable, pipeline as stored, storable_struct};
use types::{Name, Stamp, Usage, show_prefix};

use super::buckets::{Buckets, Touched};
use super::cycles::{Cycles, Role};
use super::ranking::{Metric, Ranking, Scope};
use super::subscribers::{self, Growth};
use super::traffic::Traffic;
use super::{
    Aggregation, Batches, Calendar, Event, Fault, Feed, Finished, Held, HoldingRecord, Input, KvStore, Level, Origin,
    Period, RawKinds, Reading, Row, SessionRecord, TopRecord, TrafficSettings, UsageRecord,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The gateway's NAS-Identifier.
    pub gateway: String,
    pub calendar: Calendar,
    pub periods: Vec<(Role, Period)>,
    /// The length of a ranking.
    pub top_count: usize,
    pub top_by_package: bool,
    pub aggregations: Vec<Aggregation>,
    pub raw: RawKinds,
    pub traffic: TrafficSettings,
}

/// What the stages remember beside their shelves. It is small, and is stored whole with each turn.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stages {
    /// The log is taken up to this row.
    pub position: u64,
    /// These two are as the settings last had them, for readers that have none.
    pub gateway: String,
    pub top_count: usize,
    cycles: Cycles,
    buckets: Buckets,
    pub traffic: Traffic,
}

/// One transaction's worth of work.
pub struct Turn<'a> {
    pub settings: &'a Settings,
    pub shelves: &'a dyn KvStore,
    pub batches: Batches<'a>,
}

/// Where an event stands in the log. The time tells it from that of a log that was wiped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub arrived: Stamp,
    row: u64,
    event: usize,
}

storable_struct!(Stages => stored::Stages { position, gateway, top_count, cycles, buckets, traffic });
storable_struct!(Place => stored::LogPosition { arrived, row, event });

impl Settings {
    pub fn feed(&self) -> Feed {
        Feed { calendar: self.calendar.clone(), periods: self.periods.iter().map(|(_, period)| *period).collect() }
    }
}

impl Stages {
    pub fn handle_row(&mut self, row: Row, turn: &mut Turn<'_>) -> Result<(), Fault> {
        self.gateway = turn.settings.gateway.clone();
        self.top_count = turn.settings.top_count;
        let mut touched = Touched::default();
        for (index, event) in row.events.into_iter().enumerate() {
            let place = Place { arrived: row.arrived, row: row.next, event: index };
            match event {
                Event::Cut(instant) => self.cycles.cut(instant, place, turn.settings),
                Event::Reading(reading) => self.handle_reading(&reading, false, place, &mut touched, turn)?,
                Event::Finished(reading, finished) => {
                    self.handle_reading(&reading, true, place, &mut touched, turn)?;
                    turn.batches.emit(session(reading, finished, &self.gateway, row.arrived));
                }
                Event::Held(held) => turn.batches.emit(holding(held, &self.gateway, place)),
                Event::Flow(flow) => {
                    for aggregation in turn.settings.aggregations.iter().filter(|own| own.input == Input::Flows) {
                        if let Some(values) = aggregation.of_flow(&flow) {
                            self.buckets.add(aggregation, &values, Some(&flow.source), place, &mut touched, turn)?;
                        }
                    }
                }
                Event::Raw(raw) => {
                    let origin = place.origin(&self.gateway, Some(raw.source.clone()), row.arrived, Identity::Event);
                    let (schema, values) = turn.settings.raw.record(&raw, origin);
                    for aggregation in turn.settings.aggregations.iter().filter(|own| own.input == Input::Raw(raw.tag))
                    {
                        self.buckets.add(aggregation, &values, Some(&raw.source), place, &mut touched, turn)?;
                    }
                    turn.batches.add(schema, Some(raw.tag), &values);
                }
                Event::ShutDown => {
                    self.buckets.shut_down(row.arrived);
                    self.traffic.close(true, place, turn)?;
                }
                Event::Traffic(slices) => {
                    for (start, cells) in slices {
                        self.traffic.add((Level::Slice, start), &cells, place, turn)?;
                    }
                }
            }
        }
        self.traffic.close(false, Place { arrived: row.arrived, row: row.next, event: usize::MAX }, turn)?;
        self.position = row.next;
        touched.save(turn.shelves)
    }

    /// Whether a cycle has ended whose records are not all made.
    pub fn is_closing(&self) -> bool {
        self.cycles.is_closing()
    }

    /// Does a bounded share of the work on cycles that have ended.
    pub fn close_some(&mut self, turn: &mut Turn<'_>) -> Result<(), Fault> {
        self.cycles.close_some(turn)
    }

    /// When the next bucket is to be flushed.
    pub fn poll_timeout(&self, shelves: &dyn KvStore) -> Result<Option<Stamp>, Fault> {
        self.buckets.next_due(shelves)
    }

    /// Flushes a bounded share of the buckets that are due. No row that arrived before `now` may be still to come.
    pub fn handle_timeout(&mut self, now: Stamp, turn: &mut Turn<'_>) -> Result<(), Fault> {
        self.buckets.flush_some(now, turn)
    }

    /// The start and the end of the open cycle with this role.
    pub fn open_period(&self, role: Role) -> Option<(Stamp, Stamp)> {
        self.cycles.open(role).map(|cycle| (cycle.start, cycle.end))
    }

    /// The usage records that the open period would give if it ended now, of one user or of all.
    pub fn open_usage<E: From<Fault>>(
        &self,
        shelves: &dyn KvStore,
        user: Option<&Name>,
        mut each: impl FnMut(UsageRecord) -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(cycle) = self.cycles.open(Role::Usage) else { return Ok(()) };
        subscribers::each(shelves, user, |subscriber| {
            subscriber.usage(cycle, &self.gateway, self.cycles.last_cut).try_for_each(&mut each)
        })
    }

    /// Likewise one ranking of an open cycle.
    pub fn open_top(
        &self,
        shelves: &dyn KvStore,
        role: Role,
        scope: &Scope,
        (metric, count): (Metric, usize),
    ) -> Result<Vec<TopRecord>, Fault> {
        let Some(cycle) = self.cycles.open(role) else { return Ok(Vec::new()) };
        let mut ranking = Ranking::default();
        subscribers::each(shelves, None, |subscriber| {
            if let Some(tally) = subscriber.standings(cycle, scope.package.is_some()).get(scope) {
                ranking.offer(count, &subscriber, *tally);
            }
            Ok::<_, Fault>(())
        })?;
        Ok(ranking.records(cycle, role, scope, metric, &self.gateway, self.cycles.last_cut).collect())
    }

    fn handle_reading(
        &mut self,
        reading: &Reading,
        is_last: bool,
        place: Place,
        touched: &mut Touched,
        turn: &mut Turn<'_>,
    ) -> Result<(), Fault> {
        self.cycles.begin(place, turn.settings);
        let growth = Growth::take(reading, is_last, &self.cycles, turn.shelves)?;
        for aggregation in turn.settings.aggregations.iter().filter(|own| own.input == Input::Usage) {
            for values in growth.groups().filter_map(|(group, usage)| aggregation.of_usage(reading, group, usage)) {
                self.buckets.add(aggregation, &values, reading.source.as_deref(), place, touched, turn)?;
            }
        }
        Ok(())
    }
}

impl Place {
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

impl fmt::Display for Place {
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

fn holding(held: Held, gateway: &str, place: Place) -> HoldingRecord {
    HoldingRecord {
        address: show_prefix(held.prefix),
        user: held.user.text(),
        held_from: held.from,
        held_until: held.until,
        origin: place.origin(gateway, held.source, place.arrived, Identity::Event),
    }
}

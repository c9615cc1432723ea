//! A pipeline in a folder of its own, over a log that the test writes.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use analytics::report::{
    self, Calendar, Event, EventRow, Finished, Period, RawKinds, Reading, ReportError, Role, Route, TrafficSettings,
    UsageRecord, When, built_in,
};
use jiff::civil::time;
use jiff::tz::TimeZone;
use rusqlite::Connection;
use tempfile::TempDir;
use types::{Groups, Name, Prefix, RatingGroup, SessionId, Stamp, StopReason, Traffic, Usage};

use crate::export::clock_history::ClockHistory;
use crate::export::sink::{self, DeliveryTime, Receipt};
use crate::export::{
    CsvSettings, DATABASE, DatabaseSettings, Filter, Location, OutputSettings, Pipeline, Reader, Settings, Target,
};
use crate::store::{Events, StoreError};

pub const FILES: &str = "files";
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

/// What a test may change before the pipeline opens.
pub struct Plan {
    pub database: DatabaseSettings,
    pub files: CsvSettings,
    pub max_queue_of_files: u64,
    /// The kinds that go to the files, each with its priority.
    pub routed: Vec<(&'static str, u8)>,
}

pub struct Site {
    pub pipeline: Pipeline,
    pub now: Stamp,
    log: Log,
    folder: TempDir,
}

struct Log(Vec<EventRow>);

impl Events for Log {
    fn read(&mut self, from: u64, _: u64) -> Result<Vec<EventRow>, StoreError> {
        Ok(self.0.get(from as usize).into_iter().cloned().collect())
    }
}

impl Site {
    /// It begins on 2 March 2026 at 10:00 in Berlin.
    pub fn new(change: impl FnOnce(&mut Plan)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let columns = vec!["user".into(), "octets = upload_octets + download_octets".into()];
        let mut plan = Plan {
            database: DatabaseSettings {
                path: folder.path().join("reports.db"),
                retention: 14 * DAY,
                table_retention: BTreeMap::new(),
            },
            files: CsvSettings {
                directory: folder.path().join("csv"),
                gateway: "flowtally".into(),
                zone: berlin().0,
                columns: [("sessions".into(), columns)].into(),
                max_age: HOUR,
                max_lines: 1_000_000,
                gzip: false,
                retention: Duration::ZERO,
            },
            max_queue_of_files: 4 << 30,
            routed: vec![("sessions", 5)],
        };
        change(&mut plan);
        let pipeline = Pipeline::open(Arc::new(plan.into_settings(folder.path().into()))).unwrap();
        let mut site = Self { pipeline, now: at("2026-03-02 10:00"), log: Log(Vec::new()), folder };
        site.add(vec![Event::Cut(site.now)]);
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn add(&mut self, events: Vec<Event>) {
        self.log.0.push(EventRow { next: self.log.0.len() as u64 + 1, arrived: self.now, events });
        self.pipeline.pump(&mut self.log, self.now);
    }

    /// Lets time pass, with the cuts that the engine would make.
    pub fn until(&mut self, time: &str) {
        let feed = self.pipeline.settings.stages.feed();
        while let Some(cut) = feed.next_cut(self.now).filter(|cut| *cut <= at(time)) {
            self.now = cut;
            self.add(vec![Event::Cut(cut)]);
        }
        self.now = at(time);
        self.pipeline.pump(&mut self.log, self.now);
    }

    pub fn stop(&mut self, session: u32, user: &str, octets: u64) {
        self.add(vec![self.finished(session, user, 1, octets)]);
    }

    /// The download is in rating group 3.
    pub fn finished(&self, session: u32, user: &str, upload: u64, download: u64) -> Event {
        let [upload, download] = [upload, download].map(|octets| Traffic { octets, packets: 0 });
        let started = at("2026-03-02 10:00");
        let reading = Reading {
            session: SessionId::parse(format!("{session:024X}").as_bytes()).unwrap(),
            user: Name::new(user).unwrap(),
            package: None,
            source: Some("dpi".into()),
            started,
            usage: Usage { upload, download },
            groups: [(RatingGroup(3), Usage { download, ..Usage::default() })].into_iter().collect::<Groups>(),
            passed_on: Default::default(),
            dating: None,
        };
        let finished = Finished {
            addresses: [Prefix::parse_in_any_space(&format!("100.64.0.{}", session % 256)).unwrap()]
                .into_iter()
                .collect(),
            nas_ip: [192, 0, 2, 1].into(),
            nas_id: Name::new("flowtally").unwrap(),
            nas_session: None,
            stopped: self.now,
            session_time: self.now.0 - started.0,
            reason: StopReason::AdminReset,
            cause: 6,
            has_stop: true,
        };
        Event::Finished(reading, finished)
    }

    /// One job of a new sink, whose receipt a crash loses.
    pub fn attempt(&mut self, output: &str, is_last: bool) -> Result<(Vec<i64>, Receipt), ReportError> {
        let Pipeline { connection, manifest, settings, .. } = &self.pipeline;
        let delivery = manifest.queues.next(connection, output, if is_last { 0 } else { usize::MAX })?;
        let mut sink = sink::sink(&settings.outputs.iter().find(|own| own.name == output).unwrap().target)?;
        let receipt = sink::deliver(
            &mut *sink,
            &delivery,
            DeliveryTime { now: self.now, clock: ClockHistory::new(self.now), is_last },
        )?;
        Ok((delivery.numbers, receipt))
    }

    pub fn deliver(&mut self, output: &str, is_last: bool) {
        let (numbers, receipt) = self.attempt(output, is_last).unwrap();
        let now = self.now;
        self.pipeline
            .transact(|connection, manifest| manifest.queues.confirm(connection, output, &numbers, &receipt, now))
            .unwrap();
    }

    /// Takes the complete files away, as a billing system would.
    pub fn collect(&self) -> BTreeMap<String, String> {
        let mut files = BTreeMap::new();
        for path in fs::read_dir(self.path("csv")).unwrap().map(|entry| entry.unwrap().path()) {
            let bytes = fs::read(&path).unwrap();
            let mut text = String::new();
            match path.extension().unwrap().to_str().unwrap() {
                "part" => continue,
                "gz" => _ = flate2::read::GzDecoder::new(&bytes[..]).read_to_string(&mut text).unwrap(),
                _ => text = String::from_utf8(bytes).unwrap(),
            }
            files.insert(path.file_name().unwrap().to_str().unwrap().into(), text);
            fs::remove_file(&path).unwrap();
        }
        files
    }

    pub fn database(&self) -> Connection {
        Connection::open(self.path("reports.db")).unwrap()
    }

    pub fn count(&self, table: &str) -> u32 {
        self.database().query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0)).unwrap()
    }

    pub fn reader(&self) -> Result<Reader, ReportError> {
        Reader::open(&self.pipeline.settings.location)
    }

    pub fn usage(&self, filter: &Filter) -> Vec<(String, u64, bool)> {
        let mut found = Vec::new();
        let each = |record: UsageRecord, is_open| {
            found.push((record.user, record.download_octets, is_open));
            Ok::<_, ReportError>(())
        };
        self.reader().unwrap().usage(filter, each).unwrap();
        found
    }
}

impl Plan {
    fn into_settings(self, state_dir: PathBuf) -> Settings {
        let stages = report::Settings {
            gateway: "flowtally".into(),
            calendar: berlin(),
            billing_periods: report::BillingPeriods { calendar: berlin(), length: Period::Month, start_day: 1 },
            periods: vec![
                (Role::Usage, Period::Day),
                (Role::Short, Period::PartOfDay(HOUR)),
                (Role::Long, Period::Day),
                (Role::Peak, Period::Hours(time(18, 0, 0, 0), time(23, 0, 0, 0))),
            ],
            top_count: 100,
            top_by_package: false,
            aggregations: Vec::new(),
            raw: RawKinds::new(&flow::rdr::Dictionary::default()),
            traffic: TrafficSettings { is_on: false, max_keys: 0, anomalies: None, retention: Default::default() },
        };
        let all = built_in().iter().map(|schema| schema.name.clone()).collect();
        let mut routes = vec![Route { kinds: all, tags: Vec::new(), output: DATABASE.into(), priority: 5 }];
        for (kind, priority) in self.routed {
            routes.push(Route { kinds: vec![kind.into()], tags: Vec::new(), output: FILES.into(), priority });
        }
        let location = Location { state_dir, database: Some(self.database.path.clone()), time_zone: None };
        let outputs = [
            OutputSettings { name: DATABASE.into(), max_queue: 4 << 30, target: Target::Database(self.database) },
            OutputSettings { name: FILES.into(), max_queue: self.max_queue_of_files, target: Target::Csv(self.files) },
        ];
        Settings { enabled: true, location, stages, routes, outputs: outputs.map(Arc::new).into() }
    }
}

fn berlin() -> Calendar {
    Calendar(TimeZone::get("Europe/Berlin").unwrap())
}

pub fn at(time: &str) -> Stamp {
    When::parse(time, Stamp(0), &berlin()).unwrap().start
}

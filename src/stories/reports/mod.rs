//! The stages over a log that a test writes, with the real settings and the real pipeline.

mod buckets;
mod cycles;
mod text;

use std::net::Ipv4Addr;
use std::path::Path;

use analytics::report::*;
use storage::export::{DATABASE, Pipeline};
use storage::store::{Events, StoreError};
use types::{Groups, Name, Prefix, RatingGroup, SessionId, Stamp, StopReason, Traffic, Usage};

use crate::config::Config;

#[derive(Default)]
pub struct Log(pub Vec<EventRow>);

impl Events for Log {
    fn read(&mut self, from: u64, _: u64) -> Result<Vec<EventRow>, StoreError> {
        Ok(self.0.get(from as usize).into_iter().cloned().collect())
    }
}

pub struct Story {
    pub config: Config,
    pub pipeline: Pipeline,
    pub log: Log,
    pub now: Stamp,
}

impl Story {
    /// It begins on 2 March 2026 at 10:00 in Berlin.
    pub fn new(settings: &str) -> Self {
        Self::from(config(Path::new("story.toml"), settings), "2026-03-02 10:00")
    }

    pub fn from(config: Config, time: &str) -> Self {
        let mut story =
            Self { pipeline: Pipeline::in_memory(config.reports.clone()), config, log: Log::default(), now: at(time) };
        story.add([Event::Cut(story.now)]);
        story
    }

    pub fn add(&mut self, events: impl IntoIterator<Item = Event>) {
        self.log.0.push(EventRow {
            next: self.log.0.len() as u64 + 1,
            arrived: self.now,
            events: events.into_iter().collect(),
        });
        self.pipeline.pump(&mut self.log, self.now);
    }

    /// Lets time pass, with the cuts that the engine would make.
    pub fn until(&mut self, time: &str) {
        let feed = self.config.engine.reports.clone().unwrap();
        while let Some(cut) = feed.next_cut(self.now).filter(|cut| *cut <= at(time)) {
            self.now = cut;
            self.add([Event::Cut(cut)]);
        }
        self.now = at(time);
        self.pipeline.pump(&mut self.log, self.now);
    }

    pub fn restart(self, settings: &str) -> Self {
        let config = config(Path::new("story.toml"), settings);
        Self { pipeline: self.pipeline.restart(config.reports.clone()), config, ..self }
    }

    /// These columns of each record of a kind.
    pub fn rows(&self, kind: &str, columns: &str) -> Vec<String> {
        let mut rows = Vec::new();
        for Batch { schema, records } in
            self.pipeline.queued(DATABASE).into_iter().filter(|own| own.schema.name == kind)
        {
            let places: Vec<usize> = columns
                .split(' ')
                .map(|name| schema.columns.iter().position(|own| own.name == name).unwrap())
                .collect();
            let cell = |value: &Value| match value {
                Value::Null => "-".into(),
                Value::Time(stamp) => berlin().0.to_datetime((*stamp).into()).strftime("%d.%H:%M").to_string(),
                value => value.to_string(),
            };
            rows.extend(
                records
                    .iter()
                    .map(|record| places.iter().map(|place| cell(&record[*place])).collect::<Vec<_>>().join(" ")),
            );
        }
        rows
    }
}

pub fn config(path: &Path, settings: &str) -> Config {
    Config::parse(path, &format!("reports.time_zone = 'Europe/Berlin'\n{settings}")).unwrap()
}

pub fn berlin() -> Calendar {
    Calendar(jiff::tz::TimeZone::get("Europe/Berlin").unwrap())
}

pub fn at(time: &str) -> Stamp {
    When::parse(time, Stamp(0), &berlin()).unwrap().start
}

pub fn usage(upload: u64, download: u64) -> Usage {
    Usage { upload: Traffic { octets: upload, packets: 0 }, download: Traffic { octets: download, packets: 0 } }
}

/// `groups` are downloads.
pub fn reading(session: u32, user: &str, total: Usage, groups: &[(u16, u64)]) -> Reading {
    let mut sorted = Groups::default();
    for (group, octets) in groups {
        sorted.add(RatingGroup(*group), usage(0, *octets));
    }
    Reading {
        session: SessionId::parse(format!("{session:024X}").as_bytes()).unwrap(),
        user: Name::new(user).unwrap(),
        package: None,
        source: Some("dpi".into()),
        started: at("2026-03-02 10:00"),
        usage: total,
        groups: sorted,
        passed_on: Default::default(),
        dating: None,
    }
}

pub fn finished(reading: Reading, stopped: Stamp) -> Event {
    let finished = Finished {
        addresses: [Prefix::parse_in_any_space(&format!("100.64.0.{}", reading.session.serial() % 256)).unwrap()]
            .into_iter()
            .collect(),
        nas_ip: Ipv4Addr::new(192, 0, 2, 1),
        nas_id: Name::new("flowtally").unwrap(),
        nas_session: None,
        stopped,
        session_time: stopped.0.saturating_sub(reading.started.0),
        reason: StopReason::AdminReset,
        cause: 6,
        has_stop: true,
    };
    Event::Finished(reading, finished)
}

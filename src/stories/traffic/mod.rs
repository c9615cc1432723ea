//! Flows through the real engine, stages and report database, under a fake clock.

mod enrichment;
mod history;

use flow::testing::{EXPORTED, Value, bytes, number, record};
use storage::export::{Pipeline, Reader};
use tempfile::TempDir;
use types::Stamp;

use crate::api::{TrafficOptions, TrafficReport};
use crate::stories::rig::{DPI, OUTSIDE, Rig};

const ANN: &str = "100.64.0.1";
const CAMPUS: &str = "192.0.2.130";
const CUSTOMERS: &str = "customer = [
    { name = 'home', networks = ['100.64.0.0/16'] },
    { name = 'shop', networks = ['100.64.9.0/24'] },
    { name = 'campus', networks = ['192.0.2.128/25'] },
]";

/// It begins on 15 January 2027 at 08:00 UTC.
struct Story {
    rig: Rig,
    pipeline: Pipeline,
    _folder: TempDir,
}

impl Story {
    /// `traffic` are further keys of that table.
    fn new(traffic: &str, settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let rig = Rig::new(&format!(
            "gateway.state_dir = '{}'\nreports.enabled = true\nreports.time_zone = 'UTC'\n{CUSTOMERS}\n{settings}\n[traffic]\nenabled = true\n{traffic}",
            folder.path().display()
        ));
        Self { pipeline: Pipeline::open(rig.config.reports.clone()).unwrap(), rig, _folder: folder }
    }

    fn flow(&mut self, from: &str, to: &str, octets: u64, fields: &[Value]) {
        self.rig.flow(DPI, [&record(from, to, octets, 1), fields].concat());
    }

    fn now(&self) -> Stamp {
        self.rig.now.stamp(self.rig.now.time)
    }

    fn reader(&mut self) -> Reader {
        self.rig.wait("2s");
        let now = self.now();
        let taken = self.pipeline.pump(&mut self.rig.store, now);
        self.rig.engine.events_taken(taken);
        self.pipeline.write_database(now);
        Reader::open(&self.rig.config.reports.location).unwrap()
    }

    /// `options` are those of the API.
    fn report(&mut self, options: &str) -> Result<TrafficReport, String> {
        let options =
            axum::extract::Query::<TrafficOptions>::try_from_uri(&format!("/?{options}").parse().unwrap()).unwrap();
        let (mut reader, calendar, now) = (self.reader(), self.rig.config.reports.stages.calendar.clone(), self.now());
        let question = options.question(&calendar, now).map_err(|fault| fault.0)?;
        TrafficReport::new(&question, |question| question.answer(&mut reader, &calendar, now)).map_err(|fault| fault.0)
    }

    /// As `home WWW 100/20`: in, then out.
    fn rows(&mut self, options: &str) -> Vec<String> {
        let report = self.report(options).unwrap();
        let rows = report.rows.iter().map(|row| {
            let time = row.period_start.map(|time| time.strftime("%d.%H:%M").to_string());
            let words: Vec<String> = time.into_iter().chain(row.names.values().cloned()).collect();
            format!("{} {}/{}", words.join(" "), row.in_octets, row.out_octets).trim().into()
        });
        rows.collect()
    }
}

fn tcp(from: u64, to: u64) -> Vec<Value> {
    vec![number(4, 1, 6), number(7, 2, from), number(11, 2, to)]
}

fn udp(from: u64, to: u64) -> Vec<Value> {
    vec![number(4, 1, 17), number(7, 2, from), number(11, 2, to)]
}

/// It began and ended so many seconds ago.
fn times(began: u64, ended: u64) -> Vec<Value> {
    [(152, began), (153, ended)].map(|(field, ago)| number(field, 8, (u64::from(EXPORTED) - ago) * 1000)).into()
}

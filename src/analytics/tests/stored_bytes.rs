//! The bytes of the event log and of the stages' state, and the keys of records, as they are stored.
//!
//! A later format may add to the end of a line of `stored_bytes.txt`. After any other change, what users have stored no
//! longer opens, or is written twice.

#![allow(clippy::unwrap_used, reason = "the lint's exemption for tests does not reach their helpers")]

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use flow::rdr;
use flowtally_analytics::report::*;
use flowtally_analytics::traffic::{Cells, Interface, Key, Labels, Net, Peer, Router, Volume};
use jiff::tz::TimeZone;
use radius::Attributes;
use types::{Groups, Name, Prefix, RatingGroup, SessionIds, Stamp, StopReason, Traffic, Usage};

/// 2026-03-10T12:00:00Z.
const NOON: u32 = 1_773_144_000;
const USAGE: Usage =
    Usage { upload: Traffic { octets: 300, packets: 2 }, download: Traffic { octets: 1 << 32, packets: 4 } };

type TableAndKey = (&'static str, Vec<u8>);

#[derive(Default)]
struct Memory(RefCell<BTreeMap<TableAndKey, Vec<u8>>>);

impl KvStore for Memory {
    fn read(&self, table: KvTable, key: &[u8]) -> Result<Option<Vec<u8>>, ReportError> {
        Ok(self.0.borrow().get(&(table.name(), key.into())).cloned())
    }

    fn write(&self, table: KvTable, key: &[u8], data: &[u8]) -> Result<(), ReportError> {
        self.0.borrow_mut().insert((table.name(), key.into()), data.into());
        Ok(())
    }

    fn remove(&self, table: KvTable, key: &[u8]) -> Result<(), ReportError> {
        self.0.borrow_mut().remove(&(table.name(), key.into()));
        Ok(())
    }

    fn after(&self, table: KvTable, after: &[u8], _: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>, ReportError> {
        let all = self.0.borrow();
        let later = all.iter().filter(|((name, key), _)| *name == table.name() && key.as_slice() > after);
        Ok(later.map(|((_, key), data)| (key.clone(), data.clone())).collect())
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn settings() -> Settings {
    let formula = |text| Formula::parse(text, &Aggregation::fields(Input::Usage)).unwrap();
    let label = |text| Label { formula: formula(text), classes: BTreeMap::new() };
    let keys = vec![label("user"), label("rating_group")];
    let watched = vec![(label("package"), OnChange::Warn)];
    let sums = vec![Sum { formula: formula("download_octets"), max: None }];
    let schema = Aggregation::schema("users", &keys, &watched, &sums);
    let bucket =
        Aggregation { schema, input: Input::Usage, extras: vec![], only: vec![], keys, watched, sums, max_age: 86_400 };
    let hour = Period::PartOfDay(Duration::from_secs(3600));
    Settings {
        gateway: "gw".into(),
        calendar: Calendar(TimeZone::UTC),
        billing_periods: BillingPeriods { calendar: Calendar(TimeZone::UTC), length: Period::Month, start_day: 1 },
        periods: vec![(Role::Usage, hour), (Role::Short, hour), (Role::Long, hour), (Role::Peak, hour)],
        top_count: 3,
        top_by_package: true,
        aggregations: vec![bucket],
        raw: RawKinds::new(&rdr::Dictionary::default()),
        traffic: TrafficSettings {
            is_on: true,
            max_keys: 100,
            anomalies: Some(Threshold { factor: 5, min_rate: 1 }),
            retention: [1, 2, 3, 0].map(Duration::from_secs),
        },
    }
}

fn slice(start: u32, inbound: u64) -> Event {
    let mut labels = Labels::default();
    let mut cells = Cells::default();
    for (peer, net) in
        [(Peer::As(64_496), Net::Off), (Peer::Local, Net::On), (Peer::DefaultRoute, Net::Off), (Peer::Other, Net::Off)]
    {
        let [customer, application, source] = ["campus", "QUIC", "edge"].map(|name| labels.label(name));
        cells.add(Key { customer, peer, application, net, source }, Volume { inbound, outbound: 5 }, 100);
    }
    Event::Traffic(vec![(Stamp(start), cells.pack(&labels))])
}

fn events_of_each_kind() -> Vec<Event> {
    let name = |text: &str| Name::new(text).unwrap();
    let prefix = Prefix::parse_in_any_space("100.64.0.1").unwrap();
    let mut ids = SessionIds::new(7);
    let mut reading = |user| Reading {
        session: ids.issue(),
        user: name(user),
        package: Some(name("home")),
        source: Some("edge".into()),
        started: Stamp(NOON - 9),
        usage: USAGE,
        groups: Groups::of(RatingGroup(200), USAGE.share(1, 2)),
        passed_on: Attributes::parse(&[25, 3, 9]).unwrap(),
        dating: None,
    };
    let finished = Finished {
        addresses: [prefix].into_iter().collect(),
        nas_ip: [192, 0, 2, 1].into(),
        nas_id: name("nas"),
        nas_session: Some(name("n1")),
        stopped: Stamp(NOON),
        session_time: 9,
        reason: StopReason::SourceOnOff,
        cause: 11,
        has_stop: true,
    };
    let flow = FlowEvent {
        source: "edge".into(),
        address: prefix,
        user: Some(name("ann")),
        group: RatingGroup(1),
        usage: USAGE,
        fields: vec![FlowField { enterprise: 9, number: 58, value: vec![0, 7] }],
    };
    let values = vec![
        rdr::Value::Integer(-3),
        rdr::Value::Float(1.5),
        rdr::Value::Boolean(true),
        rdr::Value::Text(b"a".into()),
        rdr::Value::Bytes(vec![255]),
    ];
    vec![
        Event::Cut(Stamp(NOON)),
        Event::Reading(reading("ann")),
        Event::Finished(reading("bob"), finished),
        Event::Held(Held { prefix, user: name("bob"), source: None, from: Stamp(NOON - 9), until: Stamp(NOON) }),
        Event::Flow(flow),
        Event::Raw(RawRecord { source: "sce".into(), tag: 77, values }),
        slice(NOON, 1000),
        Event::ShutDown,
    ]
}

#[test]
fn stored_bytes_and_record_keys_stay_as_they_are() {
    let mut text = String::new();
    let mut events = events_of_each_kind();
    let mut row = EventRow::header(Stamp(NOON));
    writeln!(text, "row {}", hex(&row)).unwrap();
    for event in &events {
        let start = row.len();
        event.append_to(&mut row);
        writeln!(text, "event {}", hex(&row[start..])).unwrap();
    }
    assert_eq!(EventRow::decode(0, &row).unwrap().events, events);
    let shut_down = events.pop().unwrap();

    let settings = settings();
    let kinds = "sessions usage totals top holdings anomalies bucket_users traffic_5m traffic_month rdr_unknown";
    let kinds = kinds.split(' ').map(String::from).collect();
    let routes = [Route { kinds, tags: vec![], output: "all".into(), priority: 0 }];
    let memory = Memory::default();
    let mut context = StageContext { settings: &settings, kv: &memory, batches: Batches::new(&routes) };
    let mut stages = Stages::default();
    stages.handle_row(EventRow { next: 1, arrived: Stamp(NOON), events }, &mut context).unwrap();
    let subscriber = memory.read(KvTable::Subscribers, b"ann").unwrap().unwrap();
    writeln!(text, "Subscribers ann {}", hex(&subscriber)).unwrap();
    // The last of these slices is an anomaly.
    for number in 1..=14 {
        let start = NOON + 300 * number;
        let events = vec![slice(start, if number == 14 { 9_000_000 } else { 1000 })];
        stages
            .handle_row(EventRow { next: 1 + u64::from(number), arrived: Stamp(start), events }, &mut context)
            .unwrap();
    }
    let later = Stamp(NOON + 5000);
    stages.handle_row(EventRow { next: 20, arrived: later, events: vec![Event::Cut(later)] }, &mut context).unwrap();
    stages.close_some(&mut context).unwrap();

    let (stored, end) = stages.to_stored(0);
    writeln!(text, "stages {}", hex(&format::encode(&stored))).unwrap();
    writeln!(text, "their end {}", hex(&format::encode(&end))).unwrap();
    assert_eq!(Stages::from_stored(stored, Some(end)).unwrap(), stages);
    let mut shown = BTreeMap::new();
    for ((table, key), data) in memory.0.borrow().iter() {
        // Of a period's many parts, the first will do.
        shown.entry((*table, key.len(), key[0])).or_insert_with(|| format!("{} {}", hex(key), hex(data)));
    }
    for ((table, ..), item) in shown {
        writeln!(text, "{}", format!("{table} {item}").trim_end()).unwrap();
    }

    stages.handle_row(EventRow { next: 21, arrived: later, events: vec![shut_down] }, &mut context).unwrap();
    stages.handle_timeout(later, &mut context).unwrap();
    while stages.is_closing() {
        stages.close_some(&mut context).unwrap();
    }
    let mut batches = context.batches.finish();
    batches.sort_by(|a, b| a.data.cmp(&b.data));
    for packed in batches {
        let Batch { schema, records } = Batch::unpack(&packed.data).unwrap();
        let keys = records.iter().take(16).map(|record| record.last().unwrap().to_string());
        writeln!(text, "keys of {} {}", schema.name, keys.collect::<Vec<_>>().join(" ")).unwrap();
        if schema.name == "sessions" || schema.name == "holdings" {
            writeln!(text, "batch {}", hex(&packed.data)).unwrap();
        }
    }
    let expected = include_str!("stored_bytes.txt");
    for (found, expected) in text.lines().zip(expected.lines()) {
        assert_eq!(found, expected);
    }
    assert_eq!(text.lines().count(), expected.lines().count());
}

#[test]
fn a_router_keeps_its_bytes() {
    let interface = Interface { name: "lo".into(), addresses: vec![[127, 0, 0, 1].into()] };
    let router = Router { name: "r".into(), interfaces: [(200, interface)].into() };
    let bytes = [1, b'r', 1, 200, 1, 2, b'l', b'o', 1, 0, 127, 0, 0, 1];
    assert_eq!(format::encode(&format::Router::from(&router)), bytes);
    assert_eq!(Router::from(format::decode::<format::Router>(&bytes).unwrap()), router);
}

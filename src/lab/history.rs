//! A made-up past for the demo's dashboard. It goes through the real stages, as a gateway's log would.

use std::f64::consts::TAU;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use analytics::report::{Boundary, Calendar, Event, EventRow, Finished, Held, Reading, ReportError};
use analytics::traffic::{Cells, Key, Labels, Net, Peer, SLICE, Volume};
use storage::export::{self, Pipeline};
use storage::store::{Events, StoreError};
use types::{Groups, Name, Prefix, RatingGroup, SessionIds, Stamp, StopReason, Time, Traffic, Usage};

/// Of traffic slices, and of sessions.
const WEEK: u32 = 7 * 86_400;
const WEEKS: u32 = 5 * WEEK;
/// Closing a cycle takes the longer the more of them are waiting, so the log is not read all at once.
const READING_INTERVAL: u32 = 12 * 3600;
const SUBSCRIBERS: u32 = 16;
const ADDRESSES: u8 = 40;
/// Each with its mean rate in bits a second, the hour of its peak, and how much of it goes out.
const CUSTOMERS: [(&str, f64, f64, f64); 3] =
    [("residential", 9e8, 21.0, 0.15), ("business", 4e8, 12.0, 0.5), ("campus", 2e8, 15.0, 0.3)];
/// Over ten times what the campus sends at its peak, so that each of the flood's four slices is an anomaly at any hour.
const FLOOD_RATE: f64 = 1.3e9;
/// Each with its share, and its peer. RFC 5398 sets these AS numbers aside for examples.
const APPLICATIONS: [(&str, f64, Peer); 8] = [
    ("WWW", 0.26, Peer::As(64_496)),
    ("WWW", 0.14, Peer::DefaultRoute),
    ("QUIC", 0.27, Peer::As(64_497)),
    ("BitTorrent", 0.09, Peer::DefaultRoute),
    ("WireGuard", 0.07, Peer::As(64_498)),
    ("STUN", 0.06, Peer::As(64_499)),
    ("SMB", 0.07, Peer::Local),
    ("UDP-other", 0.04, Peer::DefaultRoute),
];

struct Log(Vec<EventRow>);

impl Events for Log {
    fn read(&mut self, from: u64, _: u64) -> Result<Vec<EventRow>, StoreError> {
        Ok(self.0.iter().skip(from as usize).take(64).cloned().collect())
    }
}

/// Leaves the records of the weeks before `now` in the queues, for the gateway to write when it starts. The `newcomer`
/// has none.
pub fn generate(settings: &Arc<export::Settings>, now: Stamp, newcomer: &str) -> Result<(), ReportError> {
    let calendar = &settings.stages.calendar;
    let mut rng = fastrand::Rng::with_seed(7);
    let mut ids = SessionIds::new(0x6e4a_91c7_d20b_35f8);
    let end = now.0 - now.0 % SLICE;
    let mut log = Log(Vec::new());
    let mut pipeline = Pipeline::open(settings.clone())?;
    for start in (end - WEEKS..=end).step_by(SLICE as usize).map(Stamp) {
        let arrived = Stamp(start.0 + SLICE).min(now);
        let mut events = Vec::new();
        if settings.stages.billing_periods.around(None, start).0 == start {
            let boundary = Boundary { at: Time::from_millis(start.0.into()), ends: start, begins: start };
            events.extend([Event::PeriodEnded(boundary), Event::PeriodClosed(boundary, Vec::new())]);
        } else if start.0 == end - WEEKS || start.0 % 3600 == 0 {
            events.push(Event::Cut(start));
        }
        if start.0 >= end - WEEK {
            let is_attack = (96..100).contains(&((end - start.0) / SLICE));
            events.push(traffic(start, arrived.0 - start.0, is_attack, calendar, &mut rng));
        }
        if start.0 % 1800 == 0 {
            events.extend(session(start, newcomer, &mut ids, &mut rng).into_iter().flatten());
        }
        if !events.is_empty() {
            log.0.push(EventRow { next: log.0.len() as u64 + 1, arrived, events });
        }
        if (end - start.0).is_multiple_of(READING_INTERVAL) {
            while pipeline.step(&mut log, arrived)? {}
        }
    }
    Ok(())
}

fn traffic(start: Stamp, seconds: u32, is_attack: bool, calendar: &Calendar, rng: &mut fastrand::Rng) -> Event {
    let mut cells = Cells::default();
    let mut labels = Labels::default();
    let local = calendar.0.to_datetime(start.into());
    let hour = f64::from(local.hour()) + f64::from(local.minute()) / 60.0;
    let is_weekend = local.weekday().to_monday_zero_offset() > 4;
    for (customer, mean, peak, outbound) in CUSTOMERS {
        let rest = if is_weekend && customer != "residential" { 0.45 } else { 1.0 };
        let rate = mean * rest * (1.0 + 0.65 * ((hour - peak) / 24.0 * TAU).cos());
        for (application, share, peer) in APPLICATIONS {
            let flood = if is_attack && (customer, application) == ("campus", "UDP-other") { FLOOD_RATE } else { 0.0 };
            let mut octets = |rate: f64| (rate * (0.92 + 0.16 * rng.f64()) * f64::from(seconds) / 8.0) as u64;
            let volume = Volume { inbound: octets(rate * share), outbound: octets(rate * share * outbound + flood) };
            let net = if peer == Peer::Local { Net::On } else { Net::Off };
            let [customer, application, source] = [customer, application, "generated"].map(|name| labels.label(name));
            cells.add(Key { customer, peer, application, net, source }, volume, usize::MAX);
        }
    }
    Event::Traffic(vec![(start, cells.pack(&labels))])
}

fn session(stopped: Stamp, newcomer: &str, ids: &mut SessionIds, rng: &mut fastrand::Rng) -> Option<[Event; 2]> {
    let number = rng.u32(1..=SUBSCRIBERS);
    let session_time = rng.u32(600..1800);
    let mut groups = Groups::default();
    for group in 0..3 {
        let octets = rng.u64(1 << 26..1 << 31) / u64::from(number);
        let [upload, download] = [octets / 9, octets].map(|octets| Traffic { octets, packets: octets / 1100 });
        groups.add(RatingGroup(group), Usage { upload, download });
    }
    let reading = Reading {
        dating: None,
        session: ids.issue(),
        user: Name::new(Some(format!("subscriber-{number}")).filter(|user| user != newcomer)?).ok()?,
        package: None,
        source: Some("generated".into()),
        started: Stamp(stopped.0 - session_time),
        usage: groups.total(),
        groups,
        passed_on: Default::default(),
    };
    let reason = if rng.bool() { StopReason::IdleTimeout } else { StopReason::UserRequest };
    let prefix = Prefix::from(IpAddr::from([100, 64, 1, rng.u8(1..=ADDRESSES)]));
    let held = Held {
        prefix,
        user: reading.user.clone(),
        source: reading.source.clone(),
        from: reading.started,
        until: stopped,
    };
    let finished = Finished {
        addresses: [prefix].into_iter().collect(),
        nas_ip: Ipv4Addr::new(192, 0, 2, 1),
        nas_id: Name::new("flowtally").ok()?,
        nas_session: None,
        stopped,
        session_time,
        reason,
        cause: reason.cause(),
        has_stop: true,
    };
    Some([Event::Finished(reading, finished), Event::Held(held)])
}

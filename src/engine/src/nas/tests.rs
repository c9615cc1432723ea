use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use types::Usage;

use super::*;
use crate::answers::Received;
use crate::settings::{SourceSettings, UsageFrom};
use crate::testing::{BRAS, World, addresses, at, attributes, now, request, settings, usage};

const START: &str = "Acct-Status-Type=1";
const INTERIM: &str = "Acct-Status-Type=3";
const STOP: &str = "Acct-Status-Type=2";
const ANN: &str = "User-Name=ann, Acct-Session-Id=s1, Framed-IP-Address=100.64.0.1";

/// A tracker for a source whose counters are billed.
struct Rig {
    tracker: NasTracker,
    source: SourceSettings,
}

impl Rig {
    fn new() -> Self {
        let source = SourceSettings { usage: UsageFrom::Radius, ..settings().sources.remove(1) };
        Self { tracker: NasTracker::default(), source }
    }

    fn nas(&mut self, text: &str) -> (NasId, NasName) {
        let name = NasName::of(&attributes(text), self.source.address.addr());
        (self.tracker.nas(BRAS, &name).unwrap(), name)
    }

    fn send(&mut self, second: u64, parts: &[&str]) -> News {
        let text = parts.join(", ");
        let (nas, name) = self.nas(&text);
        let attributes = attributes(&text);
        let Ok(NasMessage::Session(record)) = NasMessage::parse(&attributes, &self.source, at(second)) else {
            panic!()
        };
        self.tracker.take(&record, nas, &name, at(second))
    }

    fn bill(&mut self, second: u64, parts: &[&str]) -> Usage {
        match self.send(second, parts) {
            News::Session(news) => news.growth.usage,
            News::Late(late) => late.usage,
            News::Nothing => Usage::default(),
        }
    }
}

fn counters(seconds: u64, download: u64) -> String {
    format!("Acct-Session-Time={seconds}, Acct-Output-Octets={download}")
}

#[test]
fn an_interim_says_which_addresses_have_come_and_since_when_at_the_earliest() {
    let mut rig = Rig::new();
    rig.send(10, &[START, ANN, "Framed-IPv6-Prefix=2001:db8:1::/64"]);
    let News::Session(news) = rig.send(70, &[INTERIM, ANN, "Framed-IPv6-Prefix=2001:db8:2::/64"]) else { panic!() };
    let expected = (addresses("100.64.0.1 2001:db8:2::/64"), addresses("2001:db8:2::/64"), at(10));
    assert_eq!((news.addresses, news.added, news.previous), expected);
}

#[test]
fn counters_that_fall_with_the_sessions_time_under_a_later_clock_are_a_new_sessions() {
    let mut rig = Rig::new();
    rig.send(0, &[START, ANN]);
    rig.send(1, &[INTERIM, ANN, &counters(900, 900), "Event-Timestamp=1900"]);
    assert_eq!(rig.bill(2, &[INTERIM, ANN, &counters(3, 40), "Event-Timestamp=1960"]), usage(0, 40));
}

#[test]
fn a_stop_that_is_replayed_after_its_session_is_forgotten_is_a_gap_and_no_bill() {
    let week = Duration::from_secs(7 * 86_400);
    let late = week.as_secs() + 200;
    let mut rig = Rig::new();
    let stop = [STOP, ANN, &counters(100, 900), "Event-Timestamp=5100"];
    assert_eq!(rig.bill(100, &stop), usage(0, 900));
    rig.tracker.expire(at(late), 2 * week, week, 1);
    assert_eq!(rig.bill(late, &stop), usage(0, 0));
    assert!(matches!(rig.tracker.take_notices()[..], [Notice::Gap { .. }]));
    let next = [STOP, &ANN.replace("s1", "s2"), &counters(100, 7), "Event-Timestamp=609000"];
    assert_eq!(rig.bill(late, &next), usage(0, 7));
}

#[test]
fn sessions_without_a_binding_are_bounded() {
    let mut rig = Rig::new();
    for number in 0..10_050 {
        rig.send(number, &[START, &format!("Acct-Session-Id={number}")]);
    }
    rig.tracker.expire(at(10_050), Duration::ZERO, Duration::ZERO, 1);
    assert_eq!(rig.tracker.nases(BRAS).map(|(_, sessions)| sessions).sum::<usize>(), 10_000);
}

#[test]
fn a_nas_is_known_by_any_part_of_its_name() {
    let mut rig = Rig::new();
    let names = [
        "NAS-Identifier=a",
        "NAS-Identifier=a, NAS-IP-Address=192.0.2.1",
        "NAS-IP-Address=192.0.2.1",
        "NAS-Identifier=a, NAS-IP-Address=192.0.2.2",
        "NAS-IP-Address=0.0.0.0",
        "",
    ];
    assert_eq!(names.map(|name| rig.nas(name).0.number), [0, 0, 0, 1, 2, 2]);
}

#[test]
fn a_resent_on_is_stale_and_a_fresh_one_never_is() {
    let mut rig = Rig::new();
    let (nas, _) = rig.nas("");
    rig.tracker.restart(BRAS, None, NasRestart { on: true, at: at(100) }, at(100));
    let is_stale = |sent, now| rig.tracker.is_stale_restart(nas, NasRestart { on: true, at: at(sent) }, at(now));
    assert_eq!([is_stale(101, 110), is_stale(101, 101), is_stale(105, 110)], [true, false, false]);
}

proptest! {
    #![proptest_config(flow::testing::seeded(2048))]

    /// Two sessions have one id in turn. Any of their records come, in any order and however often.
    #[test]
    fn no_order_of_records_bills_a_counter_twice(
        sends in vec((0..2u64, 0..5u64), 1..25), (has_stamps, has_delays) in select(&[(true, true), (true, false), (false, true)]),
    ) {
        let mut rig = Rig::new();
        let mut highest = [0; 2];
        let mut billed = Usage::default();
        for (second, &(session, number)) in (2000..).step_by(7).zip(&sends) {
            let made = 100 + session * 500 + number * 60;
            let octets = number * (1000 + session * 10);
            let status = [START, INTERIM, INTERIM, INTERIM, STOP][number as usize];
            let stamp = if has_stamps { format!("Event-Timestamp={}", 5000 + made) } else { String::new() };
            let delay = if has_delays { format!("Acct-Delay-Time={}", second - made) } else { String::new() };
            billed += rig.bill(second, &[status, ANN, &counters(number * 60, octets), &stamp, &delay]);
            highest[session as usize] = octets.max(highest[session as usize]);
        }
        prop_assert!(billed.download.octets <= highest.iter().sum());
        // Without its Start the second session may pass for the first, and without timestamps for a replay of it.
        let is_announced = sends.iter().find(|(session, _)| *session == 1).is_none_or(|(_, number)| *number == 0);
        let is_knowable = has_delays && is_announced && (has_stamps || sends.contains(&(1, 4)));
        prop_assert!(billed.download.octets == highest.iter().sum::<u64>() || !is_knowable);
    }
}

#[test]
fn the_server_takes_a_request_once_and_only_from_a_source_with_its_secret() {
    let World { sources, .. } = World::default();
    let mut server = NasServer::default();
    let datagram = request(radius::Code::AccountingRequest, &[START, ANN].join(", "));
    let forged = [&datagram[..datagram.len() - 1], &[9]].concat();
    let mut receive =
        |from: &str, datagram: &[u8]| match server.receive(from.parse().unwrap(), datagram, &sources, at(0)) {
            Received::Dropped => "dropped",
            Received::Answered(_) => "answered again",
            Received::New(request) => {
                server.answer(&request, Outcome::Used, &sources, now(0));
                "new"
            }
        };
    let sends =
        [("10.0.0.9:1", &datagram), ("10.0.0.2:1", &forged), ("10.0.0.2:1", &datagram), ("10.0.0.2:1", &datagram)];
    assert_eq!(sends.map(|(from, datagram)| receive(from, datagram)), ["dropped", "dropped", "new", "answered again"]);
    let RadiusCounts { requests, duplicates, wrong_secret, .. } = server.counts(BRAS);
    assert_eq!([server.unknown_senders(), wrong_secret, requests, duplicates], [1; 4]);
}

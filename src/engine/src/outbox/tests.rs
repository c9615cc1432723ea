use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use radius::client::Transmit;
use radius::{Code, Packet, rfc2865, rfc2866};
use types::{Groups, SessionIds, Stamp, StopReason};

use super::*;
use crate::testing::{PRIMARY, SECONDARY, addresses, at, identity, name, now, outbox, reply, server, settings, usage};

const STOP: Kind = Kind::Stop { reason: StopReason::UserRequest, cause: 1, held: false };

/// An outbox with a disk, and billing that answers what `answers` lets through.
struct Rig {
    outbox: Outbox,
    disk: BTreeMap<Seq, Vec<u8>>,
    now: Time,
}

/// Session number `session` is of the user with that letter, on an address of its own.
fn record(kind: Kind, session: u8, octets: u64) -> Record {
    let report = Report {
        nas_session_id: None,
        kind,
        id: SessionIds::new(session.into()).issue(),
        user: name(&char::from(b'a' + session).to_string()),
        addresses: addresses(&format!("100.64.0.{session}")),
        passed_on: Default::default(),
        authorized: false,
        package: None,
        session_time: 0,
        usage: usage(0, octets),
        groups: Groups::default(),
        confirmed: 0,
        is_last: kind == STOP,
    };
    Record { at: at(0), stamp: Stamp(0), identity: identity(), body: Body::Session(Box::new(report)) }
}

fn barrier(nas: [u8; 4], bars_all: bool) -> Record {
    let identity = Arc::new(NasIdentity { ip: Ipv4Addr::from(nas), ..(*identity()).clone() });
    Record { at: at(0), stamp: Stamp(0), identity, body: Body::Barrier(Barrier { on: true, bars_all }) }
}

/// Such as `Stop a`.
fn line(request: &Transmit) -> String {
    let attributes = Packet::parse(&request.packet).unwrap().attributes;
    let status =
        ["", "Start", "Stop", "Interim", "", "", "", "On"][attributes.get(rfc2866::ACCT_STATUS_TYPE).unwrap() as usize];
    attributes.name(rfc2865::USER_NAME).map_or(status.into(), |user| format!("{status} {user}"))
}

impl Rig {
    fn new(change: impl FnOnce(&mut OutboxSettings)) -> Self {
        let mut settings = settings().outbox;
        change(&mut settings);
        Self { outbox: outbox(settings), disk: BTreeMap::new(), now: at(0) }
    }

    fn with(records: impl IntoIterator<Item = Record>) -> Self {
        let mut rig = Self::new(|_| {});
        for record in records {
            rig.outbox.push(record);
        }
        rig
    }

    fn commit(&mut self) {
        let Writes { records, read } = self.outbox.poll_writes();
        for (seq, bytes) in records {
            match bytes {
                Some(bytes) => self.disk.insert(seq, bytes),
                None => self.disk.remove(&seq),
            };
        }
        let page = read.map(|request| {
            let mut rest =
                self.disk.range(request.from..).map(|(seq, bytes)| (*seq, StoredRecord::decode(bytes).unwrap()));
            Page { records: rest.by_ref().take(request.records).collect(), more: rest.next().is_some() }
        });
        self.outbox.handle_committed(page);
    }

    fn send(&mut self) -> Vec<Transmit> {
        std::iter::from_fn(|| self.outbox.poll_transmit(self.now)).collect()
    }

    fn answer(&mut self, request: &Transmit) {
        let datagram = reply(&request.packet, Code::AccountingResponse, "");
        self.outbox.handle_reply(request.to, request.socket, &datagram, self.now);
    }

    /// Returns what billing has taken, round trip by round trip.
    fn run(&mut self, seconds: u64, mut answers: impl FnMut(&Transmit) -> bool) -> Vec<String> {
        let mut taken = Vec::new();
        for _ in 0..seconds * 10 {
            self.outbox.handle_timeout(self.now);
            self.commit();
            let answered: Vec<Transmit> = self.send().into_iter().filter(&mut answers).collect();
            for request in &answered {
                self.answer(request);
            }
            taken.extend((!answered.is_empty()).then(|| answered.iter().map(line).collect::<Vec<_>>().join(", ")));
            self.now = self.now + Duration::from_millis(100);
        }
        taken
    }

    fn events(&mut self) -> Vec<Event> {
        std::iter::from_fn(|| self.outbox.poll_event()).collect()
    }
}

#[test]
fn nothing_is_sent_before_it_is_on_disk() {
    let mut rig = Rig::with([record(Kind::Start, 0, 0)]);
    assert_eq!(rig.send(), []);
    rig.commit();
    assert_eq!(rig.send().len(), 1);

    rig.outbox.push(record(Kind::Start, 1, 0));
    rig.outbox.poll_writes();
    assert_eq!(rig.send(), []);
}

#[test]
fn a_session_has_one_record_in_flight_and_others_do_not_wait_for_it() {
    let mut rig = Rig::with([record(Kind::Start, 0, 0), record(STOP, 0, 5), record(Kind::Start, 1, 0)]);
    assert_eq!(rig.run(1, |_| true), ["Start a, Start b", "Stop a"]);
    assert!(rig.outbox.is_empty() && rig.disk.is_empty());
}

#[test]
fn the_next_session_on_an_address_starts_only_after_the_last_ones_stop() {
    let mut next = record(Kind::Start, 1, 0);
    next.report_mut().unwrap().addresses = addresses("100.64.0.0");
    let held = record(Kind::Stop { reason: StopReason::UserRequest, cause: 1, held: true }, 0, 0);
    let mut rig = Rig::with([held, next]);
    assert_eq!(rig.run(5, |_| true), [""; 0]);
    rig.outbox.replace(Seq(1), record(STOP, 0, 9));
    assert_eq!(rig.run(1, |_| true), ["Stop a", "Start b"]);
}

#[test]
fn nothing_passes_the_gateways_barrier_and_a_sources_bars_only_its_own() {
    let around = |barrier| Rig::with([record(STOP, 0, 1), barrier, record(Kind::Start, 1, 0)]).run(1, |_| true);
    assert_eq!(around(barrier([192, 0, 2, 99], true)), ["Stop a", "On", "Start b"]);
    assert_eq!(around(barrier([192, 0, 2, 1], false)), ["Stop a", "On", "Start b"]);
    assert_eq!(around(barrier([192, 0, 2, 99], false)), ["Stop a, On, Start b"]);
}

#[test]
fn an_answer_to_a_replaced_interim_confirms_its_octets_and_finishes_nothing() {
    let mut rig = Rig::with([record(Kind::Interim, 0, 100)]);
    rig.commit();
    let interim = rig.send().remove(0);
    rig.outbox.replace(Seq(1), record(STOP, 0, 150));
    rig.answer(&interim);
    assert_eq!(rig.outbox.pending(), Octets(50));

    assert_eq!(rig.run(1, |_| true), ["Stop a"]);
    let growths = rig.events().into_iter().filter_map(|event| match event {
        Event::Confirmed { was_pending, .. } => Some(was_pending.0),
        _ => None,
    });
    assert_eq!((growths.collect::<Vec<_>>(), rig.outbox.pending()), (vec![100, 50], Octets(0)));
}

#[test]
fn a_record_that_billing_ignores_while_it_answers_others_is_parked_and_can_be_dropped() {
    let mut rig = Rig::with([record(STOP, 0, 70), record(Kind::Start, 1, 0)]);
    assert_eq!(rig.outbox.drop_parked(Seq(1), now(0)).unwrap_err(), Refused::NotParked(Seq(1)));
    assert_eq!(rig.run(60, |request| line(request) != "Stop a"), ["Start b"]);
    assert!(rig.outbox.is_drained() && StoredRecord::decode(&rig.disk[&Seq(1)]).unwrap().parked);

    rig.outbox.drop_parked(Seq(1), now(60)).unwrap();
    assert_eq!(rig.events().pop(), Some(Event::Lost { reason: Unbilled::Dropped, octets: Octets(70) }));
    assert_eq!(rig.outbox.pending(), Octets(0));
}

#[test]
fn while_billing_answers_nothing_no_record_is_parked() {
    let mut rig = Rig::with([record(STOP, 0, 70), record(Kind::Start, 1, 0)]);
    rig.run(300, |_| false);
    assert_eq!((rig.outbox.counts(now(300)).parked, rig.outbox.servers(now(300))[0].state), (0, ServerState::Dead));
    rig.run(20, |_| true);
    assert!(rig.outbox.is_empty());
}

#[test]
fn records_go_to_the_second_server_when_the_first_is_dead_and_return_to_it() {
    let mut rig = Rig::new(|settings| settings.servers.push(server(SECONDARY)));
    let [primary, secondary] = [PRIMARY, SECONDARY].map(|address| address.parse().ok());
    rig.outbox.push(record(Kind::Start, 0, 0));
    assert_eq!(rig.run(40, |request| Some(request.to) == secondary), ["Start a"]);
    assert_eq!((rig.outbox.server_in_use(), rig.events().contains(&Event::Switched)), (secondary, true));

    rig.run(60, |_| true);
    rig.outbox.push(record(Kind::Start, 1, 0));
    assert_eq!((rig.run(1, |_| true), rig.outbox.server_in_use()), (vec!["Start b".into()], primary));
}

#[test]
fn a_session_keeps_the_dialect_that_it_started_with() {
    let mut rig = Rig::with([record(Kind::Start, 0, 0)]);
    let mut settings = settings().outbox;
    settings.servers[0].dialect.omit.push(radius::Dictionary::shipped().id("User-Name").unwrap());
    rig.outbox.reconfigure(settings);
    let edition = rig.outbox.editions().present();
    rig.outbox.push(Record {
        identity: Arc::new(NasIdentity { edition, ..(*identity()).clone() }),
        ..record(Kind::Start, 1, 0)
    });
    assert_eq!(rig.run(1, |_| true), ["Start a, Start"]);
}

proptest! {
    #![proptest_config(flow::testing::seeded(48))]

    #[test]
    fn a_backlog_longer_than_memory_reaches_a_lossy_server_whole_and_in_order(
        sessions in 1..26u8, memory in 1..20usize, losses in vec(prop::bool::weighted(0.2), 60),
    ) {
        let mut rig = Rig::new(|settings| settings.records_in_memory = memory);
        for kind in [Kind::Start, STOP] {
            for session in 0..sessions {
                rig.outbox.push(record(kind, session, if kind == STOP { 10 } else { 0 }));
            }
        }
        prop_assert_eq!(rig.outbox.pending(), Octets(10 * u128::from(sessions)));
        let mut losses = losses.into_iter();
        let taken = rig.run(200, |_| !losses.next().unwrap_or(false)).join(", ");
        for user in (b'a'..b'a' + sessions).map(char::from) {
            let own: Vec<&str> = taken.split(", ").filter(|line| line.ends_with(&format!(" {user}"))).collect();
            prop_assert_eq!(own, [format!("Start {user}"), format!("Stop {user}")]);
        }
        prop_assert_eq!((rig.outbox.pending(), rig.disk.len()), (Octets(0), 0));
    }
}

#[test]
fn a_slow_server_gets_each_record_once_and_its_queue_stays_short() {
    for millis_each in [20, 200, 1500] {
        let mut rig = Rig::new(|settings| settings.servers[0].window = 256);
        for session in 0..=u8::MAX {
            rig.outbox.push(record(Kind::Start, session % 128, 0));
        }
        let mut queue = VecDeque::new();
        let mut done_at = None;
        let mut served = 0;
        let mut longest_queue = 0;
        while !rig.outbox.is_empty() {
            rig.outbox.handle_timeout(rig.now);
            rig.commit();
            queue.extend(rig.send());
            longest_queue = longest_queue.max(queue.len() as u64);
            if done_at.take_if(|at| *at <= rig.now).is_some() {
                rig.answer(&queue.pop_front().unwrap());
                served += 1;
            }
            if !queue.is_empty() {
                done_at.get_or_insert(rig.now + Duration::from_millis(millis_each));
            }
            rig.now = rig.now + Duration::from_millis(10);
        }
        assert_eq!(served, 256, "at {millis_each} ms each");
        // The first window may double before it is known to be too wide, and one record may bypass it.
        assert!(longest_queue <= 9 || longest_queue * millis_each <= 4000, "{longest_queue} at {millis_each} ms each");
    }
}

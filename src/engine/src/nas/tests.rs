use types::{SessionIds, StopReason, Usage};

use super::*;
use crate::answers::Received;
use crate::session::{Slot, Stop};
use crate::settings::PassOn;
use crate::testing::{BRAS, World, addresses, at, attributes, name, request, usage};

const START: &str = "Acct-Status-Type=1";
const INTERIM: &str = "Acct-Status-Type=3";
const STOP: &str = "Acct-Status-Type=2";
const ANN: &str = "User-Name=ann, Acct-Session-Id=s1, Framed-IP-Address=100.64.0.1";

/// A tracker whose new sessions are bound at once, and whose released ones end.
#[derive(Default)]
struct Rig {
    tracker: NasTracker,
    pass_on: PassOn,
    is_superseded: bool,
    slots: u32,
    /// The bindings that new sessions have replaced.
    replaced: Vec<(Slot, StopReason)>,
    ids: Vec<types::Name>,
}

#[derive(Debug, PartialEq)]
enum Said {
    Began(Usage),
    Grew(Usage),
    Rebooted(Usage),
    Changed(Change),
    Late(Usage),
}

impl Rig {
    fn send(&mut self, second: u64, parts: &[&str]) -> Said {
        let attributes = attributes(&parts.join(", "));
        let Ok(NasMessage::Session(record)) = NasMessage::parse(&attributes, BRAS, "bras", at(second)) else {
            panic!()
        };
        let is_superseded = self.is_superseded;
        let context =
            Context { source_name: "bras", counts_usage: true, is_superseded, pass_on: &self.pass_on, now: at(second) };
        let update = match self.tracker.take(&record, &context) {
            Verdict::Late(late) => return Said::Late(late.usage),
            Verdict::Known(update) => update,
            Verdict::New(new) => {
                while let Some((slot, reason)) = self.tracker.replaced_by(&record, &new) {
                    self.replaced.push((slot, reason));
                    self.end(slot, reason, second);
                }
                self.ids.push(record.id.clone());
                self.slots += 1;
                return Said::Began(self.tracker.begin(&record, *new, Slot(self.slots - 1)).usage);
            }
        };
        match update.change {
            Change::None if update.has_rebooted => Said::Rebooted(update.usage),
            Change::None => Said::Grew(update.usage),
            Change::Released(stop) => {
                self.end(update.slot, stop.reason, second);
                Said::Changed(update.change)
            }
            Change::Addresses(..) => Said::Changed(update.change),
        }
    }

    fn end(&mut self, slot: Slot, reason: StopReason, second: u64) {
        let id = &self.ids[slot.0 as usize];
        self.tracker.binding_ended(BRAS, id, SessionIds::new(1).issue(), Stop::new(reason, at(second)), at(second));
    }
}

fn counters(seconds: u32, upload: u32, download: u32) -> String {
    format!("Acct-Session-Time={seconds}, Acct-Input-Octets={upload}, Acct-Output-Octets={download}")
}

#[test]
fn a_session_bills_the_growth_of_its_counters_once_in_whatever_order_its_records_come() {
    let mut rig = Rig::default();
    assert_eq!(rig.send(0, &[START, ANN]), Said::Began(usage(0, 0)));
    assert_eq!(rig.send(120, &[INTERIM, ANN, &counters(120, 20, 900)]), Said::Grew(usage(20, 900)));
    assert_eq!(rig.send(121, &[INTERIM, ANN, &counters(60, 10, 400)]), Said::Grew(usage(0, 0)));

    let released = Change::Released(Stop { reason: StopReason::IdleTimeout, cause: 4, at: at(125) });
    let stop = [STOP, ANN, &counters(125, 20, 950), "Acct-Terminate-Cause=4, Acct-Delay-Time=5"];
    assert_eq!(rig.send(130, &stop), Said::Changed(released));
    assert_eq!(rig.send(140, &stop), Said::Late(usage(0, 0)));
    assert_eq!(rig.tracker.find(&name("s1")).count(), 0);
}

#[test]
fn counters_that_fall_with_the_sessions_time_under_a_later_clock_show_a_reboot() {
    let mut rig = Rig::default();
    rig.send(0, &[START, ANN]);
    rig.send(60, &[INTERIM, ANN, &counters(60, 5, 900), "Event-Timestamp=1060"]);
    let after = [INTERIM, ANN, &counters(3, 8, 40), "Event-Timestamp=1120"];
    assert_eq!(rig.send(120, &after), Said::Rebooted(usage(8, 40)));
}

#[test]
fn a_session_that_we_ended_comes_back_with_its_baseline_and_one_that_its_nas_replaced_does_not() {
    for (reason, said) in
        [(StopReason::AdminReset, Said::Began(usage(0, 50))), (StopReason::UserRequest, Said::Late(usage(0, 50)))]
    {
        let mut rig = Rig::default();
        rig.send(0, &[START, ANN]);
        rig.send(60, &[INTERIM, ANN, &counters(60, 0, 900)]);
        rig.end(Slot(0), reason, 70);
        assert_eq!(rig.send(120, &[INTERIM, ANN, &counters(120, 0, 950)]), said);
    }
}

#[test]
fn a_session_that_began_before_the_tracker_could_know_only_sets_its_baseline() {
    let mut rig = Rig::default();
    rig.tracker.resume(&format::state::Manifest { nas_sessions_since: at(100).millis(), ..Default::default() });
    assert_eq!(rig.send(150, &[INTERIM, ANN, &counters(60, 0, 900)]), Said::Began(usage(0, 0)));
    assert_eq!(rig.send(150, &[INTERIM, &ANN.replace("s1", "s2"), &counters(40, 0, 900)]), Said::Began(usage(0, 900)));
}

#[test]
fn a_record_for_an_address_that_a_later_session_holds_begins_nothing() {
    let mut rig = Rig { is_superseded: true, ..Rig::default() };
    assert_eq!(rig.send(0, &[START, ANN]), Said::Late(usage(0, 0)));
}

#[test]
fn a_new_session_replaces_the_one_with_its_id_and_the_one_with_its_unique_key() {
    let mut rig = Rig::default();
    rig.pass_on.unique_key = radius::Dictionary::shipped().id("Calling-Station-Id");
    rig.send(0, &[START, ANN]);
    rig.send(1, &[START, "Acct-Session-Id=s2, Framed-IP-Address=100.64.0.2, Calling-Station-Id=mac"]);
    rig.send(2, &[START, "Acct-Session-Id=s1, Framed-IP-Address=100.64.0.3, Calling-Station-Id=mac"]);
    assert_eq!(rig.replaced, [(Slot(0), StopReason::TransferSessionId), (Slot(1), StopReason::DoubleSecondaryKey)]);
}

#[test]
fn an_ipv6_prefix_comes_is_replaced_and_goes_while_the_session_lasts() {
    let mut rig = Rig::default();
    rig.send(0, &[START, ANN]);
    for (prefix, held, reason) in [
        ("Framed-IPv6-Prefix=2001:db8:1::/64", "100.64.0.1 2001:db8:1::/64", None),
        ("Framed-IPv6-Prefix=2001:db8:2::/64", "100.64.0.1 2001:db8:2::/64", Some(StopReason::ChangedIpv6Prefix)),
        ("", "100.64.0.1", Some(StopReason::MissingIpv6Prefix)),
    ] {
        assert_eq!(rig.send(1, &[INTERIM, ANN, prefix]), Said::Changed(Change::Addresses(addresses(held), reason)));
    }
}

#[test]
fn a_resent_on_is_stale_and_a_fresh_one_never_is() {
    let mut tracker = NasTracker::default();
    tracker.note_restart(BRAS, NasRestart { on: true, at: at(100) });
    let is_stale = |sent, now| tracker.is_stale_restart(BRAS, NasRestart { on: true, at: at(sent) }, at(now));
    assert_eq!([is_stale(101, 110), is_stale(101, 101), is_stale(105, 110)], [true, false, false]);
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
                server.answer(&request, Outcome::Used, &sources, at(0));
                "new"
            }
        };
    let sends =
        [("10.0.0.9:1", &datagram), ("10.0.0.2:1", &forged), ("10.0.0.2:1", &datagram), ("10.0.0.2:1", &datagram)];
    assert_eq!(sends.map(|(from, datagram)| receive(from, datagram)), ["dropped", "dropped", "new", "answered again"]);
    let RadiusCounts { requests, duplicates, wrong_secret, .. } = server.counts(BRAS);
    assert_eq!([server.unknown_senders(), wrong_secret, requests, duplicates], [1; 4]);
}

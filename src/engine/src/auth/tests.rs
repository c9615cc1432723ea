use std::net::SocketAddr;
use std::time::Duration;

use radius::client::{Nonces, Transmit};
use radius::{Code, Packet, rfc2865};
use types::StopReason;

use super::*;
use crate::outbox::Seq;
use crate::session::{Grant, Slot};
use crate::settings::Settings;
use crate::testing::{PRIMARY, SECONDARY, World, addresses, at, attributes, name, reply, server, settings};

const QUESTION: Question = Question { reason: StopReason::Callback, is_urgent: true, has_open_row: false };

struct Rig {
    client: AuthClient,
    settings: Settings,
}

impl Rig {
    fn new() -> Self {
        let mut settings = settings();
        settings.outbox.servers = vec![server(PRIMARY), server(SECONDARY)];
        Self { client: AuthClient::new(&settings.outbox.servers, Nonces::new(1), at(0)), settings }
    }

    fn ask(&mut self, slot: u32, is_urgent: bool, after: Option<AfterStop>) {
        self.client.ask(Slot(slot), Question { is_urgent, ..QUESTION }, after);
    }

    /// Each request has its slot as NAS-Port.
    fn send(&mut self, second: u64) -> Option<Transmit> {
        self.client.poll_unanswered(Duration::MAX, at(second));
        let describe = |slot: Slot| attributes(&format!("NAS-Port={}", slot.0));
        self.client.poll_transmit(describe, &self.settings.auth, self.settings.outbox.timeout, at(second))
    }

    fn answer(&mut self, request: &Transmit, code: Code) -> Option<AuthAnswer> {
        let datagram = reply(&request.packet, code, "");
        self.client.handle_reply(request.to, request.socket, &datagram, &self.settings.outbox, at(0))
    }
}

fn slot_of(request: Transmit) -> u32 {
    Packet::parse(&request.packet).unwrap().attributes.get(rfc2865::NAS_PORT).unwrap()
}

#[test]
fn a_subscriber_who_is_known_to_be_there_goes_first() {
    let mut rig = Rig::new();
    for (slot, is_urgent) in [(1, false), (2, false), (3, true)] {
        rig.ask(slot, is_urgent, None);
    }
    assert_eq!(std::iter::from_fn(|| rig.send(0)).map(slot_of).collect::<Vec<_>>(), [3, 1, 2]);
}

#[test]
fn a_request_goes_twice_unchanged_and_then_to_the_next_server_which_is_preferred_once_it_answers() {
    let mut rig = Rig::new();
    rig.ask(1, true, None);
    let [first, second, third] = [0, 3, 6].map(|second| rig.send(second).unwrap());
    let secondary: SocketAddr = "192.0.2.102:1812".parse().unwrap();
    assert_eq!((&first, third.to), (&second, secondary));

    let expected = AuthAnswer { slot: Slot(1), question: QUESTION, accept: None };
    assert_eq!(rig.answer(&third, Code::AccessChallenge), Some(expected));
    rig.ask(2, true, None);
    assert_eq!(rig.send(7).unwrap().to, secondary);
}

#[test]
fn an_answer_to_an_earlier_request_for_the_same_slot_decides_nothing() {
    let mut rig = Rig::new();
    rig.ask(1, true, None);
    let earlier = rig.send(0).unwrap();
    rig.ask(1, true, None);
    assert_eq!((rig.answer(&earlier, Code::AccessAccept), rig.client.is_asking(Slot(1))), (None, true));
}

#[test]
fn a_request_waits_until_billing_has_had_the_stop_for_the_delay() {
    let mut rig = Rig::new();
    rig.ask(1, true, Some(AfterStop { is_unsettled: true, stop: Seq(7) }));
    assert_eq!(rig.send(50), None);
    rig.client.stop_settled(Seq(7), Duration::from_secs(5), at(50));
    rig.ask(2, true, Some(AfterStop { is_unsettled: false, stop: Seq(7) }));
    assert_eq!([54, 55, 55].map(|second| rig.send(second).map(slot_of)), [None, Some(1), Some(2)]);
}

#[test]
fn an_accept_stops_a_session_only_if_it_changes_its_identity_or_turns_accounting_off() {
    let mut world = World::default();
    let ann = world.bind("ann", "100.64.0.1", 0);
    let grant = Grant {
        asks_as: name("ann"),
        own_addresses: 1,
        passed_on: Default::default(),
        accepted: true,
        is_admitted: true,
    };
    world.sessions.edit(ann, |binding| binding.details_mut().grant = Some(grant));
    let settings = settings();
    let read = |text| {
        Accept::read(
            &attributes(text),
            &world.sessions[ann],
            Default::default(),
            &settings.auth,
            &settings.outbox.vocabulary,
        )
    };
    for (text, reason) in [
        ("Idle-Timeout=5, Framed-IP-Address=100.64.0.9", None),
        ("User-Name=bob", Some(StopReason::Callback)),
        ("Class=gold", Some(StopReason::Callback)),
        ("VasExperts-Enable-Service=9:off", Some(StopReason::LostService)),
    ] {
        assert_eq!(read(text).stop_reason(&world.sessions[ann], StopReason::SessionExpired), reason, "{text}");
    }
    assert_eq!(read("Framed-IP-Address=100.64.0.9").addresses, addresses("100.64.0.1 100.64.0.9"));
}

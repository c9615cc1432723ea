use std::time::Duration;

use super::*;
use crate::auth::Policy;
use crate::session::Slot;
use crate::testing::{World, attributes, now, request, settings};

fn order(code: Code, text: &str) -> Result<Order, Nak> {
    Order::read(&Packet::new(code, 1, attributes(text)), &Default::default())
}

#[test]
fn a_request_is_read_as_one_order_or_refused_whole() {
    let idle = Policy { idle_timeout: Some(Duration::from_secs(9)), ..Policy::default() };
    for (code, text, expected) in [
        (Code::DisconnectRequest, "User-Name=ann", Ok(Order::Disconnect)),
        (Code::DisconnectRequest, "User-Name=ann, Idle-Timeout=9", Err(Nak::UnsupportedAttribute)),
        (Code::CoaRequest, "User-Name=ann", Ok(Order::Reauthorize)),
        (Code::CoaRequest, "User-Name=ann, Idle-Timeout=9", Ok(Order::Apply(idle))),
        (Code::CoaRequest, "Idle-Timeout=9, Filter-Id=slow", Err(Nak::UnsupportedAttribute)),
        (Code::CoaRequest, "Service-Type=17", Ok(Order::AuthorizeOnly)),
        (Code::CoaRequest, "Service-Type=17, Idle-Timeout=9", Err(Nak::UnsupportedAttribute)),
        (Code::CoaRequest, "Service-Type=2", Err(Nak::UnsupportedService)),
        (Code::CoaRequest, "VasExperts-Enable-Service=9:perhaps", Err(Nak::InvalidRequest)),
    ] {
        assert_eq!(order(code, text), expected, "{text}");
    }
}

#[test]
fn a_binding_must_match_all_that_the_request_says() {
    let mut world = World::default();
    world.bind("ann", "100.64.0.1", 0);
    world.bind("ann", "100.64.1.0/24", 0);
    for (text, expected) in [
        ("User-Name=ann", Ok(vec![Slot(0), Slot(1)])),
        ("User-Name=ann, Framed-IP-Address=100.64.1.7, NAS-IP-Address=192.0.2.12", Ok(vec![Slot(1)])),
        ("User-Name=bob, Framed-IP-Address=100.64.0.1", Err(Nak::NoSuchSession)),
        ("User-Name=ann, NAS-IP-Address=192.0.2.11", Err(Nak::NasMismatch)),
        ("User-Name=ann, Calling-Station-Id=mac", Err(Nak::NoSuchSession)),
        ("NAS-IP-Address=192.0.2.12", Err(Nak::MissingAttribute)),
    ] {
        let (vocabulary, editions) = (&Default::default(), &Default::default());
        let known = Known { directory: world.directory(), vocabulary, editions, spaces: &[Default::default()] };
        assert_eq!(identify(&attributes(text), known), expected, "{text}");
    }
}

#[test]
fn a_replay_gets_the_first_answer_within_the_window_and_none_after_it() {
    let mut server = DynAuthServer::default();
    let stamp = now(0).stamp(now(0).time).0;
    let datagram = request(Code::DisconnectRequest, &format!("User-Name=ann, Event-Timestamp={stamp}"));
    let mut receive =
        |from: &str, second| match server.receive(from.parse().unwrap(), &datagram, &settings(), now(second)) {
            Received::Dropped => "dropped",
            Received::Answered(_) => "answered again",
            Received::New(request) => {
                server.answer(&request, Ok(Ack(None)), now(second).time);
                "new"
            }
        };
    let outcomes = [("192.0.2.9:1", 0), ("192.0.2.101:1", 0), ("192.0.2.101:2", 300), ("192.0.2.101:1", 301)];
    assert_eq!(outcomes.map(|(from, second)| receive(from, second)), ["dropped", "new", "answered again", "dropped"]);
    let CoaCounts { unknown_senders, acks, duplicates, stale, .. } = server.counts();
    assert_eq!([unknown_senders, acks, duplicates, stale], [1; 4]);
}

use std::time::Duration;

use types::Time;

use super::*;

fn secret() -> Secret {
    Secret::new("shared")
}

fn client(require_message_authenticator: bool) -> Client<u32> {
    let address = "192.0.2.1:1812".parse().unwrap();
    Client::new(Server { address, secret: secret(), sockets: 1, require_message_authenticator }, Nonces::new(7))
}

fn request(code: Code, tag: u32) -> Request<'static, u32> {
    Request { code, attributes: Attributes::default(), password: None, tag }
}

fn reply(to: &Transmit, code: Code, secret: &Secret) -> Bytes {
    let request = Packet::parse(&to.packet).unwrap();
    Packet::new(code, request.identifier, Attributes::default()).encode_reply(request.authenticator, secret)
}

#[test]
fn each_kind_of_request_is_signed_and_takes_only_its_own_kind_of_reply() {
    for (code, answer) in [
        (Code::AccessRequest, Code::AccessReject),
        (Code::AccountingRequest, Code::AccountingResponse),
        (Code::StatusServer, Code::AccessAccept),
        (Code::CoaRequest, Code::CoaAck),
        (Code::DisconnectRequest, Code::DisconnectAck),
    ] {
        let mut client = client(false);
        let (_, sent) = client.send(request(code, 5), None).unwrap();
        assert_eq!(Packet::parse(&sent.packet).unwrap().verify_request(&secret()), Ok(()));

        let wrong = client.handle_reply(0, &reply(&sent, Code::AccessRequest, &secret()));
        assert_eq!(wrong, Err(BadReply::WrongCode { request: code, reply: Code::AccessRequest }));
        assert_eq!(client.handle_reply(0, &reply(&sent, answer, &secret())).unwrap().tag, 5);
    }
}

#[test]
fn a_retransmission_is_the_same_packet_and_another_request_is_not() {
    let mut client = client(false);
    let first = client.send(request(Code::AccessRequest, 1), None).unwrap();
    client.time_out(first.0);
    assert_eq!(client.send(request(Code::AccessRequest, 1), Some(first.0)).unwrap(), first);

    let (identifier, other) = client.send(request(Code::AccessRequest, 2), Some(first.0)).unwrap();
    assert_eq!((identifier.number, client.in_flight()), (1, 2));
    assert_ne!(Authenticator::of(&other.packet), Authenticator::of(&first.1.packet));
}

#[test]
fn a_forged_reply_voids_nothing_a_late_one_counts_and_its_repeat_does_not() {
    let mut client = client(false);
    let (identifier, sent) = client.send(request(Code::AccountingRequest, 9), None).unwrap();
    let forged = reply(&sent, Code::AccountingResponse, &Secret::new("guess"));
    assert_eq!(client.handle_reply(0, &forged), Err(Unverified::Authenticator.into()));
    assert_eq!(client.in_flight(), 1);

    client.time_out(identifier);
    let true_reply = reply(&sent, Code::AccountingResponse, &secret());
    assert_eq!(client.handle_reply(1, &true_reply), Err(BadReply::Unsolicited));
    assert_eq!(client.handle_reply(0, &true_reply).unwrap().tag, 9);
    assert_eq!(client.handle_reply(0, &true_reply), Err(BadReply::Unsolicited));
}

#[test]
fn an_access_reply_without_a_message_authenticator_is_refused_where_one_is_required() {
    let mut client = client(true);
    let (_, sent) = client.send(request(Code::AccessRequest, 1), None).unwrap();
    let unsigned = reply(&sent, Code::AccessAccept, &secret());
    assert_eq!(client.handle_reply(0, &unsigned), Err(Unverified::NoMessageAuthenticator.into()));
}

#[test]
fn no_identifier_is_used_while_it_is_in_flight() {
    let mut client = client(false);
    let mut send = |tag| client.send(request(Code::AccountingRequest, tag), None).map(|(identifier, _)| identifier);
    let all: Vec<Identifier> = (0..300).filter_map(&mut send).collect();
    assert_eq!(all.len(), 256);

    client.time_out(all[40]);
    assert_eq!(client.send(request(Code::AccountingRequest, 300), None).unwrap().0, all[40]);
}

#[test]
fn the_pace_allows_a_short_burst_and_then_the_rate() {
    let mut pace = Pace::default();
    let now = Time::from_millis(5000);
    let mut burst = 0;
    while pace.ready_at() <= now {
        pace.spend(1000, now);
        burst += 1;
    }
    assert_eq!((burst, pace.ready_at()), (11, Time::from_millis(5001)));
}

#[test]
fn the_back_off_doubles_up_to_its_cap() {
    let waits = [1, 2, 3, 4, 99].map(|tries| back_off(Duration::from_secs(2), tries, Duration::from_secs(10)));
    assert_eq!(waits.map(|wait| wait.as_secs()), [2, 4, 8, 10, 10]);
}

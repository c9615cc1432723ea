//! What the devices send after the upgrade. Each message is billed rightly only if something stored has survived.

use std::net::UdpSocket;

use serde_json::{Value, json};

use super::fixture::{Fixture, WRITTEN};
use crate::peers::{Gateway, radclient, wait_until};

const ROUTER: &str = "127.0.0.1";
const COUNTING_NAS: &str = "127.0.0.2";
const DPI: &str = "127.0.0.3";
const REMOTE: [u8; 4] = [198, 51, 100, 9];

pub fn go_on(fixture: &Fixture) {
    let gateway = &fixture.gateway;
    assert_eq!(gateway.figure("books/seen"), 5_000_017_359);
    wait_until("the Access-Accept", || gateway.figure("sessions/authorizing") == 0);

    // No template is sent again. These meet an idle binding, a Reject, service 9 off, and a sampling rate of 100.
    send(fixture, ROUTER, set(256, &download(2, 11)));
    send(fixture, ROUTER, set(256, &download(13, 1)));
    send(fixture, ROUTER, set(256, &download(14, 2)));
    send(fixture, DPI, set(256, &download(15, 3)));
    // A late flow of the address's past holder.
    send(fixture, ROUTER, set(257, &[download(8, 44), times(-190, -180)].concat()));
    // A running total that stood at 6,000.
    send(fixture, ROUTER, set(259, &[&REMOTE[..], &address(16), &6500_u32.to_be_bytes(), &times(-60, 60)].concat()));
    // A flow by an interface that only SNMP has shown to be a backbone's.
    let template = [260_u16, 6, 8, 4, 12, 4, 1, 8, 2, 4, 7, 2, 10, 1].map(u16::to_be_bytes).concat();
    send(fixture, ROUTER, [set(2, &template), set(260, &[download(1, 7), vec![1]].concat())].concat());

    assert_eq!(feed(gateway, "delta-1", "delta", 17, 800)["duplicate"], true);
    assert_eq!(feed(gateway, "total-3", "total", 18, 11_000)["counted"], 1);

    let counters = |octets: u32| format!("Acct-Output-Octets = {octets}, Acct-Session-Time = 90");
    account(gateway, COUNTING_NAS, "Interim-Update", "counted", 6, &counters(1500));
    // The NAS repeats a Stop that has been billed.
    account(gateway, COUNTING_NAS, "Stop", "ended", 7, "Acct-Output-Octets = 700, Acct-Session-Time = 1");
    account(gateway, ROUTER, "Start", "redialled", 22, "Calling-Station-Id = \"line-5\"");

    gateway.wait_for("books/seen", 5_000_017_359 + 11 + 1 + 2 + 300 + 44 + 500 + 7 + 100 + 500);
    assert_eq!(gateway.figure("books/unbilled/rejected"), 19 + 1);
    assert_eq!(gateway.figure("books/unbilled/service_off"), 21 + 2);
    assert_eq!(gateway.figure("books/unbilled/filtered"), 9);
}

fn address(host: u8) -> [u8; 4] {
    [100, 64, 0, host]
}

fn download(host: u8, octets: u64) -> Vec<u8> {
    [&REMOTE[..], &address(host), &octets.to_be_bytes(), &1_u32.to_be_bytes(), &80_u16.to_be_bytes()].concat()
}

/// In seconds from [`WRITTEN`].
fn times(start: i64, end: i64) -> Vec<u8> {
    [start, end].map(|offset| ((WRITTEN + offset) as u32).to_be_bytes()).concat()
}

fn set(id: u16, body: &[u8]) -> Vec<u8> {
    [&id.to_be_bytes(), &(4 + body.len() as u16).to_be_bytes(), body].concat()
}

fn send(fixture: &Fixture, exporter: &str, sets: Vec<u8>) {
    let sequence = fixture.gateway.figure("flows/records");
    let header = [10 << 16 | (16 + sets.len() as u32), fixture.now() as u32, sequence as u32, 0];
    let message = [header.map(u32::to_be_bytes).concat(), sets].concat();
    UdpSocket::bind((exporter, 0)).unwrap().send_to(&message, fixture.gateway.flows).unwrap();
    fixture.gateway.wait_for("flows/records", sequence + 1);
}

fn feed(gateway: &Gateway, id: &str, kind: &str, host: u8, octets: u64) -> Value {
    let counters = json!([{ "address": format!("100.64.0.{host}"), "download": { "octets": octets, "packets": 1 } }]);
    let batch = json!({ "id": id, "source": "dpi", "kind": kind, "counters": counters });
    let outcome = gateway.attempt_with(&["feed", "--json"], batch.to_string().as_bytes());
    assert_eq!(outcome.code, 0, "{}", outcome.stderr);
    serde_json::from_str(&outcome.stdout).unwrap()
}

fn account(gateway: &Gateway, nas: &str, status: &str, user: &str, host: u8, more: &str) {
    let attributes = format!(
        "Packet-Src-IP-Address = {nas}, Acct-Status-Type = {status}, Acct-Session-Id = \"nas-{user}\", \
         User-Name = \"{user}\", Framed-IP-Address = 100.64.0.{host}, {more}"
    );
    assert!(radclient(gateway.nas, "acct", "nas-secret", &attributes).is_some(), "no answer to {attributes}");
}

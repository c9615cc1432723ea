//! Several NASes, played by radclient: behind a proxy, and with the same addresses.

use std::collections::BTreeSet;
use std::net::{SocketAddr, UdpSocket};

use nix::sys::signal::Signal;
use serde_json::json;

use crate::peers::{FreeRadius, Gateway, Proxy, SECRET, free_port, http, radclient, wait_until};

const NAS_SECRET: &str = "nas-secret";
const TOWNS: &str = "source = [
    { name = 'north', address = '127.0.0.2', nas_ip = '192.0.2.11', secret = 'nas-secret', address_space = 'north' },
    { name = 'south', address = '127.0.0.3', nas_ip = '192.0.2.12', secret = 'nas-secret' },
]
address_space = [{ name = 'north' }]
";

fn account(to: SocketAddr, status: &str, attributes: &str) {
    radclient(to, "acct", NAS_SECRET, &format!("Acct-Status-Type = {status}, {attributes}")).unwrap();
}

/// The session `1` of a town's NAS, on the address that both towns use.
fn account_from(gateway: &Gateway, sender: &str, status: &str, user: &str, more: &str) {
    let session = "Acct-Session-Id = \"1\", Framed-IP-Address = 100.64.0.7";
    account(gateway.nas, status, &format!("Packet-Src-IP-Address = {sender}, User-Name = {user}, {session}, {more}"));
}

fn download_from(gateway: &mut Gateway, sender: &str, address: &str, octets: u64) {
    let before = gateway.figure("flows/records");
    let message = gateway.exporter.message(&[(address, octets, 443)]);
    UdpSocket::bind((sender, 0)).unwrap().send_to(&message, gateway.flows).unwrap();
    gateway.wait_for("flows/records", before + 1);
}

#[test]
fn one_nas_reboots_behind_a_proxy_and_the_others_rows_stay_open_and_exact() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    let proxy = Proxy::start(gateway.nas, NAS_SECRET);
    let session = |nas: u8, user: &str| {
        format!(
            "NAS-IP-Address = 198.51.100.{nas}, Acct-Session-Id = \"1\", User-Name = {user}, Framed-IP-Address = 100.64.0.{nas}"
        )
    };
    account(proxy.address, "Start", &session(1, "ann"));
    account(proxy.address, "Start", &session(2, "bob"));
    gateway.download("100.64.0.1", 100);
    gateway.download("100.64.0.2", 2000);

    account(proxy.address, "Accounting-On", "NAS-IP-Address = 198.51.100.1");
    account(proxy.address, "Start", &session(1, "cat"));
    gateway.download("100.64.0.2", 30);
    gateway.command("session interim user=bob");
    let expected = [("ann".into(), 100, true), ("bob".into(), 2030, false), ("cat".into(), 0, false)];
    wait_until("billing to have one closed row and two open ones", || billing.brief() == expected);
    let nases = gateway.command("source show router");
    assert!(nases.contains("198.51.100.1") && nases.contains("198.51.100.2"), "{nases}");

    gateway.download("100.64.0.2", 4);
    account(proxy.address, "Stop", &session(2, "bob"));
    wait_until("bob's row to be closed", || billing.brief()[1] == ("bob".into(), 2034, true));
    assert_eq!(billing.rows().len(), 3);
}

#[test]
fn records_that_wait_for_a_frozen_gateway_are_dated_by_their_arrival() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    let session = |user: &str| format!("Acct-Session-Id = {user}, User-Name = {user}, Framed-IP-Address = 100.64.0.1");
    account(gateway.nas, "Start", &session("ann"));
    gateway.download("100.64.0.1", 100);

    // radclient waits 3 s for each answer, so the flow lies well within the second session.
    gateway.process().signal(Signal::SIGSTOP);
    let nas = gateway.nas;
    let send = |status: &str, user: &str| {
        let record = format!("Acct-Status-Type = {status}, {}", session(user));
        assert_eq!(radclient(nas, "acct", NAS_SECRET, &record), None);
    };
    send("Start", "bob");
    gateway.exporter.send(&[("100.64.0.1", 2000, 443)]);
    send("Stop", "bob");
    gateway.process().signal(Signal::SIGCONT);
    gateway.wait_for("flows/records", 2);
    wait_until("bob's row", || billing.rows().len() == 2);
    gateway.stop();
    assert_eq!((billing.totals()["ann"], billing.totals()["bob"]), ((0, 100), (0, 2000)));
}

#[test]
fn address_spaces_reach_through_the_list_commands_coa_reports_and_dashboard() {
    let billing = FreeRadius::start();
    let web = free_port();
    let settings = format!("{}{TOWNS}subscribers.list = 'list.csv'\nhttp.listen = '{web}'", billing.settings());
    let mut gateway = Gateway::prepare(&settings);
    let list = "user,address,address_space\nnora,100.64.0.8,north\nsam,100.64.0.8,\n";
    std::fs::write(gateway.path("list.csv"), list).unwrap();
    gateway.run();
    account_from(&gateway, "127.0.0.2", "Start", "nina", "NAS-Port = 1");
    account_from(&gateway, "127.0.0.3", "Start", "sven", "NAS-Port = 1");
    gateway.command("session start --ip 100.64.0.9%north --user ned");
    for (host, octets) in [(7, 1), (8, 20), (9, 300)] {
        download_from(&mut gateway, "127.0.0.2", &format!("100.64.0.{host}"), octets);
        download_from(&mut gateway, "127.0.0.3", &format!("100.64.0.{host}"), octets * 1000);
    }
    let nina = gateway.json("session show 100.64.0.7%north");
    assert_eq!((&nina["user"], &nina["addresses"]), (&json!("nina"), &json!(["100.64.0.7%north"])));
    assert_eq!(gateway.json("session show 100.64.0.7")["user"], "sven");
    assert!(gateway.refusal("session show 100.64.0.9").contains("but one has 100.64.0.9%north"));
    assert!(gateway.command("explain 100.64.0.9").contains("100.64.0.9%north"));
    let page = http(web, "GET /sessions?q=100.64.0.7%25north", &[], "").body;
    assert!(page.contains("nina") && !page.contains("sven"), "{page}");

    let disconnect = |target: &str| {
        radclient(gateway.coa, "disconnect", SECRET, &format!("Message-Authenticator = 0x00, {target}")).unwrap()
    };
    assert!(disconnect("Framed-IP-Address = 100.64.0.7").starts_with("Disconnect-NAK"));
    assert!(disconnect("Framed-IP-Address = 100.64.0.7, NAS-IP-Address = 192.0.2.11").starts_with("Disconnect-ACK"));
    let who = format!("report who 100.64.0.7%north --at {}", nina["started"].as_str().unwrap());
    wait_until("the report to name the holder", || gateway.json(&who)[0]["user"] == "nina");
    gateway.wait_for("books/unbilled/no_session", 300_000);
    gateway.stop();
    let downloads: Vec<(String, u64)> = billing.totals().into_iter().map(|(user, (_, down))| (user, down)).collect();
    let expected = [("ned", 300), ("nina", 1), ("nora", 20), ("sam", 20_000), ("sven", 1000)];
    assert_eq!(downloads, expected.map(|(user, octets)| (user.into(), octets)));
    assert!(billing.rows().iter().all(|row| !row.address.contains('%')));
}

#[test]
fn without_address_spaces_each_nas_has_its_own_flows_and_doctor_names_the_setting() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&(billing.settings() + &TOWNS.replace(", address_space = 'north'", "")));
    account_from(&gateway, "127.0.0.2", "Start", "nina", "Acct-Delay-Time = 100");
    account_from(&gateway, "127.0.0.3", "Start", "sven", "Acct-Delay-Time = 50");
    account_from(&gateway, "127.0.0.2", "Interim-Update", "nina", "Acct-Session-Time = 100");
    download_from(&mut gateway, "127.0.0.2", "100.64.0.7", 1);
    download_from(&mut gateway, "127.0.0.3", "100.64.0.7", 20);
    let holders = gateway.json("report who 100.64.0.7");
    let present = holders.as_array().unwrap().iter().filter(|holder| holder["held_until"].is_null());
    assert_eq!(
        present.map(|holder| holder["user"].as_str().unwrap()).collect::<BTreeSet<_>>(),
        ["nina", "sven"].into()
    );
    assert!(gateway.refusal("session stop session=1").contains("both have the id 1"));
    let findings = gateway.attempt("doctor").stdout;
    assert!(findings.contains("100.64.0.7") && findings.contains("address_space"), "{findings}");
    gateway.stop();
    assert_eq!(billing.totals(), [("nina".into(), (0, 1)), ("sven".into(), (0, 20))].into());
}

#[test]
fn counters_from_before_the_gateway_are_a_gap_that_outlasts_a_restart() {
    let billing = FreeRadius::start();
    let source = "source = [{ name = 'bng', address = '127.0.0.1', secret = 'nas-secret', usage = 'radius' }]";
    let mut gateway = Gateway::start(&(billing.settings() + source));
    for (seconds, octets) in [(7200, 5000), (7201, 5060)] {
        let counters = format!("Acct-Session-Time = {seconds}, Acct-Output-Octets = {octets}");
        account_from(&gateway, "127.0.0.1", "Interim-Update", "ann", &counters);
    }
    gateway.stop();
    gateway.run();
    let gaps = gateway.json("report gaps");
    let causes: Vec<_> = gaps.as_array().unwrap().iter().map(|gap| &gap["cause"]).collect();
    assert_eq!(causes, ["first_total", "down"]);
    assert_eq!(gateway.json("status")["gaps"], gaps);
    gateway.stop();
    assert_eq!(billing.totals()["ann"], (0, 60));
}

#[test]
fn explain_tells_of_a_late_flow_that_waits_and_source_show_of_a_counter_that_cannot_be_read() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    account_from(&gateway, "127.0.0.1", "Start", "ann", "Acct-Delay-Time = 100");
    account_from(&gateway, "127.0.0.1", "Interim-Update", "ann", "Attr-42 = 0x0101");
    assert!(gateway.command("source show router").contains("does not have four bytes"));
    account_from(&gateway, "127.0.0.1", "Stop", "ann", "Acct-Session-Time = 100");
    gateway.drain();
    // It ended a minute before its export.
    let minute = 60_000_000u32.to_be_bytes();
    gateway.exporter.send_record(&[
        (8, &[192, 0, 2, 9]),
        (12, &[100, 64, 0, 7]),
        (1, &[49]),
        (158, &minute),
        (159, &minute),
    ]);
    gateway.wait_for("sessions/late", 1);
    assert!(gateway.command("explain 100.64.0.7").contains("49 octets came after the Stop"));
    gateway.stop();
    assert_eq!(billing.totals()["ann"], (0, 49));
}

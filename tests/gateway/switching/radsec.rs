//! RadSec and dialects, against FreeRADIUS and radsecproxy.

use std::fs;
use std::net::{SocketAddr, TcpStream};

use super::assert_has;
use super::certificates::{Authority, Credentials};
use crate::peers::{FreeRadius, Gateway, Process, SECRET, Totals, free_port, peer, wait_until};

const ACCEPT_ALL: &str = "DEFAULT Cleartext-Password := \"flowtally\"\n\tMessage-Authenticator = 0x00\n";

fn settings(server: SocketAddr, authority: &Authority, Credentials { certificate, key }: &Credentials) -> String {
    format!(
        "subscribers.on_first_flow = 'authorize'
         [[billing.server]]
         address = '{server}'
         auth_address = '{server}'
         tls = {{ ca_file = '{}', certificate_file = '{certificate}', key_file = '{key}' }}",
        authority.file()
    )
}

fn serve(billing: &mut FreeRadius, address: SocketAddr, authority: &Authority, own: &Credentials) {
    let Credentials { certificate, key } = own;
    let tls = format!("private_key_file = {key}\ncertificate_file = {certificate}\nca_file = {}", authority.file());
    billing.run_with_radsec(address, tls);
}

/// 300 subscribers are authorized and billed, and `restart` breaks the connections between their two flows.
fn bills_exactly(mut gateway: Gateway, mut billing: FreeRadius, restart: impl FnOnce(&mut FreeRadius)) {
    let addresses: Vec<String> = (0..300).map(|index| format!("100.64.{}.{}", index / 200, 1 + index % 200)).collect();
    let flows: Vec<(&str, u64, u16)> = addresses.iter().map(|address| (address.as_str(), 1000, 443)).collect();
    gateway.exporter.send(&flows);
    wait_until("every Start", || billing.rows().len() == flows.len());
    gateway.drain();
    assert_has(&gateway.command("doctor"), "answers, and accepts the secret");
    restart(&mut billing);
    gateway.exporter.send(&flows);
    gateway.wait_for("flows/records", 600);
    gateway.command("source off router");
    gateway.wait_for("books/acknowledged", 600_000);
    gateway.stop();
    assert_eq!(billing.totals(), addresses.into_iter().map(|address| (address, (0, 2000))).collect::<Totals>());
}

#[test]
fn freeradius_authorizes_and_bills_over_radsec_through_its_restart() {
    let (authority, address, mut billing) = (Authority::new("ours"), free_port(), FreeRadius::with(ACCEPT_ALL, ""));
    serve(&mut billing, address, &authority, &authority.valid("127.0.0.1"));
    let gateway = Gateway::start(&settings(address, &authority, &authority.valid("gateway")));
    bills_exactly(gateway, billing, |billing| {
        billing.kill();
        billing.run();
    });
}

#[test]
#[ignore = "needs radsecproxy: scripts/test --full"]
fn radsecproxy_carries_authorization_and_accounting_through_its_restart() {
    let (authority, address, billing) = (Authority::new("ours"), free_port(), FreeRadius::with(ACCEPT_ALL, ""));
    let Credentials { certificate, key } = authority.valid("127.0.0.1");
    let server = |name: &str, at: SocketAddr| format!("server {name} {{\nhost {at}\ntype udp\nsecret {SECRET}\n}}");
    let configuration = format!(
        "ListenTLS {address}\nSourceUDP 127.0.0.1\n\
         tls default {{\nCACertificateFile {}\nCertificateFile {certificate}\nCertificateKeyFile {key}\n}}\n\
         client gateway {{\nhost 127.0.0.1\ntype tls\nCertificateNameCheck off\n}}\n{}\n{}\n\
         realm * {{\nserver auth\naccountingServer acct\n}}\n",
        authority.file(),
        server("auth", billing.auth),
        server("acct", billing.accounting),
    );
    fs::write(authority.path("proxy.conf"), configuration).unwrap();
    let start = || {
        let proxy =
            Process::spawn(peer("radsecproxy").arg("-fc").arg(authority.path("proxy.conf")), &authority.path("log"));
        wait_until("radsecproxy to listen", || TcpStream::connect(address).is_ok());
        proxy
    };
    let mut proxy = Some(start());
    let settings = settings(address, &authority, &authority.valid("gateway"));
    bills_exactly(Gateway::start(&settings), billing, |_| {
        drop(proxy.take());
        proxy = Some(start());
    });
}

#[test]
fn each_bad_certificate_is_named_and_a_reload_takes_the_renewed_one() {
    let ([ours, other], address) = (["ours", "other"].map(Authority::new), free_port());
    let (mut billing, server, client) = (FreeRadius::start(), ours.valid("127.0.0.1"), ours.valid("gateway"));
    let cases = [
        (&ours.expired("127.0.0.1"), &client, "the server's certificate has expired"),
        (&other.valid("127.0.0.1"), &client, "the server's certificate is not signed by an authority in tls.ca_file"),
        (&ours.valid("billing.example"), &client, "the server's certificate is for another name"),
        (&server, &other.valid("gateway"), "trust our certificate?"),
        (&server, &ours.expired("gateway"), "our certificate has expired"),
    ];
    let mut last = None;
    for (theirs, own, message) in cases {
        drop(last.take());
        serve(&mut billing, address, &ours, theirs);
        let gateway = last.insert(Gateway::start(&settings(address, &ours, own)));
        assert_has(&gateway.attempt("doctor").stdout, message);
        gateway.wait_for_log(message);
    }
    let gateway = last.unwrap();
    assert_eq!(billing.statuses(), [""; 0]);
    assert_has(&gateway.attempt("doctor").stdout, "has less than 30 days left");

    gateway.configure(&settings(
        address,
        &ours,
        &Credentials { key: server.key.clone(), certificate: client.certificate.clone() },
    ));
    assert_has(&gateway.refusal("reload"), "tls.key_file: it is not the key of");
    gateway.configure(&settings(address, &ours, &client));
    assert_has(&gateway.command("reload"), "the certificates for RadSec");
    wait_until("Accounting-On", || billing.statuses().contains(&"Accounting-On".into()));
}

#[test]
fn a_changed_dialect_makes_no_second_row_at_freeradius() {
    let billing = FreeRadius::start();
    let speaking = |port: &str| {
        let dialect = format!(", standard_only = true, add = {{ NAS-Port-Id = '{port}/${{address}}' }} }}]");
        billing.settings().replace(" }]", &dialect)
    };
    let mut gateway = Gateway::start(&speaking("old"));
    gateway.command("session start --ip 100.64.0.1 --user a");
    gateway.download("100.64.0.1", 100);
    gateway.command("session interim user=a");
    gateway.drain();
    gateway.configure(&speaking("new"));
    gateway.command("reload");
    gateway.command("session start --ip 100.64.0.2 --user b");
    gateway.download("100.64.0.1", 50);
    gateway.stop();

    assert_eq!(billing.totals(), Totals::from([("a".into(), (0, 150)), ("b".into(), (0, 0))]));
    let ports = "SELECT group_concat(nasportid, ' ') FROM radacct";
    assert_eq!(
        billing.database().query_row(ports, [], |row| row.get::<_, String>(0)).unwrap(),
        "old/100.64.0.1 new/100.64.0.2"
    );
    assert!(billing.detail().iter().flat_map(|packet| packet.keys()).all(|name| !name.starts_with("VasExperts")));
}

//! `doctor`, before and after the gateway starts.

use std::fs::{self, Permissions};
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use super::assert_has;
use crate::peers::{FreeRadius, Gateway, SECRET, free_port};

/// Those with this verdict, each of which must say how to fix it.
fn findings(gateway: &Gateway, verdict: &str) -> Vec<String> {
    let outcome = gateway.attempt("doctor --json");
    assert!(!outcome.stdout.contains(SECRET));
    let all: Vec<Value> = serde_json::from_str(&outcome.stdout).unwrap();
    assert!(all.iter().all(|one| (one["verdict"] == "ok") == one["mend"].is_null()));
    assert_eq!(outcome.code, i32::from(all.iter().any(|one| one["verdict"] == "failed")));
    all.iter().filter(|one| one["verdict"] == verdict).map(|one| one["finding"].as_str().unwrap().into()).collect()
}

#[test]
fn doctor_names_a_taken_port_a_wrong_secret_and_an_absent_server_and_stores_nothing() {
    let (billing, absent) = (FreeRadius::start(), free_port());
    let gateway = Gateway::prepare(&billing.settings());
    assert_eq!(findings(&gateway, "failed"), [""; 0]);

    let wrong = billing.server().replace(" }", ", auth_secret = 'wrong' }");
    gateway.configure(&format!("billing.server = [{wrong}, {{ address = '{absent}', secret = 's' }}]"));
    let _taken = UdpSocket::bind(gateway.flows).unwrap();
    let [port, secret, server] = &findings(&gateway, "failed")[..] else {
        panic!("{}", gateway.attempt("doctor").stdout)
    };
    assert_has(port, &format!("{} (flows.listen) cannot be listened on", gateway.flows));
    assert_eq!(*secret, format!("the authorization server {} does not answer Status-Server", billing.auth));
    assert_has(server, &format!("the accounting server {absent} cannot be reached"));
    assert!(billing.detail().is_empty() && !gateway.path("state").exists());
}

#[test]
fn doctor_knows_whether_each_source_sends_and_who_can_read_a_secret() {
    let billing = FreeRadius::start();
    let mut gateway =
        Gateway::prepare(&billing.settings().replace(&format!("secret = '{SECRET}'"), "secret_file = 'secret'"));
    fs::write(gateway.path("secret"), SECRET).unwrap();
    for (name, mode) in [("secret", 0o644), ("flowtally.toml", 0o640)] {
        fs::set_permissions(gateway.path(name), Permissions::from_mode(mode)).unwrap();
    }
    gateway.run();
    assert_eq!(findings(&gateway, "failed"), ["the source router has sent nothing since the start"]);
    gateway.download("100.64.0.1", 5);
    assert_eq!(findings(&gateway, "failed"), [""; 0]);
    let exposed: Vec<String> =
        findings(&gateway, "warning").into_iter().filter(|one| one.contains("every user")).collect();
    assert_eq!(exposed, [format!("every user can read the secrets in {}", gateway.path("secret").display())]);
}

#[test]
fn doctor_asks_about_counters_that_may_be_scaled_or_lack_the_headers_until_a_setting_answers() {
    let billing = FreeRadius::start();
    let answered = "source = [{ name = 'router', address = '127.0.0.1', sampling = 'off', overhead = 40 }]";
    for (settings, expected) in [("", 2), (answered, 0)] {
        let mut gateway = Gateway::start(&(billing.settings() + settings));
        let questions = |gateway: &Gateway| findings(gateway, "warning").iter().filter(|one| one.contains('?')).count();
        gateway.download("100.64.0.1", 5);
        assert_eq!(questions(&gateway), 0);
        gateway.exporter.send_record(&[(8, &[100, 64, 0, 1]), (12, &[192, 0, 2, 9]), (231, &[9]), (34, &[100])]);
        gateway.wait_for("flows/records", 2);
        assert_eq!(questions(&gateway), expected);
    }
}

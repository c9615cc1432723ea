//! One verdict, wherever it is asked for.

use std::net::{SocketAddr, UdpSocket};

use serde_json::json;

use super::A;
use crate::peers::{FreeRadius, Gateway, SECRET, free_port, http, wait_until};

struct Watched {
    gateway: Gateway,
    address: SocketAddr,
}

impl Watched {
    fn start(settings: &str) -> Self {
        let address = free_port();
        Self { gateway: Gateway::start(&format!("http.listen = '{address}'\n{settings}")), address }
    }

    fn send(&mut self, address: &str, records: usize) {
        let before = self.gateway.figure("flows/records");
        self.gateway.exporter.send(&vec![(address, 1000, 1); records]);
        self.gateway.wait_for("flows/records", before + records as u64);
    }

    fn get(&self, path: &str) -> String {
        http(self.address, &format!("GET {path}"), &[], "").body
    }

    #[track_caller]
    fn assert_ok(&self) {
        assert_eq!(self.get("/healthz"), r#"{"status":"ok","problems":[]}"#);
        assert!(self.get("/metrics").contains("flowtally_health 0"));
    }

    #[track_caller]
    fn wait_for_only(&self, problem: &str) {
        let brief = json!({"status": "degraded", "problems": [problem]}).to_string();
        wait_until(problem, || self.get("/healthz") == brief);
        let health = &self.gateway.json("status")["health"];
        assert_eq!((&health["status"], &health["problems"][0]["problem"]), (&json!("degraded"), &json!(problem)));
        assert!(self.gateway.command("status").contains(problem));
        let doctor = self.gateway.attempt("doctor");
        assert!(doctor.code == 1 && doctor.stdout.contains(&format!("FAILED   {problem}: ")), "{doctor:?}");
        assert!(self.get("/metrics").contains(&format!("flowtally_health_problem{{problem=\"{problem}\"}} 1")));
        assert!(self.get("/").contains("Something needs attention"));
    }
}

#[test]
fn wrong_networks_are_nothing_metered() {
    let mut watched = Watched::start("");
    watched.send("10.1.1.1", 99);
    watched.assert_ok();
    watched.send("10.1.1.1", 1);
    watched.wait_for_only("nothing_metered");
    watched.gateway.command("session start --ip 100.64.0.1");
    watched.send(A, 1);
    watched.assert_ok();
}

#[test]
fn traffic_that_nobody_holds_is_mostly_unbilled_once_it_is_over_half() {
    let mut watched = Watched::start("");
    watched.gateway.command("session start --ip 100.64.0.1");
    watched.send(A, 60);
    watched.send("100.64.0.2", 60);
    watched.gateway.wait_for("books/unbilled/no_session", 60_000);
    watched.assert_ok();
    watched.send("100.64.0.2", 1);
    watched.wait_for_only("mostly_unbilled");
}

#[test]
fn more_than_one_lost_record_in_a_thousand_is_losing_flows() {
    let mut watched = Watched::start("");
    watched.gateway.command("session start --ip 100.64.0.1");
    watched.send(A, 700);
    watched.gateway.exporter.message(&[(A, 1, 1)]);
    watched.send(A, 700);
    watched.gateway.wait_for("gaps/0/lost_records", 1);
    watched.assert_ok();
    watched.gateway.exporter.message(&[(A, 1, 1)]);
    watched.send(A, 1);
    watched.wait_for_only("losing_flows");
}

#[test]
fn authorization_that_goes_unanswered_is_a_problem_until_it_is_answered() {
    let billing = FreeRadius::start();
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let auth_address = silent.local_addr().unwrap();
    let watched = Watched::start(&format!(
        "billing.server = [{{ address = '{}', auth_address = '{auth_address}', secret = '{SECRET}' }}]",
        billing.accounting
    ));
    watched.gateway.command("session start --ip 100.64.0.1 --authorize");
    watched.wait_for_only("authorization_unanswered");
    let unsigned = billing.settings().replace(" }", ", require_message_authenticator = false }");
    watched.gateway.configure(&format!("http.listen = '{}'\n{unsigned}", watched.address));
    watched.gateway.command("reload");
    watched.gateway.wait_for("authorization/rejected", 1);
    watched.assert_ok();
}

#[test]
fn refused_settings_are_a_problem() {
    let watched = Watched::start("");
    watched.gateway.configure("subscribers.list = 'list.csv'");
    std::fs::write(watched.gateway.path("list.csv"), "user,ip\nann,100.64.0.1\n").unwrap();
    watched.gateway.command("reload");
    std::fs::write(watched.gateway.path("list.csv"), "user,ip\nann,100.64.0.").unwrap();
    watched.gateway.refusal("reload");
    std::fs::write(watched.gateway.path("list.csv"), "user,ip\nann,100.64.0.1\n").unwrap();
    watched.wait_for_only("settings_refused");
}

#[test]
fn a_record_that_has_waited_for_five_minutes_is_an_old_backlog() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let server = format!("billing.server = [{{ address = '{}', secret = 's' }}]", silent.local_addr().unwrap());
    let mut watched = Watched::start(&format!("{server}\nbilling.dead_after = '1h'\ngateway.shutdown_wait = 0"));
    watched.assert_ok();
    watched.gateway.stop();
    // Its steady clock runs a hundred times as fast.
    let mut command = crate::peers::with_fake_time();
    watched.gateway.spawn_as(command.env("FAKETIME", "+0 x100").env_remove("FAKETIME_DONT_FAKE_MONOTONIC"));
    watched.gateway.wait_until_ready();
    wait_until("the backlog to be old", || watched.get("/healthz").contains("backlog_old"));
}

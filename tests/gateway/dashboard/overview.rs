//! The overview's verdict.

use std::net::UdpSocket;

use super::{Dashboard, assert_has};
use crate::peers::{FreeRadius, Gateway, SECRET, free_port, wait_until};

const VERDICT: &str = "//*[@id='live']/*[contains(@class, 'notice')]";

/// It is that of `/healthz`, and does not look like health.
#[track_caller]
fn assert_verdict(dashboard: &Dashboard, problem: Option<&str>, parts: &[&str]) {
    let problems = || dashboard.get("/healthz").json()["problems"].take();
    wait_until("the problem", || problems() == serde_json::json!(Vec::from_iter(problem)));
    dashboard.at_both_widths(|| {
        assert!(!dashboard.visit("/").contains("healthy"));
        let verdict = format!("The verdict is {}.", if problem.is_some() { "degraded" } else { "ok" });
        assert_has(&dashboard.text(VERDICT), &[&[verdict.as_str()], parts].concat());
        assert_eq!(dashboard.evaluate_on(VERDICT, "found.classList.contains('ok')"), false);
    });
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn it_is_not_green_while_traffic_goes_unbilled() {
    let billing = FreeRadius::start();
    let dashboard = Dashboard::at(free_port());
    let start = |settings: &str| {
        let mut gateway = Gateway::start(&dashboard.settings(settings));
        gateway.command("session start --ip 100.64.0.1 --user ann");
        gateway.download("100.64.0.1", 40_000);
        gateway
    };

    let mut gateway = start(&billing.settings());
    gateway.download("100.64.0.2", 10_000);
    gateway.wait_for("books/unbilled/no_session", 10_000);
    assert_verdict(&dashboard, None, &["Some traffic is going unbilled", "20.0% of all traffic"]);
    gateway.download("100.64.0.2", 49_900);
    gateway.wait_for("books/unbilled/no_session", 59_900);
    assert_verdict(&dashboard, None, &["Most traffic has gone unbilled"]);
    gateway.exporter.send(&[("100.64.0.2", 1, 443); 100]);
    assert_verdict(&dashboard, Some("mostly_unbilled"), &["60% of the last", "See what is unbilled"]);
    drop(gateway);

    let gateway = start(&billing.settings());
    UdpSocket::bind("127.0.0.2:0").unwrap().send_to(&[0, 10], gateway.flows).unwrap();
    assert_verdict(&dashboard, Some("unknown_senders"), &["1 datagram came from unknown senders"]);
    drop(gateway);

    let gateway = start(&billing.settings());
    std::fs::write(gateway.path("list.csv"), "user,address\nbob,nowhere\n").unwrap();
    gateway.configure(&dashboard.settings(&(billing.settings() + "subscribers.list = 'list.csv'")));
    gateway.refusal("reload");
    assert_verdict(&dashboard, Some("settings_refused"), &["nowhere"]);
    drop(gateway);

    let server =
        format!("{{ address = '{}', auth_address = '{}', secret = '{SECRET}' }}", billing.accounting, free_port());
    let gateway = start(&format!("billing.server = [{server}]"));
    gateway.command("session reauth ann");
    assert_verdict(&dashboard, Some("authorization_unanswered"), &["Access-Requests get no valid answer"]);
    drop(gateway);

    let gateway = start(&(billing.settings() + "billing.shadow = 'shadow.detail'"));
    gateway.command("session interim ann");
    gateway.wait_for("books/acknowledged", 40_000);
    assert_verdict(&dashboard, None, &["Nothing is being billed", "This is a shadow run"]);
    let overview = dashboard.text("//main");
    assert_has(&overview, &["was never sent"]);
    assert!(!overview.contains("confirmed") && !overview.contains("every record"), "{overview}");
    assert_has(&dashboard.visit("/subscriber?user=ann"), &["not sent This is a shadow run"]);
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn it_refreshes_itself_and_says_when_it_no_longer_can() {
    let billing = FreeRadius::start();
    let (dashboard, mut gateway) = Dashboard::start(&billing.settings());
    let page = || dashboard.text("//main");
    dashboard.at_both_widths(|| assert_has(&dashboard.visit("/"), &["Waiting for traffic", "As of 20", " s ago."]));
    gateway.command("session start --ip 100.64.0.1 --user ann");
    gateway.download("100.64.0.1", 700);
    wait_until("the page to refresh", || page().contains("Billing is healthy"));

    gateway.stop();
    wait_until("the page to notice", || page().contains("The gateway does not answer"));
    assert_eq!(dashboard.evaluate("document.querySelector('#live').className"), "stale");
    gateway.run();
    wait_until("the page to recover", || !page().contains("The gateway does not answer"));
}

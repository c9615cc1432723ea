//! `explain` and `trace`.

use std::fs;
use std::process::Command;

use super::assert_has;
use crate::peers::{FreeRadius, Gateway, Process, wait_until};

#[test]
fn explain_tells_what_was_billed_and_why_the_rest_was_not() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    assert_has(&gateway.command("explain 192.0.2.77"), "192.0.2.77 lies outside subscribers.networks");
    gateway.download("100.64.0.1", 500);
    gateway.wait_for("books/unbilled/no_session", 500);
    let story = gateway.command("explain 100.64.0.1");
    assert_has(&story, "The source router last reported it");
    assert_has(&story, "Nobody holds it now. Its traffic is not billed, since subscribers.on_first_flow is \"ignore\"");
    assert_has(&story, "500 octets (500 B) were not billed, as no_session");

    gateway.command("session start --ip 100.64.0.1 --user alice");
    gateway.download("100.64.0.1", 1000);
    gateway.command("session interim user=alice");
    gateway.drain();
    gateway.download("100.64.0.1", 24);
    let story = gateway.command("explain user=alice");
    assert_has(&story, "alice holds 100.64.0.1 since");
    assert_has(&story, "Billing has acknowledged 1,000 of its 1,024 octets, and last answered for it at");

    gateway.command("session stop user=alice");
    gateway.drain();
    let story = gateway.command("explain user=alice");
    assert_has(&story, "Billing acknowledged its Stop at");
    assert_has(&story, &format!("Session {} of alice ended at", billing.rows()[0].id));
    assert_has(&gateway.command("explain user=bob"), "holds no address");
}

#[test]
fn trace_shows_one_users_packets_and_flows_and_nobody_elses() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    let (log, mut command) = (gateway.path("trace"), Command::new(env!("CARGO_BIN_EXE_flowtally")));
    command.arg("-c").arg(gateway.path("flowtally.toml")).args(["trace", "user=alice", "--count", "5"]);
    let mut trace = Process::spawn(&mut command, &log);
    wait_until("the trace to begin", || fs::read_to_string(&log).unwrap().contains("Following"));
    for (user, address) in [("bob", "100.64.0.2"), ("alice", "100.64.0.1")] {
        gateway.command(&format!("session start --ip {address} --user {user}"));
        gateway.drain();
        gateway.download(address, 1234);
        gateway.command(&format!("session stop {address}"));
    }
    assert!(trace.wait().success());

    let shown = fs::read_to_string(&log).unwrap();
    let events = shown.lines().filter_map(|line| line.split_once("  ")).filter(|(time, _)| !time.is_empty());
    let [sent, answered] =
        ["Request to", "Response from"].map(|what| format!("Accounting-{what} {}", billing.accounting));
    let flow = "flow from router: 198.51.100.9:443 > 100.64.0.1:0, protocol 0, 0 up, 1,234 down";
    assert_eq!(events.map(|(_, event)| event).collect::<Vec<&str>>(), [&sent, &answered, flow, &sent, &answered]);
    assert_has(&shown, "    Acct-Input-Octets = 1234\n");
}

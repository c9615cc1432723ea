//! Quotas against FreeRADIUS's CoA listener, and their events at a webhook.

use nix::sys::signal::Signal;
use serde_json::json;

use super::{A, B};
use crate::peers::{CoaListener, FreeRadius, Gateway, Receiver, radclient, wait_until};

fn with_nas(nas: &CoaListener, quota: &str) -> Gateway {
    let settings = format!(
        "source = [{{ name = 'router', address = '127.0.0.1', secret = 'nas-secret', coa_address = '{}', coa_secret = 'coa-secret' }}]
         [[quota]]\nname = 'cap'\nvolume = '1MB'\n{quota}",
        nas.address
    );
    Gateway::start(&settings)
}

fn connect(gateway: &Gateway, user: &str, address: &str, id: &str) {
    let start =
        format!("Acct-Status-Type = Start, User-Name = {user}, Framed-IP-Address = {address}, Acct-Session-Id = {id}");
    radclient(gateway.nas, "acct", "nas-secret", &start).unwrap();
}

#[test]
fn a_nas_gets_the_throttle_and_the_restore_through_a_kill_between_them() {
    let nas = CoaListener::start("coa-secret");
    let actions = "exceeded.coa = { Mikrotik-Rate-Limit = '1M/2M', Cisco-AVPair = ['a=1', 'b=2'] }
                   restored.coa.Filter-Id = 'full'";
    let mut gateway = with_nas(&nas, actions);
    connect(&gateway, "alice", A, "a1");
    gateway.download(A, 1_000_000);
    let slow = "CoA-Request a1 alice 1M/2M a=1,b=2";
    wait_until("the throttle", || nas.requests() == [slow]);
    wait_until("its answer", || gateway.json("quota show alice")["sessions"][0]["state"] == "applied");

    gateway.end(Signal::SIGKILL);
    gateway.run();
    let quota = gateway.json(&format!("quota show {A}"));
    assert_eq!(
        [&quota["volume"], &quota["used"], &quota["exceeded"]],
        [&json!(1_000_000), &json!(1_000_000), &json!(true)]
    );
    assert_eq!(gateway.json("quota add alice 1MB")["exceeded"], false);
    wait_until("the restore", || nas.requests() == [slow, "CoA-Request a1 alice full"]);
    assert_eq!(gateway.json("quota list")[0]["volume"], 2_000_000);
}

#[test]
fn a_nas_that_does_not_obey_is_named_by_quota_show_explain_and_health() {
    let nas = CoaListener::start("coa-secret");
    let mut gateway = with_nas(&nas, "exceeded.disconnect = true");
    for (user, address) in [("alice", A), ("stubborn", B)] {
        connect(&gateway, user, address, user);
        gateway.download(address, 2_000_000);
    }
    wait_until("the Disconnect", || nas.requests() == ["Disconnect-Request alice alice"]);
    gateway.wait_for("quotas/disobeyed", 1);
    for command in ["quota show stubborn", "explain 100.64.0.2"] {
        assert!(gateway.command(command).contains("should be restricted, but the NAS answers with a NAK"), "{command}");
    }
    assert_eq!(gateway.json("status")["health"]["problems"][0]["problem"], "nas_not_obeying");
    drop(nas);
    assert!(gateway.attempt("doctor").stdout.contains("have the NAS accept CoA on that port"));
}

#[test]
fn a_webhooks_events_wait_through_a_dead_receiver_a_redirect_and_a_kill_and_hold_up_nothing() {
    let billing = FreeRadius::start();
    let receiver = Receiver::start(0);
    let settings = format!(
        "webhook = {{ url = 'http://{}/hook?key=hidden', secret = 'hook-secret', timeout = '200ms' }}
         billing_period.length = '10s'
         quota = [{{ name = 'cap', volume = 1000, period = 'week', notify_at = [80] }}]",
        receiver.address
    );
    let mut gateway = Gateway::start(&(billing.settings() + &settings));
    let user = "\"o'neil\"\\";
    gateway.command(&format!("session start --ip {A} --user {user}"));
    gateway.download(A, 1000);
    wait_until("a try to time out", || gateway.command("output list").contains("timeout"));
    gateway.command(&format!("session stop {A}"));
    wait_until("billing's row", || billing.brief().first().is_some_and(|(_, octets, _)| *octets == 1000));
    assert_eq!(gateway.json("report sessions")[0]["user"], user);

    receiver.answer_with(307);
    wait_until("the redirect to be refused", || gateway.command("output list").contains("no redirect is followed"));
    gateway.end(Signal::SIGKILL);
    receiver.answer_with(204);
    gateway.run();
    gateway.command(&format!("quota add user={user} 1KB"));
    wait_until("every event", || receiver.events(204, "hook-secret").len() >= 4);

    let events = receiver.events(204, "hook-secret");
    let mut names: Vec<&str> = events.iter().map(|event| event["event"].as_str().unwrap()).collect();
    names.sort_by_key(|name| *name == "period.closed");
    assert_eq!(names, ["quota.threshold", "quota.exceeded", "quota.restored", "period.closed"]);
    assert!(events.iter().all(|event| event["user"] == user && event["time"].is_string()), "{events:?}");
    assert_eq!(receiver.events(0, "hook-secret")[0]["id"], events[0]["id"]);
    assert!(receiver.paths().iter().all(|path| path == "/hook?key=hidden"));
    assert!(![gateway.log(), gateway.command("output list"), gateway.command("check")].concat().contains("hidden"));
}

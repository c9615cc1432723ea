//! Each way in which stock FreeRADIUS's SQL can be led to a wrong `radacct` row, and that the gateway does not.

use std::sync::atomic::Ordering;

use nix::sys::signal::Signal;

use crate::end_to_end::{groups_by_port, use_all_groups};
use crate::peers::{FreeRadius, Gateway, Tap, radclient, wait_until};

const A: &str = "100.64.0.1";
const ALICE: &str = "User-Name = alice, Framed-IP-Address = 100.64.0.1, Acct-Session-Id = a1";

fn with_alice(billing: &FreeRadius, settings: &str) -> Gateway {
    let gateway = Gateway::start(&(billing.settings() + settings));
    gateway.command("session start --ip 100.64.0.1 --user alice");
    gateway.drain();
    gateway
}

fn nas(gateway: &Gateway, status: &str, attributes: &str) {
    radclient(gateway.nas, "acct", "nas-secret", &format!("Acct-Status-Type = {status}, {attributes}")).unwrap();
}

fn row(user: &str, input: u64, closed: bool) -> (String, u64, bool) {
    (user.into(), input, closed)
}

#[test]
fn a_rating_group_interim_keeps_the_totals_and_no_packet_has_too_many_attributes() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&(billing.settings() + &groups_by_port()));
    gateway.command("session start --ip 100.64.0.1 --ip 100.64.0.2 --ip 2001:db8::/64 --user alice --rating-groups");
    let total = use_all_groups(&mut gateway);
    gateway.command("session interim 100.64.0.1");
    wait_until("every packet to be answered", || gateway.json("server list")[0]["answered"] == 3 + 8);
    assert_eq!((billing.brief(), billing.rows()[0].session_time.is_some()), (vec![row("alice", total, false)], true));
    assert_eq!(gateway.figure("outbox/rating_group_packets_lost"), 0);
}

#[test]
fn every_later_record_keeps_the_counters_the_gigawords_and_the_address() {
    let billing = FreeRadius::start();
    let mut gateway = with_alice(&billing, "");
    gateway.download(A, 5 << 32);
    for (command, closed) in [("interim", false), ("interim", false), ("stop", true)] {
        gateway.command(&format!("session {command} {A}"));
        gateway.drain();
        assert_eq!((billing.brief(), billing.rows()[0].address.as_str()), (vec![row("alice", 5 << 32, closed)], A));
    }
}

#[test]
fn no_older_interim_follows_a_stop() {
    let mut billing = FreeRadius::start();
    let mut gateway = with_alice(&billing, "");
    billing.kill();
    gateway.download(A, 100);
    gateway.command("session interim 100.64.0.1");
    gateway.download(A, 8900);
    gateway.command("session stop 100.64.0.1");
    billing.run();
    gateway.stop();
    assert_eq!(
        (billing.brief(), &billing.statuses()[2..]),
        (vec![row("alice", 9000, true)], &["Stop", "Accounting-Off"].map(String::from)[..])
    );
}

#[test]
fn a_stop_whose_start_was_refused_makes_a_correct_row_and_the_start_never_comes_again() {
    let billing = FreeRadius::with("", "&User-Name == \"bob\" && &Acct-Status-Type == Start");
    let mut gateway = with_alice(
        &billing,
        "billing.timeout = '50ms'\nbilling.dead_after = '500ms'\naccounting.interim_interval = '200ms'",
    );
    gateway.command("session start --ip 100.64.0.2 --user bob");
    gateway.download("100.64.0.2", 700);
    gateway.command("session stop user=bob");
    wait_until("bob's row", || billing.rows().len() == 2);
    gateway.stop();
    assert!(gateway.log().contains("parked the Start of bob") && gateway.log().contains("billing has every record"));
    assert_eq!(billing.brief()[1], row("bob", 700, true));
}

#[test]
fn a_start_or_stop_sent_again_with_a_new_delay_leaves_the_row_as_it_was() {
    let billing = FreeRadius::start();
    let tap = Tap::before(billing.accounting);
    let mut gateway = Gateway::start(&(tap.settings() + "billing.dead_after = '1m'"));
    gateway.drain();
    for (command, status) in
        [("session start --ip 100.64.0.1 --user alice", "Start"), ("session stop 100.64.0.1", "Stop")]
    {
        tap.loses_replies.store(true, Ordering::Relaxed);
        gateway.command(command);
        let with_delay = |delay: &str| {
            billing
                .detail()
                .iter()
                .any(|packet| packet["Acct-Status-Type"] == [status] && packet["Acct-Delay-Time"] != [delay])
        };
        wait_until("the first try's row", || {
            billing.rows().first().is_some_and(|row| row.stopped.is_some() == (status == "Stop"))
        });
        let first = billing.rows();
        wait_until("a try with a delay", || with_delay("0"));
        tap.loses_replies.store(false, Ordering::Relaxed);
        gateway.drain();
        assert_eq!(billing.rows(), first);
        gateway.download(A, 50);
    }
    assert_eq!(billing.brief(), [row("alice", 50, true)]);
}

#[test]
fn a_sources_on_closes_its_own_rows_and_nobody_elses() {
    for (nas_ip, statuses) in [("192.0.2.11", "Accounting-On"), ("192.0.2.1", "Stop")] {
        let billing = FreeRadius::start();
        let source = format!(
            "source = [{{ name = 'bras', address = '127.0.0.1', nas_ip = '{nas_ip}', nas_id = 'bras', secret = 'nas-secret' }}]"
        );
        let gateway =
            Gateway::start(&format!("{}accounting.source_session_stop = false\n{source}", billing.settings()));
        gateway.command("session start --ip 100.64.0.2 --user bob");
        gateway.drain();
        nas(&gateway, "Start", ALICE);
        nas(&gateway, "Accounting-On", "NAS-Identifier = bras");
        gateway.drain();
        assert_eq!(
            (billing.brief(), billing.statuses().pop().unwrap()),
            (vec![row("bob", 0, false), row("alice", 0, true)], statuses.into())
        );
        assert_eq!(gateway.log().contains("shares NAS-IP-Address"), statuses == "Stop");
    }
}

#[test]
fn no_interim_goes_to_a_row_that_an_on_has_closed() {
    let billing = FreeRadius::start();
    let mut gateway = with_alice(&billing, "");
    gateway.download(A, 100);
    gateway.command("session interim 100.64.0.1");
    gateway.end(Signal::SIGKILL);
    gateway.run();
    gateway.download(A, 20);
    gateway.command("session interim 100.64.0.1");
    gateway.drain();
    assert_eq!(billing.brief(), [row("alice", 100, true), row("alice", 20, false)]);
    assert_eq!(billing.rows()[0].cause, "NAS-Reboot");
}

#[test]
fn a_changed_identity_makes_no_second_row() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    nas(&gateway, "Start", &format!("{ALICE}, NAS-Port = 1, NAS-Port-Id = a, Class = \"ai:{}\"", "0f".repeat(16)));
    gateway.download(A, 100);
    gateway.command("session interim 100.64.0.1");
    let renamed = "source = [{ name = 'router', address = '127.0.0.1', nas_ip = '192.0.2.99', nas_id = 'other', secret = 'nas-secret' }]";
    gateway.configure(&(billing.settings() + renamed));
    gateway.command("reload");
    let changed = format!("{}, NAS-Port = 2, NAS-Port-Id = b", ALICE.replace("alice", "ALICE"));
    nas(&gateway, "Interim-Update", &changed);
    gateway.download(A, 50);
    nas(&gateway, "Stop", &changed);
    gateway.drain();
    assert_eq!(billing.brief(), [row("alice", 150, true)]);
}

#[test]
fn a_record_that_is_an_hour_late_lands_at_its_own_time() {
    let billing = FreeRadius::start();
    let gateway = Gateway::start(&(billing.settings() + "accounting.on_off = false"));
    nas(&gateway, "Start", &format!("{ALICE}, Acct-Delay-Time = 4200"));
    nas(&gateway, "Stop", &format!("{ALICE}, Acct-Delay-Time = 3600"));
    gateway.drain();
    let (row, now) = (billing.rows().remove(0), jiff::Timestamp::now().as_second());
    assert_eq!(
        [now - row.started, now - row.stopped.unwrap(), row.session_time.unwrap()].map(|seconds| seconds / 60),
        [70, 60, 10]
    );
}

#[test]
fn silence_from_a_locked_database_means_not_stored() {
    let billing = FreeRadius::start();
    let mut gateway = with_alice(&billing, "");
    let lock = billing.database();
    lock.execute_batch("BEGIN EXCLUSIVE").unwrap();
    gateway.download(A, 900);
    gateway.command("session stop 100.64.0.1");
    gateway.wait_for_log("has answered nothing");
    assert_eq!([gateway.figure("books/pending"), gateway.figure("outbox/parked")], [900, 0]);
    drop(lock);
    gateway.wait_for("books/acknowledged", 900);
    assert_eq!(billing.brief(), [row("alice", 900, true)]);
}

//! The real binary is killed, paused, cut off from billing and refused by its disk.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::peers::{Exporter, FreeRadius, Gateway, pace, peer, wait_until};

const A: &str = "100.64.0.1";

fn with_alice(billing: &FreeRadius, settings: &str) -> Gateway {
    let gateway = Gateway::start(&(billing.settings() + settings));
    gateway.command("session start --ip 100.64.0.1 --user alice");
    gateway
}

fn committed(gateway: &Gateway) -> u64 {
    gateway.json("state check")["books"]["seen"].as_u64().unwrap()
}

/// `FLOWTALLY_KILLS` sets how many.
fn kill_at_random_moments(on_off: bool) {
    let kills: u32 = std::env::var("FLOWTALLY_KILLS").map_or(10, |count| count.parse().unwrap());
    let billing = FreeRadius::start();
    let settings = format!(
        "accounting = {{ on_off = {on_off}, interim_interval = '300ms' }}\nsubscribers.list = 'list.csv'\nrating_groups = {{ count = 2, max_subs = 3, default = true }}"
    );
    let mut gateway = Gateway::prepare(&(billing.settings() + &settings));
    let addresses: Vec<String> = (1..=20).map(|host| format!("100.64.0.{host}")).collect();
    std::fs::write(
        gateway.path("list.csv"),
        addresses.iter().fold("user,ip\n".to_string(), |list, address| list + &format!("{address},{address}\n")),
    )
    .unwrap();
    gateway.run();

    let (stop, mut rng, mut exporter) =
        (AtomicBool::new(false), fastrand::Rng::with_seed(5), Exporter::new(gateway.flows));
    let rounds = AtomicU64::new(0);
    let (sent, last_commit) = std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let began = Instant::now();
            while !stop.load(Ordering::Relaxed) && began.elapsed() < Duration::from_secs(20 + 3 * u64::from(kills)) {
                exporter.send(&addresses.iter().map(|address| (address.as_str(), 1000, 1)).collect::<Vec<_>>());
                rounds.fetch_add(1, Ordering::Relaxed);
                pace(500);
            }
            rounds.load(Ordering::Relaxed) * 20_000
        });
        let mut last_commit = 0;
        for _ in 0..kills {
            let fatal_round = rounds.load(Ordering::Relaxed) + rng.u64(0..280);
            wait_until("the round of the next kill", || {
                rounds.load(Ordering::Relaxed) >= fatal_round || load.is_finished()
            });
            gateway.end(Signal::SIGKILL);
            let now_committed = committed(&gateway);
            assert!(now_committed >= last_commit, "committed octets were lost");
            last_commit = now_committed;
            gateway.spawn();
        }
        stop.store(true, Ordering::Relaxed);
        (load.join().unwrap(), last_commit)
    });
    wait_until("the last start", || gateway.attempt("status").code == 0);
    addresses.iter().for_each(|address| _ = gateway.command(&format!("session stop {address}")));
    gateway.drain();
    let books = gateway.json("status")["books"].clone();
    gateway.stop();

    let billed: u64 = billing.totals().values().map(|(_, download)| download).sum();
    assert_eq!(
        (&books["acknowledged"], &books["pending"], &books["balanced"]),
        (&billed.into(), &0.into(), &true.into())
    );
    assert!(
        last_commit > 0 && (last_commit..=sent).contains(&billed),
        "{billed} billed, of {last_commit} committed and {sent} sent"
    );
    assert_eq!(billing.rows().len() == 20, !on_off);

    let mut last = HashMap::new();
    for packet in billing.detail().iter().filter(|packet| packet["Acct-Session-Id"] != ["0"]) {
        let step = ["Start", "Interim-Update", "Stop"]
            .iter()
            .position(|status| packet["Acct-Status-Type"] == [*status])
            .unwrap();
        let octets: u64 = packet.get("Acct-Input-Octets").map_or(0, |values| values[0].parse().unwrap());
        let now = (packet["User-Name"][0].clone(), step, octets);
        if let Some(before) = last.insert(packet["Acct-Session-Id"][0].clone(), now.clone()) {
            assert!(before.0 == now.0 && before.1 <= now.1 && before.2 <= now.2, "{now:?} follows {before:?}");
        }
    }
    println!(
        "{kills} kills: {billed} of {sent} octets were received, committed and billed, in {} sessions",
        last.len()
    );
}

#[test]
fn kill_9_at_random_moments_loses_no_committed_octet() {
    kill_at_random_moments(true);
}

#[test]
fn kill_9_at_random_moments_without_on_off_never_lowers_a_counter() {
    kill_at_random_moments(false);
}

#[test]
fn an_outage_with_a_restart_and_a_crash_in_it_ends_with_everything_delivered_in_order() {
    let mut billing = FreeRadius::start();
    let mut gateway = with_alice(&billing, "gateway.shutdown_wait = '100ms'");
    gateway.drain();
    billing.kill();
    gateway.download(A, 100);
    gateway.command("session interim user=alice");
    gateway.wait_for_log("has answered nothing for 2s: nothing listens on that port");
    gateway.stop();
    assert!(gateway.log().contains("2 records stay on disk"));
    gateway.run();
    gateway.download(A, 20);
    wait_until("the commit", || committed(&gateway) == 120);
    gateway.end(Signal::SIGKILL);
    gateway.run();
    billing.run();
    gateway.drain();
    assert_eq!(
        billing.statuses()[2..],
        ["Stop", "Accounting-Off", "Accounting-On", "Start", "Stop", "Accounting-On", "Start"]
    );
    assert_eq!(billing.rows().iter().map(|row| row.input).collect::<Vec<_>>(), [100, 20, 0]);
}

#[test]
fn a_paused_gateway_catches_up_and_takes_nobody_for_dead() {
    let billing = FreeRadius::start();
    let mut gateway = with_alice(&billing, "accounting.interim_interval = '100ms'\nbilling.dead_after = '1s'");
    gateway.drain();
    gateway.process().signal(Signal::SIGSTOP);
    // At this rate the pause outlasts billing.dead_after.
    for _ in 0..150 {
        gateway.exporter.send(&[(A, 10, 1)]);
        pace(100);
    }
    gateway.process().signal(Signal::SIGCONT);
    gateway.wait_for("books/acknowledged", 1500);
    gateway.stop();
    assert_eq!((billing.rows().len(), billing.totals()["alice"]), (1, (0, 1500)));
    assert!(!gateway.log().contains("answered nothing"));
}

#[test]
fn while_the_disk_is_full_usage_is_metered_in_memory_and_the_gateway_recovers_by_itself() {
    let billing = FreeRadius::start();
    let mut gateway = with_alice(&billing, "accounting.interim_interval = '200ms'");
    gateway.download(A, 100);
    gateway.wait_for("books/acknowledged", 100);
    let process = gateway.process().0.id().to_string();
    let limit_files_to = |bytes: &str| {
        assert!(peer("prlimit").args(["--pid", &process, &format!("--fsize={bytes}:")]).status().unwrap().success())
    };

    limit_files_to("1");
    wait_until("status to say so", || gateway.command("status").contains("FAILING since"));
    gateway.download(A, 20);
    assert_eq!(gateway.json("session show user=alice")["download"]["octets"], 120);
    assert!(
        gateway
            .refusal("session start --ip 100.64.0.2")
            .contains("nothing was changed, because the store cannot be used")
    );
    assert_eq!((billing.rows()[0].input, committed(&gateway)), (100, 100));

    limit_files_to("unlimited");
    gateway.wait_for("books/acknowledged", 120);
    assert!(gateway.json("status")["store"]["error"].is_null());
    gateway.stop();
    assert_eq!(billing.totals()["alice"], (0, 120));
}

#[test]
fn a_damaged_store_stops_the_start_and_a_backup_brings_the_gateway_back() {
    let billing = FreeRadius::start();
    let mut gateway = with_alice(&billing, "");
    gateway.download(A, 100);
    wait_until("the commit", || committed(&gateway) == 100);
    let backup = gateway.path("backup.db");
    assert_eq!(gateway.json(&format!("state backup {}", backup.display()))["bindings"], 1);
    gateway.end(Signal::SIGKILL);
    std::fs::write(gateway.path("state/state.db"), "").unwrap();
    for command in ["run", "state check"] {
        assert!(gateway.refusal(command).contains("is damaged: it is cut short, to 0 bytes"));
    }
    gateway.command(&format!("state restore --latest {}", backup.display()));
    gateway.run();
    gateway.stop();
    assert_eq!(billing.totals()["alice"], (0, 100));
}

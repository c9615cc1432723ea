//! The real binary is killed while its journal is in log files, and in the middle of checkpoints.

use std::net::Ipv4Addr;

use nix::sys::signal::Signal;
use rusqlite::{Connection, OpenFlags};

use crate::peers::{Gateway, free_port, wait_until};

/// With their long names, a checkpoint takes several commits. A round of their traffic makes a row for a log file.
const SUBSCRIBERS: u32 = 5000;
/// Only a row with a part of a checkpoint is so long.
const CHECKPOINT_ROW: u64 = 512 << 10;

fn address(subscriber: u32) -> String {
    Ipv4Addr::from_bits(0x6440_0001 + subscriber).to_string()
}

/// Each subscriber and group has a size of its own, so an octet that is replayed to the wrong one shows.
fn flow_size(subscriber: u32, group: u64) -> u64 {
    20_000_000 + 2 * u64::from(subscriber) + group
}

/// The length of the journal's last row, if that is in a log file.
fn last_logged_row(gateway: &Gateway) -> Option<u64> {
    let state = Connection::open_with_flags(gateway.path("state/state.db"), OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
    let sql = "SELECT data FROM journal ORDER BY number DESC LIMIT 1";
    let place: String = state.query_row(sql, [], |row| row.get(0)).ok()?;
    place.rsplit(' ').next()?.parse().ok()
}

fn is_checkpointing(gateway: &Gateway) -> bool {
    last_logged_row(gateway).is_some_and(|length| length >= CHECKPOINT_ROW)
}

fn send_round(gateway: &mut Gateway, addresses: &[String]) {
    for (first, addresses) in (0..).step_by(500).zip(addresses.chunks(500)) {
        let of_both_groups =
            |(subscriber, address)| [0, 1].map(|group| (address, flow_size(subscriber, group), group as u16));
        let flows: Vec<(&str, u64, u16)> =
            (first..).zip(addresses.iter().map(String::as_str)).flat_map(of_both_groups).collect();
        gateway.exporter.send(&flows);
    }
}

/// `FLOWTALLY_KILLS` sets how many. Billing is away, so all that is committed must be in the sessions.
#[test]
fn kill_9_during_a_checkpoint_loses_no_committed_octet_and_repeats_none() {
    let kills: u32 = std::env::var("FLOWTALLY_KILLS").map_or(10, |count| count.parse().unwrap());
    let mut gateway = Gateway::prepare(&format!(
        "billing.server = [{{ address = '{}', secret = 'unused' }}]
         accounting.on_off = false
         subscribers.list = 'list.csv'
         reports.enabled = false
         rating_groups = {{ count = 2, max_subs = {SUBSCRIBERS}, default = true, rule = [{{ group = 1, remote_ports = [1] }}] }}",
        free_port()
    ));
    let addresses: Vec<String> = (0..SUBSCRIBERS).map(address).collect();
    let rows = addresses.iter().enumerate().map(|(subscriber, address)| format!("{subscriber:0>250},{address}\n"));
    std::fs::write(gateway.path("list.csv"), format!("user,ip\n{}", rows.collect::<String>())).unwrap();
    gateway.run();
    gateway.wait_for("sessions/active", SUBSCRIBERS.into());

    let mut rng = fastrand::Rng::with_seed(5);
    let mut committed = 0;
    let mut during_checkpoints = 0;
    for kill in 0..kills {
        let awaits_checkpoint = kill % 5 == 0;
        'rounds: for round in 1..=if awaits_checkpoint { 500 } else { rng.u64(1..6) } {
            send_round(&mut gateway, &addresses);
            let mut is_time = false;
            wait_until("the round", || {
                is_time = awaits_checkpoint && is_checkpointing(&gateway);
                is_time || gateway.figure("flows/datagrams") + gateway.figure("flows/kernel_drops") >= round * 10
            });
            if is_time {
                break 'rounds;
            }
        }
        gateway.end(Signal::SIGKILL);
        during_checkpoints += u32::from(is_checkpointing(&gateway));
        let books = gateway.json("state check")["books"].clone();
        let seen = books["seen"].as_u64().unwrap();
        assert!(seen >= committed && books["pending"] == seen, "{books} after {committed}");
        committed = seen;
        gateway.run();
    }

    let mut in_sessions = 0;
    for session in gateway.json("session list").as_array().unwrap() {
        let octets = session["download"]["octets"].as_u64().unwrap();
        let packets = session["download"]["packets"].as_u64().unwrap();
        let subscriber = session["user"].as_str().unwrap().parse().unwrap();
        assert_eq!(octets, packets / 2 * (flow_size(subscriber, 0) + flow_size(subscriber, 1)), "{session}");
        in_sessions += octets;
    }
    assert_eq!(in_sessions, committed);
    for subscriber in [0, SUBSCRIBERS / 2, SUBSCRIBERS - 1] {
        let session = gateway.json(&format!("session show {}", address(subscriber)));
        let rounds = session["download"]["packets"].as_u64().unwrap() / 2;
        let groups = [0, 1].map(|group| session["rating_groups"][group]["download"]["octets"].as_u64());
        assert_eq!(groups, [0, 1].map(|group| Some(rounds * flow_size(subscriber, group))));
    }
    assert!(committed > 0 && during_checkpoints > 0);
    println!("{kills} kills, {during_checkpoints} of them during a checkpoint: {committed} octets are in the sessions");
}

//! Billing that is slow, away for a moment, or deaf to a kind of record.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::{A, address, with_list, write_list};
use crate::peers::{Dialect, FreeRadius, Gateway, SECRET, SqlServer, pace, radclient, wait_until};

fn has_row(billing: &FreeRadius, user: &str) -> bool {
    billing.rows().iter().any(|row| row.user == user)
}

#[test]
fn held_stops_beyond_the_memory_delay_no_start() {
    let billing = FreeRadius::start();
    let gateway =
        with_list(&(billing.settings() + "accounting.late_flow_wait = '1h'\nlimits.records_in_memory = 100"), 300);
    gateway.drain();
    write_list(&gateway, "successor", 300);
    gateway.command("reload --force");
    gateway.command("session start --ip 100.64.0.1 --user ann");
    wait_until("ann's Start", || has_row(&billing, "ann"));
    assert_eq!((gateway.figure("sessions/held_stops"), has_row(&billing, "successor0")), (300, false));
}

#[test]
fn ignored_stops_hold_up_no_start_and_leave_the_server_alive() {
    let billing = FreeRadius::with("", "&Acct-Status-Type == Stop");
    let server = billing.settings().replace(" }", ", window = 16 }");
    let gateway = with_list(&(server + "billing.timeout = '1s'\nbilling.dead_after = '15s'"), 600);
    gateway.drain();
    write_list(&gateway, "user", 0);
    gateway.command("reload --force");
    gateway.command("session start --ip 100.64.0.1 --user ann");
    wait_until("ann's Start", || has_row(&billing, "ann"));
    assert!(!gateway.log().contains("has answered nothing") && gateway.figure("outbox/waiting") >= 600);
}

#[test]
fn the_last_rating_groups_outlast_a_short_outage() {
    let mut billing = FreeRadius::start();
    let groups = "billing.dead_after = '1m'\nrating_groups = { count = 2, max_subs = 50, default = true }";
    let mut gateway = with_list(&(billing.settings() + groups), 20);
    for host in 0..20 {
        gateway.download(&address(host), 100);
    }
    gateway.drain();
    // A server that hangs says nothing, where a closed port would.
    billing.kill();
    let silent = UdpSocket::bind(billing.accounting).unwrap();
    write_list(&gateway, "user", 0);
    gateway.command("reload --force");
    wait_until("some timeouts", || gateway.figure("servers/0/timeouts") >= 40);
    drop(silent);
    billing.run();
    gateway.drain();
    let with_groups =
        billing.detail().iter().filter(|packet| packet.contains_key("VasExperts-Acct-Rating-Group")).count();
    assert!(with_groups >= 20 && gateway.figure("outbox/rating_group_packets_lost") == 0, "{with_groups}");
}

#[test]
fn a_server_that_takes_one_record_at_a_time_gets_hardly_any_twice() {
    let billing = FreeRadius::start();
    let [front, back] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    for socket in [&front, &back] {
        socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    }
    let server = format!("billing.server = [{{ address = '{}', secret = '{SECRET}' }}]", front.local_addr().unwrap());
    let is_done = AtomicBool::new(false);
    let status = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut buffer = [0; 4096];
            for _ in (0..1000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                let Ok((length, client)) = front.recv_from(&mut buffer) else { continue };
                pace(25);
                back.send_to(&buffer[..length], billing.accounting).unwrap();
                if let Ok(length) = back.recv(&mut buffer) {
                    front.send_to(&buffer[..length], client).unwrap();
                }
            }
        });
        let gateway = with_list(&format!("{server}\nbilling.timeout = '1s'\nbilling.dead_after = '15s'"), 150);
        gateway.drain();
        is_done.store(true, Ordering::Relaxed);
        gateway.json("status")
    });
    assert_eq!((billing.rows().len(), &status["outbox"]["parked"]), (150, &0.into()));
    // A stall of this machine looks like a loss.
    assert!(status["servers"][0]["sent"].as_u64().unwrap() <= 180, "{}", status["servers"]);
}

#[test]
fn a_server_is_alive_again_after_its_secret_is_corrected() {
    let billing = FreeRadius::start();
    let gateway = Gateway::start(&billing.settings().replace(SECRET, "wrong"));
    wait_until("it to be dead", || gateway.json("server list")[0]["state"] == "dead");
    gateway.configure(&billing.settings());
    gateway.command("reload");
    gateway.drain();
    assert_eq!(gateway.json("server list")[0]["state"], "alive");
}

#[test]
#[ignore = "needs MariaDB: scripts/test --full"]
fn a_value_that_stock_radacct_on_mariadb_cannot_hold_is_named() {
    let database = SqlServer::start(Dialect::MariaDb);
    let billing = FreeRadius::on_mariadb(&database, "");
    let gateway = Gateway::start(&billing.settings());
    // In pairs: the widest that fits, and one more. FreeRADIUS escapes a semicolon, and in the port does so twice.
    let fitting = [
        ("NAS-Port-Id", "p".repeat(32)),
        ("NAS-Port-Id", "p;".repeat(5) + "pp"),
        ("Calling-Station-Id", "p;".repeat(12) + "pp"),
    ];
    let values =
        fitting.iter().flat_map(|(name, value)| [format!("{name} = \"{value}\""), format!("{name} = \"{value}p\"")]);
    for (number, value) in values.enumerate() {
        let start = format!(
            "Acct-Status-Type = Start, Acct-Session-Id = {number}, User-Name = user{number}, {value}, Framed-IP-Address = {}",
            address(number)
        );
        radclient(gateway.nas, "acct", "nas-secret", &start).unwrap();
    }
    gateway.command(&format!("session start --ip {A}"));
    gateway.wait_for("servers/0/answered", 5);
    wait_until("a try of each", || gateway.json("outbox list").as_array().unwrap().iter().all(|own| own["tries"] != 0));
    let records = gateway.json("outbox list");
    let doctor = gateway.attempt("doctor").stdout;
    let warnings = [
        ("user1", "NAS-Port-Id has 33 characters,"),
        ("user3", "NAS-Port-Id has 33 characters once"),
        ("user5", "Calling-Station-Id has 51 characters once"),
    ];
    for (index, (user, warning)) in warnings.into_iter().enumerate() {
        assert_eq!(records[index]["user"], user);
        assert!(gateway.command(&format!("outbox show {}", records[index]["id"])).contains(warning));
        assert!(doctor.contains(&format!("the Start of {user}: {warning}")), "{doctor}");
    }
}

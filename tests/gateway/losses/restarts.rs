//! `restart`, the last seconds of a shutdown, and what a crash leaves missing.

use std::io::{IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use nix::sys::signal::Signal;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use serde_json::{Value, json};

use super::{A, address, number_from_env, with_list, write_list};
use crate::peers::{Exporter, FreeRadius, Gateway, Sce, Totals, free_port, pace, wait_until};

const BINARY: &str = env!("CARGO_BIN_EXE_flowtally");

/// Calls `send` so often a second while `work` runs.
fn streaming<T>(per_second: u32, mut send: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let began = Instant::now();
            while !is_done.load(Ordering::Relaxed) && began.elapsed() < Duration::from_secs(600) {
                send();
                pace(per_second);
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn drain_a_long_backlog(gateway: &Gateway) {
    while let waiting @ 1.. = gateway.figure("outbox/waiting") {
        wait_until("billing to take records", || gateway.figure("outbox/waiting") != waiting);
    }
}

fn without_template(message: Vec<u8>) -> Vec<u8> {
    let length = (message.len() as u16 - 28).to_be_bytes();
    [&message[..2], &length, &message[4..16], &message[44..]].concat()
}

fn causes(gateway: &Gateway) -> Vec<Value> {
    gateway.json("report gaps").as_array().unwrap().iter().map(|gap| gap["cause"].clone()).collect()
}

/// `FLOWTALLY_RESTARTS` and `FLOWTALLY_SESSIONS` set how many.
#[test]
fn restarts_under_a_steady_stream_lose_no_flow_and_add_no_row() {
    let sessions = number_from_env("FLOWTALLY_SESSIONS", 200);
    let billing = FreeRadius::start();
    let mut gateway = with_list(&(billing.settings() + "gateway.shutdown_wait = '10m'"), sessions);
    let pid = gateway.figure("pid");
    let mut exporter = Exporter::new(gateway.flows);
    let mut rng = fastrand::Rng::with_seed(17);
    let mut sent: Totals = (0..sessions).map(|host| (format!("user{host}"), (0, 0))).collect();
    let send = || {
        let downloads: Vec<(usize, u64)> = (0..30).map(|_| (rng.usize(..sessions), rng.u64(1..100_000))).collect();
        let addresses: Vec<String> = downloads.iter().map(|(host, _)| address(*host)).collect();
        exporter
            .send(&addresses.iter().zip(&downloads).map(|(address, own)| (&**address, own.1, 443)).collect::<Vec<_>>());
        for (host, octets) in downloads {
            sent.get_mut(&format!("user{host}")).unwrap().1 += octets;
        }
    };
    streaming(1000, send, || {
        for _ in 0..number_from_env("FLOWTALLY_RESTARTS", 4) {
            assert_eq!(gateway.json("restart")["pid"], pid);
        }
    });
    gateway.wait_for("books/seen", sent.values().map(|(_, download)| download).sum());
    assert_eq!(causes(&gateway), [""; 0]);
    assert_eq!(gateway.json("status")["health"]["status"], "ok");
    drain_a_long_backlog(&gateway);
    std::fs::write(gateway.path("list.csv"), "user,ip\n").unwrap();
    gateway.command("reload --force");
    drain_a_long_backlog(&gateway);
    gateway.stop();
    let billed = billing.totals();
    let wrong = sent.iter().map(|(user, own)| (user, own, billed.get(user))).filter(|own| Some(own.1) != own.2);
    assert_eq!((wrong.take(5).collect::<Vec<_>>(), billing.rows().len()), (vec![], sessions));
    assert_eq!(billing.statuses().iter().filter(|status| *status == "Accounting-On").count(), 1);
}

#[test]
fn a_restart_keeps_tcp_connections_in_mid_message_and_data_that_waits_for_its_template() {
    let [tcp, rdr] = [free_port(), free_port()];
    let settings = format!(
        "flows.listen_tcp = ['{tcp}']\nrdr.listen = ['{rdr}']
         source = [{{ name = 'router', address = '127.0.0.1', rdr_usage = 'transaction_usage' }}]"
    );
    let mut gateway = Gateway::start(&settings);
    gateway.command("session start --ip 100.64.0.1 --user ann");
    let mut stream = TcpStream::connect(tcp).unwrap();
    let mut over_tcp = Exporter::new(gateway.flows);
    stream.write_all(&over_tcp.message(&[(A, 1, 1)])).unwrap();
    let second = without_template(over_tcp.message(&[(A, 20, 2)]));
    stream.write_all(&second[..25]).unwrap();
    let mut sce = Sce::connect(rdr);
    sce.transaction(A, 1, "", 0, 300);
    let held = without_template(gateway.exporter.message(&[(A, 4000, 3)]));
    gateway.exporter.send_bytes(&held);
    gateway.wait_for("books/seen", 301);
    gateway.wait_for("flows/datagrams", 2);

    gateway.command("restart");
    stream.write_all(&second[25..]).unwrap();
    sce.transaction(A, 1, "", 0, 50_000);
    gateway.exporter.send(&[(A, 600_000, 4)]);
    gateway.wait_for("books/seen", 654_321);
    assert_eq!(causes(&gateway), [""; 0]);
}

#[test]
fn a_copy_or_a_repeat_that_comes_after_a_restart_is_not_billed() {
    let mut gateway = with_list("", 1);
    let user = address(0);
    let from_interface = |gateway: &mut Gateway, interface: u32| {
        let ends = [(8, &[198, 51, 100, 9][..]), (12, &user.parse::<Ipv4Addr>().unwrap().octets()), (7, &[1, 187])];
        let rest = [(10, &interface.to_be_bytes()[..]), (1, &700u32.to_be_bytes()), (2, &[1])];
        gateway.exporter.send_record(&[ends, rest].concat());
    };
    from_interface(&mut gateway, 1);
    let datagram = gateway.exporter.message(&[(&user, 50, 1)]);
    gateway.exporter.send_bytes(&datagram);
    gateway.command("restart");
    gateway.exporter.send_bytes(&datagram);
    from_interface(&mut gateway, 2);
    gateway.wait_for("books/unbilled/duplicate", 700);
    assert_eq!(gateway.json("session show user0")["download"]["octets"], 750);
}

#[test]
fn the_gap_of_a_crash_begins_with_the_data_that_was_waiting_for_its_template() {
    let mut gateway = with_list("", 1);
    let sent = Timestamp::now();
    let mut router = Exporter::new(gateway.flows);
    let held = without_template(router.message(&[(&address(0), 4000, 3)]));
    router.send_bytes(&held);
    wait_until("some seconds of commits", || {
        gateway.download(&address(0), 1);
        gateway.command("session interim user0");
        Timestamp::now() > sent + Duration::from_secs(5)
    });
    gateway.end(Signal::SIGKILL);
    gateway.run();
    assert!(gateway.json("report gaps")[0]["from"].as_str().unwrap().parse::<Timestamp>().unwrap() <= sent);
}

#[test]
fn a_restart_takes_up_new_settings_and_the_installed_program_and_refused_ones_leave_the_old_process() {
    let mut gateway = Gateway::prepare("subscribers.list = 'list.csv'");
    write_list(&gateway, "user", 1);
    let link = gateway.path("flowtally");
    std::os::unix::fs::symlink(BINARY, &link).unwrap();
    gateway.spawn_as(&mut Command::new(&link));
    gateway.wait_until_ready();
    let started = gateway.json("status")["started"].clone();
    let session = gateway.json("session show user0")["session_id"].clone();

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let refused = [
        ("accounting.idle_timeout = 'soon'".into(), "is not a duration"),
        (format!("http.listen = '{}'", taken.local_addr().unwrap()), "(http.listen): Address already in use"),
        ("subscribers.list = 'absent.csv'".into(), "absent.csv"),
        ("billing.shadow = 'detail'".into(), "begin or end a shadow run"),
    ];
    for (settings, cause) in refused {
        gateway.configure(&settings);
        assert!(gateway.refusal("restart").contains(cause), "{cause}");
        let status = gateway.json("status");
        assert_eq!(
            (&status["started"], &status["health"]["problems"][0]["problem"]),
            (&started, &json!("settings_refused"))
        );
    }

    let second = free_port();
    gateway.configure(&format!(
        "subscribers.list = 'list.csv'\nflows = {{ listen = ['{}', '{second}'], threads = 2 }}",
        gateway.flows
    ));
    write_list(&gateway, "user", 2);
    std::fs::remove_file(&link).unwrap();
    assert!(gateway.refusal("restart").contains("cannot be run"));
    let script = format!("#!/bin/sh\necho \"$@\" >> '{}'\nexec '{BINARY}' \"$@\"\n", gateway.path("calls").display());
    std::fs::write(gateway.path("script"), script).unwrap();
    assert!(Command::new("install").arg(gateway.path("script")).arg(&link).status().unwrap().success());
    gateway.command("restart");
    assert!(std::fs::read_to_string(gateway.path("calls")).unwrap().lines().last().unwrap().starts_with("run"));
    gateway.download(&address(0), 5);
    Exporter::new(second).send(&[(&address(1), 70, 1)]);
    gateway.wait_for("books/seen", 75);
    assert_eq!(gateway.json("session show user0")["session_id"], session);
    assert_eq!((gateway.figure("listeners/flows/0/threads"), gateway.json("status")["refused"].is_null()), (2, true));
    gateway.stop();
    assert!(!gateway.path("state/control.sock").exists());
}

#[test]
fn flows_that_come_while_a_shutdown_waits_for_billing_are_billed_after_the_next_start() {
    let mut billing = FreeRadius::start();
    let mut gateway = with_list(&(billing.settings() + "gateway.shutdown_wait = '50s'"), 1);
    gateway.download(&address(0), 100);
    gateway.drain();
    billing.kill();
    gateway.process().signal(Signal::SIGTERM);
    gateway.wait_for_log("has answered nothing");
    gateway.exporter.send(&[(&address(0), 20, 1)]);
    billing.run();
    gateway.wait_for_log("stopped; billing has every record");
    gateway.end(Signal::SIGCONT);
    gateway.run();
    gateway.stop();
    assert_eq!(billing.totals()["user0"], (0, 120));
    assert!(!gateway.log().contains("crash"));
}

/// `FLOWTALLY_KILLS` sets how many. Each has a state of its own, so that no gap is joined to another.
#[test]
fn all_that_a_kill_loses_lies_in_a_gap_that_the_sequence_numbers_measure() {
    let mut rng = fastrand::Rng::with_seed(9);
    for _ in 0..number_from_env("FLOWTALLY_KILLS", 3) {
        let mut gateway = with_list("store.commit_interval = '1s'", 1);
        let mut exporter = Exporter::new(gateway.flows);
        let times = Mutex::new(Vec::new());
        let send = || {
            times.lock().unwrap().push(Timestamp::now());
            exporter.send(&[(&address(0), 1, 1)]);
        };
        let committed = |gateway: &Gateway| gateway.json("state check")["books"]["seen"].as_u64().unwrap() as usize;
        let kept = streaming(200, send, || {
            wait_until("a first commit", || committed(&gateway) > 1);
            let fatal = times.lock().unwrap().len() + rng.usize(..300);
            wait_until("the moment of the kill", || times.lock().unwrap().len() >= fatal);
            gateway.end(Signal::SIGKILL);
            let kept = committed(&gateway);
            gateway.run();
            wait_until("a flow", || gateway.figure("flows/records") > 0);
            kept
        });
        exporter.send(&[(A, 1 << 20, 1)]);
        wait_until("the last flow", || gateway.figure("books/seen") >= 1 << 20);
        let times = times.into_inner().unwrap();
        let missing = times.len() + (1 << 20) - gateway.figure("books/seen") as usize;

        let gaps = gateway.json("report gaps");
        let [gap] = &gaps.as_array().unwrap()[..] else { panic!("{gaps}") };
        let [from, to] = ["from", "to"].map(|end| gap[end].as_str().unwrap().parse::<Timestamp>().unwrap());
        assert!(
            gap["cause"] == "down" && times[kept..kept + missing].iter().all(|time| (from..=to).contains(time)),
            "{gap}"
        );
        // What arrives between the saving of a sequence number and the reading of the meters is billed, and counted too.
        let measured = gap["lost_records"].as_u64().unwrap() as usize;
        assert!(measured > 0 && measured.abs_diff(missing) <= 50, "{measured} of {missing}");
        assert!(gateway.log().contains("the last run ended in a crash"));
    }
}

#[test]
fn flows_wait_through_a_crash_in_the_socket_that_systemd_keeps() {
    let mut gateway = Gateway::prepare("subscribers.list = 'list.csv'");
    write_list(&gateway, "user", 1);
    let systemd = UnixDatagram::bind(gateway.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    gateway.spawn_as(Command::new(BINARY).env("NOTIFY_SOCKET", gateway.path("notify")));
    let mut text = [0; 256];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let length =
        recvmsg(&systemd, &mut [IoSliceMut::new(&mut text)], &mut control, RecvFlags::CMSG_CLOEXEC).unwrap().bytes;
    assert_eq!(&text[..length], b"FDSTORE=1\nFDNAME=flows\n");
    let Some(RecvAncillaryMessage::ScmRights(mut stored)) = control.drain().next() else { panic!("no socket came") };
    let stored: OwnedFd = stored.next().unwrap();
    gateway.wait_until_ready();
    gateway.end(Signal::SIGKILL);

    gateway.exporter.send(&[(&address(0), 700, 1)]);
    let mut shell = Command::new("sh");
    shell.args(["-c", "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$0\" \"$@\" 3<&0 </dev/null", BINARY]).stdin(stored);
    gateway.spawn_as(&mut shell);
    gateway.wait_until_ready();
    // The session that the crash ends may have it, or the next one.
    wait_until("the flow to be user0's", || gateway.json("report usage --user user0")[0]["download"]["octets"] == 700);
}

#[test]
fn missing_sequence_numbers_and_the_kernels_drops_are_gaps_and_a_late_datagram_is_none() {
    let mut gateway = with_list("flows.receive_buffer = '4KiB'", 1);
    let late = [(); 3].map(|()| gateway.exporter.message(&[(&address(0), 1, 1)]));
    for index in [0, 2, 1] {
        gateway.exporter.send_bytes(&late[index]);
    }
    gateway.wait_for("flows/records", 3);
    gateway.exporter.message(&[(A, 1, 1); 7]);
    gateway.download(&address(0), 1);
    gateway.wait_for("gaps/0/lost_records", 7);
    assert_eq!(causes(&gateway), ["sequence_gap"]);

    gateway.process().signal(Signal::SIGSTOP);
    for _ in 0..100 {
        gateway.exporter.send(&[(&address(0), 1, 1)]);
    }
    gateway.process().signal(Signal::SIGCONT);
    gateway.wait_for("gaps/1/lost_datagrams", gateway.figure("flows/kernel_drops"));
    assert_eq!(causes(&gateway), ["sequence_gap", "kernel_drops"]);
}

//! What operators and their tools do to the state directory.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::peers::{FreeRadius, Gateway, peer, wait_until};

const A: &str = "100.64.0.1";
const NOBODY: u32 = 65_534;

/// It has been restarted once, and has committed 100 octets of alice's since.
fn with_alice(billing: &FreeRadius) -> Gateway {
    let mut gateway = Gateway::start(&billing.settings());
    gateway.stop();
    gateway.run();
    gateway.command("session start --ip 100.64.0.1 --user alice");
    commit(&mut gateway, 100, 100);
    gateway
}

fn commit(gateway: &mut Gateway, octets: u64, total: u64) {
    gateway.download(A, octets);
    wait_until("the commit", || gateway.json("state check")["books"]["seen"] == total);
}

/// 20 more octets are committed, and the gateway is killed.
fn assert_nothing_is_lost(mut gateway: Gateway, billing: &FreeRadius) {
    commit(&mut gateway, 20, 120);
    gateway.end(Signal::SIGKILL);
    gateway.run();
    gateway.stop();
    assert_eq!(billing.totals()["alice"], (0, 120));
}

fn reported(gateway: &Gateway) -> u64 {
    let usage = gateway.json("report usage --user alice");
    usage.as_array().unwrap().iter().map(|row| row["download"]["octets"].as_u64().unwrap()).sum()
}

#[test]
fn the_sqlite_shell_can_read_a_running_gateways_files() {
    let billing = FreeRadius::start();
    let gateway = with_alice(&billing);
    gateway.command("outbox list");
    for (name, statement) in [("state", "integrity_check"), ("state", "wal_checkpoint"), ("reports", "integrity_check")]
    {
        let path = gateway.path(format!("state/{name}.db"));
        assert!(peer("sqlite3").arg(path).arg(format!("pragma {statement}")).output().unwrap().status.success());
        assert!(gateway.path(format!("state/{name}.db-wal")).exists());
    }
    assert!(!gateway.log().contains("ERROR"));
    assert_nothing_is_lost(gateway, &billing);
}

#[test]
fn a_state_that_is_deleted_under_the_gateway_is_written_anew() {
    for names in [&["state.db"][..], &["state.db-wal"], &["lock", "state.db-shm", "state.db-wal", "state.db"]] {
        let billing = FreeRadius::start();
        let gateway = with_alice(&billing);
        gateway.process().signal(Signal::SIGSTOP);
        for name in names {
            fs::remove_file(gateway.path("state").join(name)).unwrap();
        }
        gateway.process().signal(Signal::SIGCONT);
        gateway.wait_for_log("has been written anew with nothing lost");
        assert!(gateway.refusal("run").contains("is in use by another flowtally"));
        assert_nothing_is_lost(gateway, &billing);
    }
}

#[test]
fn a_backup_that_is_moved_over_the_state_is_set_aside() {
    let billing = FreeRadius::start();
    let gateway = with_alice(&billing);
    gateway.command(&format!("state backup {}", gateway.path("backup.db").display()));
    fs::rename(gateway.path("backup.db"), gateway.path("state/state.db")).unwrap();
    gateway.wait_for_log("the other file is kept in");
    assert_nothing_is_lost(gateway, &billing);
}

#[test]
fn a_state_that_is_overwritten_in_place_fails_the_store() {
    let billing = FreeRadius::start();
    let gateway = with_alice(&billing);
    gateway.drain();
    fs::write(gateway.path("state/state.db"), "").unwrap();
    wait_until("the store to fail", || gateway.json("status")["store"]["error"].is_string());
}

#[test]
fn deleted_report_files_are_made_anew_and_the_open_period_is_kept() {
    let billing = FreeRadius::start();
    let mut gateway = with_alice(&billing);
    assert_eq!(reported(&gateway), 100);
    for name in ["reports.db", "pipeline.db"] {
        fs::remove_file(gateway.path("state").join(name)).unwrap();
    }
    commit(&mut gateway, 20, 120);
    gateway.command("session stop 100.64.0.1");
    wait_until("the new files to have the session", || gateway.attempt("report sessions").stdout.contains("alice"));
    assert_eq!(reported(&gateway), 120);
    assert!(gateway.log().contains("was deleted or replaced while it was open"));
}

#[test]
fn a_backup_with_the_reports_brings_them_back() {
    let billing = FreeRadius::start();
    let mut gateway = with_alice(&billing);
    gateway.command("session stop 100.64.0.1");
    wait_until("the session's record", || gateway.command("report sessions").contains("alice"));
    let backup = format!("state backup --reports {}", gateway.path("copy.db").display());
    gateway.command(&backup);
    assert!(gateway.refusal(&backup).contains("copy.pipeline.db exists"));
    gateway.stop();

    fs::remove_dir_all(gateway.path("state")).unwrap();
    gateway.command(&format!("state restore {}", gateway.path("copy.db").display()));
    for name in ["reports.db", "pipeline.db"] {
        fs::copy(gateway.path(format!("copy.{name}")), gateway.path("state").join(name)).unwrap();
    }
    gateway.run();
    assert_eq!((gateway.json("report sessions").as_array().unwrap().len(), reported(&gateway)), (1, 100));
}

#[test]
fn whoever_may_only_read_can_check_a_stopped_or_killed_state() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let billing = FreeRadius::start();
        let mut gateway = with_alice(&billing);
        gateway.end(signal);
        // The shell removes the empty log as it ends.
        if signal == Signal::SIGTERM {
            peer("sqlite3").arg(gateway.path("state/state.db")).arg("pragma user_version").output().unwrap();
        }
        let set_mode =
            |name: &str, mode| fs::set_permissions(gateway.path(name), Permissions::from_mode(mode)).unwrap();
        for file in fs::read_dir(gateway.path("state")).unwrap() {
            fs::set_permissions(file.unwrap().path(), Permissions::from_mode(0o444)).unwrap();
        }
        set_mode("", 0o755);
        set_mode("state", 0o555);
        // The other user may not be able to reach the build's folder.
        peer("install").arg(env!("CARGO_BIN_EXE_flowtally")).arg(gateway.path("flowtally")).output().unwrap();
        let mut command = Command::new(gateway.path("flowtally"));
        command.args(["state", "check"]).arg(gateway.path("state"));
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        let output = command.output().unwrap();
        set_mode("state", 0o755);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}

//! A wrong wall clock destroys nothing.

use serde_json::Value;

use super::{A, DAY};
use crate::peers::{FreeRadius, Gateway, wait_until};

fn with_ann(settings: &str) -> Gateway {
    let mut gateway = Gateway::prepare(settings);
    gateway.run_with_clock(0);
    gateway.command("session start --ip 100.64.0.1 --user ann");
    gateway.download(A, 100);
    gateway
}

fn downloads(report: &Value) -> u64 {
    report.as_array().unwrap().iter().map(|row| row["download"]["octets"].as_u64().unwrap()).sum()
}

#[test]
fn a_clock_that_is_ahead_purges_no_report_and_no_file_while_running_or_at_a_start() {
    let mut gateway = with_ann(
        "reports.retention = '14d'
         output = [{ name = 'files', directory = 'csv', retention = '14d', max_lines = 1 }]
         route = [{ records = ['sessions'], to = ['files'] }]",
    );
    let end_a_session = |gateway: &mut Gateway, total: u64| {
        gateway.command("session restart ann");
        assert_eq!(downloads(&gateway.json("report sessions")), total);
        gateway.download(A, 100);
    };
    end_a_session(&mut gateway, 100);
    gateway.set_clock(15 * DAY);
    end_a_session(&mut gateway, 200);
    gateway.stop();
    gateway.run_with_clock(400 * DAY);
    end_a_session(&mut gateway, 300);
    gateway.stop();
    let files = std::fs::read_dir(gateway.path("csv")).unwrap().count();
    assert_eq!(files, gateway.json("report sessions").as_array().unwrap().len());
}

#[test]
fn a_clock_that_is_a_day_ahead_for_a_moment_moves_no_usage_and_shows_in_health() {
    let mut gateway = with_ann("");
    gateway.set_clock(DAY);
    gateway.download(A, 20);
    gateway.command("report usage");
    gateway.set_clock(0);
    gateway.download(A, 3);
    assert_eq!(downloads(&gateway.json("report usage --from yesterday --to today")), 123);
    assert_eq!(gateway.json("status")["health"]["problems"][0]["problem"], "clock_stepped");
}

#[test]
fn a_period_that_a_wrong_clock_has_opened_does_not_stay_open() {
    let mut gateway = Gateway::prepare("");
    gateway.run_with_clock(30 * DAY);
    gateway.command("session start --ip 100.64.0.1 --user ann");
    gateway.set_clock(0);
    wait_until("usage to go to the present", || {
        gateway.download(A, 1);
        downloads(&gateway.json("report usage --from yesterday --to today")) > 0
    });
}

#[test]
fn a_clock_that_is_a_year_ahead_at_a_start_lengthens_no_session() {
    for on_off in [true, false] {
        let billing = FreeRadius::start();
        let mut gateway = with_ann(&format!("{}accounting.on_off = {on_off}", billing.settings()));
        gateway.command("session interim ann");
        gateway.drain();
        gateway.end(nix::sys::signal::Signal::SIGKILL);
        gateway.run_with_clock(365 * DAY);
        gateway.command("session stop ann");
        gateway.drain();
        let rows = billing.rows();
        assert!(rows.iter().all(|row| row.session_time.is_some_and(|time| time < 600)), "{rows:?}");
        assert!(!on_off || rows[0].stopped < Some(rows[0].started + 600), "{rows:?}");
    }
}

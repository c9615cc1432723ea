//! How long the reports reach back, and what they say of what they lack.

use nix::sys::signal::Signal;

use super::{A, DAY};
use crate::peers::{FreeRadius, Gateway, wait_until};

/// Moves all that the report database holds so many days into the past.
fn age_reports(gateway: &Gateway, days: i64) {
    let database = rusqlite::Connection::open(gateway.path("state/reports.db")).unwrap();
    let tables = [
        ("sessions", ["started", "stopped"]),
        ("holdings", ["held_from", "held_until"]),
        ("usage", ["period_start", "period_end"]),
    ];
    for (table, [from, to]) in tables {
        let shift = |column: &str| format!("{column} = {column} - {}", days * DAY);
        database.execute(&format!("UPDATE {table} SET {}", [from, to, "arrived"].map(shift).join(", ")), []).unwrap();
    }
}

/// How many rows of each kind a gateway that starts leaves.
fn rows_after_a_purge(gateway: &mut Gateway) -> [usize; 3] {
    gateway.run();
    // Its first delivery purges.
    gateway.command("session start --ip 100.64.0.2 --user bob");
    gateway.command("session stop bob");
    gateway.command("report sessions");
    gateway.stop();
    let database = rusqlite::Connection::open(gateway.path("state/reports.db")).unwrap();
    let count = |table| {
        database.query_row(&format!("SELECT count(*) FROM {table} WHERE user = 'ann'"), [], |row| row.get::<_, u32>(0))
    };
    ["sessions", "holdings", "usage"].map(|table| count(table).unwrap() as usize)
}

fn with_a_past_session(settings: &str) -> Gateway {
    let mut gateway = Gateway::start(&format!("reports.usage_period = '1s'\n{settings}"));
    gateway.command("session start --ip 100.64.0.1 --user ann");
    gateway.download(A, 100);
    gateway.command("session stop ann");
    wait_until("the period to end", || gateway.json("report usage")[0]["open"] == false);
    gateway.stop();
    gateway
}

#[test]
fn by_default_sessions_and_addresses_are_kept_for_400_days_and_usage_for_100() {
    let mut gateway = with_a_past_session("");
    for (days, rows) in [(99, [1, 1, 1]), (300, [1, 1, 0]), (2, [0, 0, 0])] {
        age_reports(&gateway, days);
        assert_eq!(rows_after_a_purge(&mut gateway), rows, "after {days} more days");
    }
    assert!(
        gateway
            .command("check")
            .contains("Sessions are kept for 400d, address history for 400d, statements for 400d, and usage for 100d")
    );
    assert!(gateway.command("check").contains("of disk, for 10,000 subscribers"));
}

#[test]
fn a_retention_that_is_set_holds_for_all_and_may_be_in_months_or_years_but_not_in_m() {
    let mut gateway = with_a_past_session("reports.retention = '13mo'");
    for (days, rows) in [(397, [1, 1, 1]), (7, [0, 0, 0])] {
        age_reports(&gateway, days);
        assert_eq!(rows_after_a_purge(&mut gateway), rows, "after {days} more days");
    }
    gateway.configure("reports.retention = '3y'");
    assert!(gateway.command("check").contains("usage for 1098d"));
    gateway.configure("reports.table_retention.usage = '6m'");
    assert!(gateway.refusal("check").contains("\"6m\" is 6 minutes; write \"6mo\" for months"));
}

#[test]
fn a_report_that_reaches_past_what_is_kept_says_so_also_after_the_retention_is_raised() {
    let mut gateway = with_a_past_session("reports.retention = '14d'");
    let says_so =
        |gateway: &Gateway, report: &str| gateway.attempt(report).stderr.contains("reaches past what is kept");
    let reports = |from: &str| {
        ["sessions --from", "usage --from", "top --from", "who 100.64.0.1 --at"]
            .map(|report| format!("report {report}={from}"))
    };
    assert_eq!(reports("-13d").map(|report| says_so(&gateway, &report)), [false; 4]);
    assert_eq!(reports("-15d").map(|report| says_so(&gateway, &report)), [true; 4]);
    assert!(!says_so(&gateway, "report sessions"));

    age_reports(&gateway, 20);
    assert_eq!(rows_after_a_purge(&mut gateway), [0; 3]);
    gateway.configure("");
    rows_after_a_purge(&mut gateway);
    assert!(says_so(&gateway, "report sessions") && says_so(&gateway, "report usage --from=-15d"));
}

#[test]
fn a_report_or_a_reconciliation_that_touches_a_gap_says_so() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    gateway.command("session start --ip 100.64.0.1 --user ann");
    gateway.download(A, 100);
    let reconcile = format!("reconcile {} --from=-401d", billing.database_file().display());
    let notes = |gateway: &Gateway| {
        let commands =
            ["report usage --on today", "report sessions --json", "report top", &reconcile, "report usage --to=-3d"];
        commands.map(|command| gateway.attempt(command).stderr.contains("This touches 1 gap"))
    };
    assert_eq!(notes(&gateway), [false; 5]);
    assert!(gateway.attempt(&reconcile).stderr.contains("reaches past what is kept"));
    gateway.end(Signal::SIGKILL);
    assert_eq!(gateway.json("report gaps")[0]["cause"], "down");
    gateway.run();
    assert_eq!(notes(&gateway), [true, true, true, true, false]);
}

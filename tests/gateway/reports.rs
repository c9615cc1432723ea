//! Reports, CSV files and raw data records, as an operator meets them.

use std::fs;
use std::io::{Read, Write};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::peers::{FreeRadius, Gateway, Sce, Totals, free_port, wait_until};

fn column(report: &Value, pointer: &str) -> Vec<Value> {
    report.as_array().unwrap().iter().map(|row| row.pointer(pointer).unwrap().clone()).collect()
}

fn totals(report: &Value) -> Totals {
    let mut totals = Totals::new();
    for row in report.as_array().unwrap() {
        let (upload, download) = totals.entry(row["user"].as_str().unwrap().into()).or_default();
        *upload += row["upload"]["octets"].as_u64().unwrap();
        *download += row["download"]["octets"].as_u64().unwrap();
    }
    totals
}

fn session(gateway: &mut Gateway, user: &str, address: &str, octets: u64) {
    gateway.command(&format!("session start --ip {address} --user {user}"));
    gateway.download(address, octets);
    gateway.command(&format!("session stop {address}"));
}

/// The complete files' text.
fn files(gateway: &Gateway, directory: &str) -> Vec<String> {
    let paths = fs::read_dir(gateway.path(directory)).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().unwrap() == "csv").map(|path| fs::read_to_string(path).unwrap()).collect()
}

#[test]
fn a_session_is_reported_at_once_and_after_the_gateway_has_stopped() {
    let mut gateway = Gateway::start("");
    assert_eq!(gateway.json("report sessions"), json!([]));
    session(&mut gateway, "=ann\u{1b}[2J", "100.64.0.1", 700);
    session(&mut gateway, "bob", "100.64.0.2", 50);
    for is_running in [true, false] {
        let report = gateway.json("report sessions");
        assert_eq!(column(&report, "/user"), ["=ann\u{1b}[2J", "bob"]);
        assert_eq!(
            (&report[0]["addresses"], &report[0]["download"]),
            (&json!(["100.64.0.1"]), &json!({"octets": 700, "packets": 1}))
        );
        assert_eq!(column(&gateway.json("report sessions --address 100.64.0.2 --from -1h"), "/user"), ["bob"]);
        assert_eq!(gateway.json("report sessions --to 2020-01-01"), json!([]));
        assert!(gateway.command("report sessions --csv").contains(",'=ann"));
        assert!(gateway.command("report sessions").contains("=ann\\u{1b}[2J"));
        let usage = gateway.json("report usage --address 100.64.0.2");
        assert_eq!(totals(&usage), [("bob".into(), (0, 50))].into());
        assert_eq!(column(&gateway.json("report top --limit 1 --from 2020-01-01"), "/download/octets")[0], 700);
        if is_running {
            gateway.stop();
        }
    }
    assert!(gateway.refusal("report usage --on soon").contains("\"soon\" is not understood as a time"));
}

#[test]
fn who_names_past_and_present_holders() {
    let mut gateway = Gateway::start("");
    gateway.command("session start --ip 2001:db8:1::/56 --user ann");
    gateway.command("session start --ip 2001:db8:1::/56 --user bob --replace");
    let holders =
        gateway.attempt_with(&["report", "who", "2001:db8:1:7::9", "--at", "this month", "--json"], b"").stdout;
    let holders: Value = serde_json::from_str(&holders).unwrap();
    assert_eq!(column(&holders, "/user"), ["ann", "bob"]);
    assert_eq!((holders[0]["held_until"].is_string(), holders[1]["held_until"].is_null()), (true, true));
    assert_eq!(gateway.json("report who 2001:db8:1:7::9 --at -1h"), json!([]));
    assert!(gateway.command("report who 100.64.0.9").starts_with("Nobody is known to have held 100.64.0.9"));
    gateway.stop();
    let at = holders[1]["held_from"].as_str().unwrap();
    assert_eq!(column(&gateway.json(&format!("report who 2001:db8:1:7::9 --at {at}")), "/user").last().unwrap(), "bob");
}

#[test]
fn usage_sessions_files_and_billing_agree_across_kills() {
    let billing = FreeRadius::start();
    let outputs = "reports.usage_period = '1s'
        output = [{ name = 'finance', directory = 'csv', max_lines = 2, columns.usage = ['user', 'download_octets'] }]
        route = [{ records = ['usage'], to = ['finance'] }]";
    let mut gateway = Gateway::start(&(billing.settings() + outputs));
    gateway.command("session start --ip 100.64.0.1 --user ann");
    for round in 1..=3 {
        gateway.download("100.64.0.1", 1000 * round);
        session(&mut gateway, "bob", "100.64.0.2", round);
        gateway.end(Signal::SIGKILL);
        gateway.run();
    }
    gateway.command("session stop user=ann");
    wait_until("the last period to end", || !column(&gateway.json("report usage"), "/open").contains(&json!(true)));
    gateway.drain();
    gateway.stop();
    let billed = billing.totals();
    assert_eq!(billed["bob"], (0, 6));
    assert_eq!(
        (totals(&gateway.json("report sessions")), totals(&gateway.json("report usage"))),
        (billed.clone(), billed.clone())
    );
    let mut filed = Totals::new();
    for (user, octets) in
        files(&gateway, "csv").iter().flat_map(|file| file.lines().skip(1)).map(|line| line.split_once(',').unwrap())
    {
        filed.entry(user.into()).or_default().1 += octets.parse::<u64>().unwrap();
    }
    assert_eq!(filed, billed);
}

#[test]
fn a_broken_database_stops_nothing_else_and_loses_nothing() {
    let mut gateway = Gateway::prepare(
        "output = [{ name = 'finance', directory = 'csv', max_lines = 1, columns.sessions = ['user'] }]
         route = [{ records = ['sessions'], to = ['finance'] }]",
    );
    fs::create_dir(gateway.path("state")).unwrap();
    ["state/reports.db", "state/pipeline.db"].iter().for_each(|name| fs::write(gateway.path(name), [7; 4096]).unwrap());
    gateway.run();
    session(&mut gateway, "ann", "100.64.0.1", 700);
    assert!(gateway.command("output list").contains("pipeline.db: file is not a database"));
    fs::remove_file(gateway.path("state/pipeline.db")).unwrap();
    wait_until("the file", || files(&gateway, "csv") == ["user\nann\n"]);
    gateway.wait_for_log("the output database fails");
    wait_until("the status to show it", || gateway.command("status").contains("FAILING"));
    assert!(gateway.refusal("report sessions").contains("reports.db: file is not a database"));
    fs::remove_file(gateway.path("state/reports.db")).unwrap();
    gateway.wait_for("reports/outputs/0/waiting", 0);
    assert_eq!(column(&gateway.json("report sessions"), "/user"), ["ann"]);
}

#[test]
fn a_new_pipeline_after_a_clean_stop_repeats_no_record() {
    let mut gateway = Gateway::start(
        "output = [{ name = 'finance', directory = 'csv', max_lines = 1, columns.sessions = ['user'] }]
         route = [{ records = ['sessions'], to = ['finance'] }]",
    );
    session(&mut gateway, "ann", "100.64.0.1", 700);
    gateway.stop();
    fs::remove_file(gateway.path("state/pipeline.db")).unwrap();
    gateway.run();
    gateway.stop();
    assert_eq!(files(&gateway, "csv"), ["user\nann\n"]);
}

#[test]
#[cfg_attr(not(feature = "postgres"), ignore = "needs the Cargo feature postgres")]
fn a_reload_turns_reports_on_and_adds_and_removes_outputs() {
    let mut gateway = Gateway::start("reports.enabled = false");
    session(&mut gateway, "unreported", "100.64.0.1", 1);
    assert!(gateway.refusal("report sessions").contains("is off") && !gateway.path("state/pipeline.db").exists());
    let dead = format!("{{ name = 'dead', url = 'postgres://u:hunter2@{}/isp?password=hunter2' }}", free_port());
    gateway.configure(&format!(
        "output = [{{ name = 'finance', directory = 'csv', columns.sessions = ['user'] }}, {dead}]
         route = [{{ records = ['sessions'], to = ['finance', 'dead'] }}]"
    ));
    let mut shown = gateway.command("reload") + &gateway.command("check");
    session(&mut gateway, "ann", "100.64.0.1", 700);
    gateway.wait_for("reports/outputs/1/written", 1);
    gateway.wait_for_log("the output dead fails");
    shown += &(gateway.command("output list") + &gateway.command("status --json") + &gateway.log());
    assert!(shown.contains("postgres://u@127.0.0.1") && !shown.contains("hunter2"), "{shown}");

    gateway.configure("");
    gateway.command("reload");
    wait_until("the file to be closed", || files(&gateway, "csv") == ["user\nann\n"]);
    assert!(gateway.command("output list").contains("dead is not in the settings"));
    assert_eq!(gateway.json("output drop dead --all"), json!({"dropped": 1}));
    assert!(gateway.refusal("output retry nobody").contains("there is no output \"nobody\""));
}

#[test]
fn raw_data_records_bill_and_fill_buckets_and_a_broken_stream_closes_alone() {
    let (billing, listen) = (FreeRadius::start(), free_port());
    let settings = |kind: &str| {
        format!(
            "{}rdr = {{ listen = ['{listen}'], dictionaries = ['own.toml'] }}
             source = [{{ name = 'sce', address = '127.0.0.1', rdr_usage = '{kind}' }}]
             rating_groups = {{ count = 8, max_subs = 8, default = true }}
             bucket = [{{ name = 'sites', from = 'rdr_transaction_usage', keys = ['site = domain(access_string)'], sums = ['downstream_volume'] }}]",
            billing.settings()
        )
    };
    let mut gateway = Gateway::prepare(&settings("transaction_usage"));
    fs::write(gateway.path("own.toml"), "subscriber_usage.usage.unit = 1024").unwrap();
    gateway.run();
    gateway.command("session start --ip 100.64.0.1 --user ann");
    let (mut sce, mut broken) = (Sce::connect(listen), Sce::connect(listen));
    broken.transaction("100.64.0.1", 3, "a.example.com", 1, 100);
    broken.0.write_all(b"\x01oops").unwrap();
    assert_eq!(broken.0.read(&mut [0]).unwrap_or(0), 0);
    sce.transaction("100.64.0.1", 5, "b.example.com", 2, 20);
    sce.subscriber_usage("ann", 9, 9);
    sce.send(0x1234, &[]);
    gateway.download("100.64.0.1", 5555);
    gateway.wait_for("rdr/records", 4);
    assert_eq!(gateway.figure("rdr/broken_streams"), 1);

    gateway.configure(&settings("subscriber_usage"));
    gateway.command("reload");
    sce.subscriber_usage("ann", 1, 2);
    gateway.wait_for("rdr/records", 5);
    gateway.stop();
    assert_eq!(billing.totals(), [("ann".into(), (3 + 1024, 120 + 2048))].into());
    assert_eq!(totals(&gateway.json("report usage --group 3")), [("ann".into(), (1, 100))].into());
    assert_eq!(column(&gateway.json("report top --group 5"), "/download/octets"), [20]);
    assert_eq!(gateway.command("report buckets sites --csv"), "site,downstream_volume,records\nexample.com,120,2\n");
    let database = rusqlite::Connection::open(gateway.path("state/reports.db")).unwrap();
    assert_eq!(
        database.query_row("SELECT tag FROM rdr_unknown", [], |row| row.get::<_, String>(0)).unwrap(),
        "0x00001234"
    );
}

#[test]
fn a_bucket_sums_flows_by_a_field_of_ipfix() {
    let mut gateway = Gateway::start(
        "bucket = [{ name = 'ports', from = 'flows', fields.port = '7 integer', keys = ['port'], sums = ['download_octets'], max_age = '1s' }]",
    );
    gateway.exporter.send(&[("100.64.0.1", 10, 443), ("100.64.0.2", 200, 80), ("100.64.0.3", 5, 443)]);
    let expected = "port,download_octets,records\n80,200,1\n443,15,2\n";
    wait_until("the buckets to age", || gateway.attempt("report buckets ports --csv").stdout == expected);
}

//! The reports and the outputs, once a fixture's last day has ended.

use std::collections::BTreeMap;
use std::path::Path;

use rusqlite::Connection;
use serde_json::Value;

use super::fixture::Fixture;
use crate::peers::Totals;

/// The record keys of each table, in order.
type Keys = BTreeMap<String, Vec<String>>;

/// The reports hold `bills`, and what billing had acknowledged before the upgrade.
pub fn assert_reports_match(fixture: &Fixture, bills: &Totals) {
    let report = |what: &str| fixture.gateway.json(&format!("report {what} --from 2026-03-09 --to 2026-03-10"));
    let mut expected = bills.clone();
    for (user, octets) in [("listed", 1000), ("idle", 110), ("ended", 700)] {
        expected.entry(user.into()).or_default().1 += octets;
    }
    let sessions = report("sessions");
    let usage = report("usage");
    assert_eq!(totals_by(&sessions, "user"), expected);
    assert_eq!(totals_by(&usage, "user"), expected);
    assert_eq!(totals_by(&report("top"), "user"), expected);

    let listed: Value = rows(&usage).filter(|row| row["user"] == "listed").cloned().collect();
    let by_group = [("0", (300, 2040)), ("1", (0, 5_000_001_000)), ("2", (0, 7))];
    assert_eq!(totals_by(&listed, "rating_group"), by_group.map(|(group, octets)| (group.into(), octets)).into());
    let dialled = rows(&sessions).filter(|row| row["user"] == "dialled");
    assert_eq!(dialled.filter(|row| row["reason"] == "double_secondary_key").count(), 1);

    // A period that was open keeps its records' keys, or a node of either release would write them a second time.
    let answers: Value = serde_json::from_slice(&std::fs::read(fixture.gateway.path("answers.json")).unwrap()).unwrap();
    for before in rows(&answers["report usage --from 2026-03-01 --to 2026-03-31"]) {
        assert_eq!(rows(&usage).filter(|row| row["record_key"] == before["record_key"]).count(), 1, "{before}");
    }

    let downloads: u64 = expected.values().map(|(_, download)| download).sum();
    let home = 5_000_003_047;
    let by_package = Totals::from([("home".into(), (0, home)), ("null".into(), (0, downloads - home))]);
    assert_eq!(totals_by(&report("buckets packages"), "package"), by_package);
    assert_eq!(totals_by(&report("buckets vlans"), "vlan"), Totals::from([("7".into(), (0, 2040))]));
    let traffic = report("traffic --by customer --customer home");
    assert_eq!((&traffic[0]["in_octets"], &traffic[0]["out_octets"]), (&home.into(), &300.into()));
}

/// Both CSV outputs hold just what the report database does. One had open files, and the other its whole queue.
pub fn assert_each_record_is_written_once(fixture: &Fixture) -> Keys {
    let database = Connection::open(fixture.gateway.path("state/reports.db")).unwrap();
    let column = |sql: &str| -> Vec<String> {
        database.prepare(sql).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    };
    let mut keys = Keys::new();
    for table in column("SELECT name FROM kinds") {
        keys.insert(table.clone(), column(&format!("SELECT DISTINCT record_key FROM {table} ORDER BY 1")));
    }
    keys.retain(|_, keys| !keys.is_empty());
    assert_eq!(keys["rdr_transaction_usage"].len(), 2);
    assert_eq!(column("SELECT DISTINCT session_id FROM sessions").len(), keys["sessions"].len());
    assert_eq!(keys_in_files(&fixture.gateway.path("files")), keys);
    assert_eq!(keys_in_files(&fixture.gateway.path("blocked")), keys);
    keys
}

fn keys_in_files(folder: &Path) -> Keys {
    let mut keys = Keys::new();
    for file in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = file.file_name().into_string().unwrap();
        let (table, _) = name.split_once("-flowtally-").unwrap_or_else(|| panic!("{name} was left open"));
        let of_table = keys.entry(table.into()).or_default();
        for line in std::fs::read_to_string(file.path()).unwrap().lines().skip(1) {
            of_table.push(line.rsplit(',').next().unwrap().into());
        }
        of_table.sort();
    }
    keys
}

fn rows(report: &Value) -> impl Iterator<Item = &Value> {
    report.as_array().unwrap().iter()
}

fn totals_by(report: &Value, column: &str) -> Totals {
    let mut totals = Totals::new();
    for row in rows(report) {
        let total = totals.entry(row[column].to_string().trim_matches('"').into()).or_default();
        total.0 += row["upload"]["octets"].as_u64().unwrap_or(0);
        total.1 += row["download"]["octets"].as_u64().unwrap();
    }
    totals.retain(|_, octets| *octets != (0, 0));
    totals
}

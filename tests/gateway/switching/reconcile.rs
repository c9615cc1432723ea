//! The shadow run and `reconcile`, on what FreeRADIUS has written.

use std::fs;
use std::io::Write;
use std::net::UdpSocket;
use std::path::Path;

use flate2::write::GzEncoder;
use rusqlite::types::Value as Cell;
use serde_json::Value;

use super::assert_has;
use crate::peers::{Dialect, FreeRadius, Gateway, PASSWORD, SECRET, SqlServer, radclient, wait_until};

const USERS: [(&str, &str, u64); 3] =
    [("a", "100.64.0.1", 5_000_000_000), ("b", "100.64.0.2", 70_000), ("ж+c", "100.64.0.3", 900)];
const COLUMNS: &str = "acctsessionid, acctuniqueid, username, nasipaddress, acctstarttime, acctupdatetime, acctstoptime, \
                       acctinputoctets, acctoutputoctets, acctterminatecause";
const NOTHING: [&str; 0] = [];

/// Each user has one session, with an Interim before its last octet.
fn bill(gateway: &mut Gateway) {
    for (user, address, octets) in USERS {
        gateway.command(&format!("session start --ip {address} --user {user}"));
        gateway.download(address, octets - 1);
        gateway.command(&format!("session interim {address}"));
    }
    gateway.drain();
    for (_, address, _) in USERS {
        gateway.download(address, 1);
        gateway.command(&format!("session stop {address}"));
    }
}

fn billed() -> (FreeRadius, Gateway) {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    bill(&mut gateway);
    gateway.drain();
    (billing, gateway)
}

#[track_caller]
fn findings(gateway: &Gateway, arguments: &str) -> Vec<String> {
    let outcome = gateway.attempt(&format!("reconcile --json {arguments}"));
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{}", outcome.stderr));
    let line = |one: &Value| format!("{} {}", one["kind"].as_str().unwrap(), one["user"].as_str().unwrap_or("all"));
    let mut lines: Vec<String> = report["findings"].as_array().unwrap().iter().map(line).collect();
    assert_eq!((outcome.code, report["sessions"].as_u64()), (i32::from(!lines.is_empty()), Some(3)));
    lines.sort();
    lines
}

fn rows(billing: &FreeRadius) -> Vec<Vec<Option<String>>> {
    let database = billing.database();
    let mut statement = database.prepare(&format!("SELECT {COLUMNS} FROM radacct")).unwrap();
    let cell = |cell: Cell| match cell {
        Cell::Integer(number) => Some(number.to_string()),
        Cell::Text(text) => Some(text),
        _ => None,
    };
    let rows =
        statement.query_map([], |row| (0..COLUMNS.split(',').count()).map(|index| row.get(index).map(cell)).collect());
    rows.unwrap().map(Result::unwrap).collect()
}

/// The `detail` file, plain and compressed, and the table in SQLite and as CSV.
fn every_form(billing: &FreeRadius, folder: &Path) -> [String; 4] {
    let (compressed, csv) = (folder.join("detail.gz"), folder.join("radacct.csv"));
    let mut encoder = GzEncoder::new(fs::File::create(&compressed).unwrap(), flate2::Compression::fast());
    encoder.write_all(&fs::read(billing.detail_file()).unwrap()).unwrap();
    encoder.finish().unwrap();
    let lines = rows(billing)
        .into_iter()
        .map(|row| row.into_iter().map(Option::unwrap_or_default).collect::<Vec<_>>().join(","));
    fs::write(&csv, format!("{COLUMNS}\n{}\n", lines.collect::<Vec<String>>().join("\n"))).unwrap();
    [billing.detail_file(), compressed, billing.database_file(), csv].map(|path| path.display().to_string())
}

#[test]
fn a_clean_run_has_no_finding_and_swapped_directions_are_one() {
    let (billing, mut gateway) = billed();
    let forms = every_form(&billing, &gateway.path(""));
    for form in forms.iter().chain([&forms.join(" ")]) {
        assert_eq!(findings(&gateway, form), NOTHING, "{form}");
        assert_eq!(findings(&gateway, &format!("{form} --input upload")), ["swapped_directions all"], "{form}");
    }
    gateway.stop();
    assert_has(
        &gateway.command(&format!("reconcile {} --from yesterday", forms[0])),
        "No difference was found for 3 users.",
    );
    assert_has(&gateway.refusal(&format!("reconcile {} --table acct", forms[2])), "no such table: acct");
}

#[test]
fn a_lost_stop_and_a_wrong_total_are_found_in_every_form() {
    let billing = FreeRadius::with("", "&User-Name == 'b' && &Acct-Status-Type == Stop");
    let mut gateway = Gateway::start(&billing.settings());
    bill(&mut gateway);
    wait_until("two Stops", || billing.rows().iter().filter(|row| row.stopped.is_some()).count() == 2);
    billing.database().execute("UPDATE radacct SET acctinputoctets = 705032704 WHERE username = 'a'", []).unwrap();
    let detail = fs::read_to_string(billing.detail_file()).unwrap();
    fs::write(billing.detail_file(), detail.replace("Input-Gigawords = 1", "Input-Gigawords = 0")).unwrap();

    for form in every_form(&billing, &gateway.path("")) {
        assert_eq!(findings(&gateway, &form), ["difference a", "difference b", "open b"], "{form}");
        assert_eq!(findings(&gateway, &format!("{form} --tolerance 1%")), ["difference a", "open b"], "{form}");
    }
    let shown = gateway.attempt(&format!("reconcile {}", billing.database_file().display())).stdout;
    assert_has(
        &shown.split_whitespace().collect::<Vec<&str>>().join(" "),
        "totals differ a 5,000,000,000 705,032,704 0 0",
    );
    billing.database().execute("DELETE FROM radacct WHERE username LIKE 'ж%'", []).unwrap();
    assert!(findings(&gateway, billing.database_file().to_str().unwrap()).contains(&"missing ж+c".into()));
}

#[test]
fn a_shadow_run_sends_nothing_and_is_compared_with_another_systems_rows() {
    let (billing, listener) = (FreeRadius::start(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let server = format!("billing.server = [{{ address = '{}', secret = 's' }}]\n", listener.local_addr().unwrap());
    let shadowing = format!("{server}billing.shadow = 'shadow.detail'");
    let (mut old, mut right, mut wrong) = (
        Gateway::start(&billing.settings()),
        Gateway::start(&shadowing),
        Gateway::start("billing.shadow = 'shadow.detail'"),
    );
    for (user, address, octets) in USERS {
        for (gateway, error) in [(&mut old, 0), (&mut right, octets / 200), (&mut wrong, u64::from(user == "b") * 9000)]
        {
            gateway.command(&format!("session start --ip {address} --user {user}"));
            gateway.download(address, octets + error);
        }
    }
    [&mut old, &mut right, &mut wrong].into_iter().for_each(Gateway::stop);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.recv(&mut [0; 20]).is_err());

    for form in every_form(&billing, &old.path("")) {
        for (gateway, expected) in [(&right, &NOTHING[..]), (&wrong, &["difference b"])] {
            assert_eq!(findings(gateway, &form), expected);
            assert_eq!(
                findings(gateway, &format!("{form} --shadow {}", gateway.path("shadow.detail").display())),
                expected
            );
        }
    }
    right.configure(&server);
    assert_has(&right.refusal("run"), "the stored state comes from a shadow run");
}

#[test]
fn freeradius_takes_a_shadow_runs_packets_and_writes_the_same_lines() {
    let mut gateway =
        Gateway::start("billing.shadow = 'shadow.detail'\nrating_groups = { count = 2, max_subs = 9, default = true }");
    bill(&mut gateway);
    assert_has(&gateway.command("explain user=a"), "This is a shadow run");
    gateway.stop();
    let (billing, written) = (FreeRadius::start(), fs::read_to_string(gateway.path("shadow.detail")).unwrap());
    // radclient knows the stock dictionaries alone, and the others are added on receipt or in the local time zone.
    let is_compared = |line: &&str| {
        line.starts_with('\t') && !["VasExperts", "Timestamp", "Unique"].iter().any(|part| line.contains(part))
    };
    let lines = |text: &str| text.lines().filter(is_compared).map(|line| format!("{line}\n")).collect::<String>();
    for packet in written.split_terminator("\n\n") {
        radclient(billing.accounting, "acct", SECRET, &lines(packet)).unwrap();
    }
    assert_eq!(lines(&fs::read_to_string(billing.detail_file()).unwrap()), lines(&written));
    assert_eq!(findings(&gateway, billing.database_file().to_str().unwrap()), NOTHING);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/test --full"]
fn radacct_is_read_from_postgresql() {
    read_from(Dialect::Postgres, "postgresql", "to_timestamp", "GRANT SELECT ON radacct TO gateway");
}

#[test]
#[ignore = "needs MariaDB: scripts/test --full"]
fn radacct_is_read_from_mariadb_in_the_servers_time_zone() {
    let preparation = "SET GLOBAL time_zone = '+05:00'; ALTER TABLE radacct CONVERT TO CHARACTER SET utf8mb4";
    read_from(Dialect::MariaDb, "mysql", "from_unixtime", preparation);
}

/// The rows are copied into the stock schema, with times converted as the stock queries do.
fn read_from(dialect: Dialect, schema: &str, time: &str, preparation: &str) {
    let ((billing, gateway), server) = (billed(), SqlServer::start(dialect));
    server.query(&format!("{};{preparation}", FreeRadius::schema(schema))).unwrap();
    for row in rows(&billing) {
        let cells = COLUMNS.split(", ").zip(row).map(|(name, cell)| match cell.unwrap() {
            cell if name.ends_with("time") => format!("{time}({cell})"),
            cell => format!("'{cell}'"),
        });
        server
            .query(&format!("INSERT INTO radacct ({COLUMNS}) VALUES ({})", cells.collect::<Vec<String>>().join(", ")))
            .unwrap();
    }
    assert_eq!(findings(&gateway, &server.url()), NOTHING);
    let report = gateway.json(&format!("reconcile {}", server.url()));
    let ends: jiff::Timestamp = report["billing_ends"].as_str().unwrap().parse().unwrap();
    assert_eq!(Some(ends.as_second()), billing.rows().iter().filter_map(|row| row.stopped).max());

    server.query("UPDATE radacct SET acctstoptime = NULL, acctoutputoctets = 5 WHERE username = 'b'").unwrap();
    fs::write(gateway.path("url"), server.url() + "\n").unwrap();
    assert_eq!(
        findings(&gateway, &format!("--url-file {}", gateway.path("url").display())),
        ["difference b", "open b"]
    );
    let refused = gateway.refusal(&format!("reconcile {} --table acct", server.url()));
    assert!(refused.contains("cannot read acct at") && !refused.contains(PASSWORD), "{refused}");
}

//! The upgrade of a state of format 1 happens whole or not at all.

use std::process::Command;

use nix::sys::signal::Signal;
use rusqlite::{Connection, OpenFlags};

use super::fixture::Fixture;
use super::{billed, billing_that_accepts_all, bills};
use crate::peers::{Dialect, Process, SqlServer, peer, wait_until};

const UPGRADED: &str = "the state was upgraded from format 1 to 2";
const FLOWTALLY: &str = env!("CARGO_BIN_EXE_flowtally");

/// The format, and each row's number and bytes.
fn stored(fixture: &Fixture) -> (i64, Vec<String>) {
    let path = fixture.gateway.path("state/state.db");
    let database = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
    let tables =
        ["head", "journal", "outbox", "events"].map(|table| format!("SELECT number || hex(data) FROM {table}"));
    let mut statement = database.prepare(&tables.join(" UNION ALL ")).unwrap();
    let rows = statement.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect();
    (database.pragma_query_value(None, "user_version", |row| row.get(0)).unwrap(), rows)
}

/// Runs the gateway under `wrapper` until it ends by itself, and returns its log.
fn run_to_its_end(fixture: &Fixture, mut wrapper: Command) -> String {
    let log = fixture.gateway.path("log");
    wrapper.args([FLOWTALLY, "run", "-c", "flowtally.toml"]).current_dir(fixture.gateway.path(""));
    assert!(!Process::spawn(&mut wrapper, &log).wait().success());
    std::fs::read_to_string(log).unwrap()
}

#[test]
fn commands_that_only_read_leave_a_state_in_format_1() {
    let fixture = Fixture::unpack("killed", "");
    let before = stored(&fixture);
    let checked = fixture.gateway.json("state check");
    let copy = fixture.gateway.json(&format!("state backup {}", fixture.gateway.path("new.db").display()));
    assert_eq!(copy, checked);
    assert_eq!((before.0, before.1.len()), (1, 131));
    assert!(stored(&fixture) == before);
}

#[test]
#[ignore = "needs strace; scripts/test --full runs it"]
fn a_kill_at_any_write_of_the_upgrade_leaves_the_old_state_or_the_new() {
    let billing = billing_that_accepts_all();
    let killed_at = |call: &str, count: u32| {
        let fixture = Fixture::unpack("killed", &billing.settings());
        let before = stored(&fixture);
        let audit = fixture.gateway.json("state check");
        let mut strace = peer("strace");
        strace.args(["-o", "/dev/null", "-e", &format!("inject={call}:signal=KILL:when={count}")]);
        strace.arg("-P").arg(fixture.gateway.path("state/state.db-wal"));
        let log = run_to_its_end(&fixture, strace);
        assert!(!log.contains(UPGRADED), "{log}");
        assert_eq!(fixture.gateway.json("state check"), audit, "after {call} number {count}");
        let after = stored(&fixture);
        assert!(after == before || after.0 == 2, "after {call} number {count}");
        (fixture, after.0)
    };
    let (mut upgraded, format) = killed_at("fsync", 1);
    assert_eq!(format, 2);
    // Each page takes two writes: its header in the log, and its content.
    let writes = 2 * (log_size(&upgraded) - log_size(&Fixture::unpack("killed", ""))) / (24 + 4096);
    assert!(writes >= 4, "{writes}");
    for count in 1..writes {
        assert_eq!(killed_at("pwrite64", count as u32).1, 1, "after write number {count}");
    }
    let (mut interrupted, format) = killed_at("pwrite64", writes as u32);
    assert_eq!(format, 1);

    interrupted.bill_and_close_the_day();
    assert!(interrupted.gateway.log().contains(UPGRADED));
    assert_eq!(billed(&billing), bills());
    upgraded.start();
    assert!(!upgraded.gateway.log().contains(UPGRADED));
}

fn log_size(fixture: &Fixture) -> u64 {
    std::fs::metadata(fixture.gateway.path("state/state.db-wal")).unwrap().len()
}

#[test]
#[cfg_attr(not(feature = "snmp"), ignore = "the fixture needs the Cargo feature snmp")]
fn an_upgrade_that_meets_a_full_disk_leaves_the_old_state() {
    let fixture = Fixture::unpack("killed", "");
    let before = stored(&fixture);
    let mut prlimit = peer("prlimit");
    prlimit.arg(format!("--fsize={}", log_size(&fixture) + 5000));
    let log = run_to_its_end(&fixture, prlimit);
    assert!(log.contains("state.db cannot be used: disk I/O error"), "{log}");
    assert!(stored(&fixture) == before);
}

#[test]
#[cfg_attr(not(feature = "snmp"), ignore = "the fixture needs the Cargo feature snmp")]
fn an_upgrade_that_meets_an_unreadable_record_leaves_the_old_state() {
    let fixture = Fixture::unpack("stopped", "");
    let database = Connection::open(fixture.gateway.path("state/state.db")).unwrap();
    let last: i64 = database.query_row("SELECT max(number) FROM outbox", [], |row| row.get(0)).unwrap();
    let checksum = crc32fast::hash(&[&last.to_be_bytes()[..], b"x"].concat());
    database.execute("UPDATE outbox SET data = x'78', checksum = ?1 WHERE number = ?2", (checksum, last)).unwrap();
    drop(database);
    let before = std::fs::read(fixture.gateway.path("state/state.db")).unwrap();

    let refusal = fixture.gateway.refusal("run");
    assert!(refusal.contains(&format!("row {last} of the outbox is unreadable")), "{refusal}");
    assert!(std::fs::read(fixture.gateway.path("state/state.db")).unwrap() == before);
    assert_eq!(stored(&fixture).0, 1);
}

#[test]
#[ignore = "needs PostgreSQL; scripts/test --full runs it"]
fn a_node_that_is_killed_at_any_step_of_the_upgrade_leaves_its_group_in_format_1() {
    let billing = billing_that_accepts_all();
    let database = SqlServer::start(Dialect::Postgres);
    let mut fixture = Fixture::unpack_group(&database, &billing.settings());
    let query = |sql: &str| database.query(sql).unwrap();
    let stored = || {
        query(
            "SELECT 0, commits, data FROM flowtally_store_heads
             UNION ALL SELECT kind, number, data FROM flowtally_store_rows WHERE kind < 4 ORDER BY 1, 2",
        )
    };
    let before = stored();
    query("CREATE FUNCTION hang() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(50); RETURN NEW; END'");
    for (table, when) in [
        ("heads", "FOR EACH ROW WHEN (old.data <> new.data)"),
        ("rows", "FOR EACH ROW WHEN (new.kind = 1)"),
        ("rows", "FOR EACH ROW WHEN (new.kind = 2)"),
        ("rows", "INITIALLY DEFERRED FOR EACH ROW"),
    ] {
        query(&format!(
            "CREATE CONSTRAINT TRIGGER hang AFTER UPDATE ON flowtally_store_{table} {when} EXECUTE FUNCTION hang()"
        ));
        fixture.gateway.spawn();
        let hanging = "FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        wait_until("the upgrade to hang", || query(&format!("SELECT count(*) {hanging}")) == ["1"]);
        fixture.gateway.end(Signal::SIGKILL);
        query(&format!("SELECT pg_terminate_backend(pid) {hanging}; DROP TRIGGER hang ON flowtally_store_{table}"));
        assert!(stored() == before, "{when}");
    }
    fixture.bill_and_close_the_day();
    assert_eq!(billed(&billing), bills());
    // The second start has found no group of format 1 left.
    assert_eq!(query("SELECT version FROM flowtally_store_format"), ["2"]);
}

#[test]
#[ignore = "needs PostgreSQL; scripts/test --full runs it"]
fn an_upgrade_leaves_other_groups_alone_and_counts_on_no_standby_of_the_old_release() {
    let billing = billing_that_accepts_all();
    let database = SqlServer::start(Dialect::Postgres);
    let mut fixture = Fixture::unpack_group(&database, &billing.settings());
    let query = |sql: &str| database.query(sql).unwrap();
    query(
        r#"INSERT INTO flowtally_store_groups (name, claims) VALUES ('south', '{"nas_ips":[],"sources":[]}');
           INSERT INTO flowtally_store_heads SELECT 'south', epoch, commits, data, checksum FROM flowtally_store_heads"#,
    );
    let south = "SELECT data, version FROM flowtally_store_heads, flowtally_store_format WHERE name = 'south'";
    let before = query(south);
    fixture.start();
    fixture.gateway.stop();
    fixture.start();
    assert_eq!(query(south), before);

    query(
        "INSERT INTO flowtally_store_nodes VALUES (1, 'default', 'behind', '0.1.0', now(), now() + '1 hour', NULL, NULL)",
    );
    let nodes = fixture.gateway.json("cluster status")["groups"][0]["nodes"].clone();
    assert_eq!((&nodes[0]["node"], &nodes[0]["ready"]), (&"behind".into(), &false.into()), "{nodes}");
    assert_eq!(nodes[0]["hindrance"], "its flowtally is too old to read the cluster's state; upgrade it");
    query(
        "INSERT INTO flowtally_store_nodes SELECT 2, name, 'abreast', version || '+format.2', since, seen FROM flowtally_store_nodes WHERE id = 1",
    );
    wait_until("the standby of this release", || fixture.gateway.figure("cluster/standbys_ready") > 0);
    assert_eq!(fixture.gateway.figure("cluster/standbys_ready"), 1);
}

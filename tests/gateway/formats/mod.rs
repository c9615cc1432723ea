//! Each released format opens whole. The archives in `tests/formats` never change.

mod devices;
mod fixture;
mod outputs;
mod upgrade;

use std::net::UdpSocket;

use fixture::Fixture;
use serde_json::json;

use crate::peers::{Dialect, FreeRadius, Gateway, SECRET, SqlServer, Tap, Totals, peer, wait_for, wait_until};

fn billing_that_accepts_all() -> FreeRadius {
    FreeRadius::with("DEFAULT Auth-Type := Accept\n\tMessage-Authenticator := 0x00\n", "")
}

fn billed(billing: &FreeRadius) -> Totals {
    billing.totals().into_iter().filter(|(_, octets)| *octets != (0, 0)).collect()
}

/// What billing had yet to acknowledge in full, with what [`devices::go_on`] adds.
fn bills() -> Totals {
    let downloads = [
        ("idle", 11),
        ("operator", 120),
        ("100.64.0.4", 130),
        ("dialled", 140),
        ("counted", 1000 + 500),
        ("held", 400 + 44),
        ("successor", 410),
        ("rebooted", 150),
        ("returned", 160),
        ("accepted", 170),
        ("asking", 180),
        ("sampled", 2000 + 300),
        ("totalled", 6000 + 500),
        ("batched", 800),
        ("running", 900 + 100),
        ("parked", 190),
        ("stopped", 200),
        ("raw", 210),
    ];
    let mut bills: Totals = downloads.into_iter().map(|(user, octets)| (user.into(), (0, octets))).collect();
    bills.insert("listed".into(), (300, 5_000_002_040 + 7));
    bills
}

#[test]
#[cfg_attr(not(feature = "snmp"), ignore = "the fixture needs the Cargo feature snmp")]
fn a_killed_gateway_of_format_1_goes_on_exactly_and_writes_each_record_once() {
    let billing = billing_that_accepts_all();
    let mut fixture = Fixture::unpack("killed", &billing.settings());
    fixture.assert_gives_the_answers_of_its_release();

    fixture.bill_and_close_the_day();
    assert_eq!(billed(&billing), bills());
    outputs::assert_reports_match(&fixture, &bills());
    outputs::assert_each_record_is_written_once(&fixture);
}

#[test]
#[cfg_attr(not(feature = "snmp"), ignore = "the fixture needs the Cargo feature snmp")]
fn a_stopped_gateway_of_format_1_goes_on_exactly_and_writes_each_record_once() {
    let billing = billing_that_accepts_all();
    let mut fixture = Fixture::unpack("stopped", &billing.settings());
    fixture.assert_gives_the_answers_of_its_release();

    fixture.bill_and_close_the_day();
    // The shutdown has released the held Stop, so the late flow finds no session.
    let mut bills = bills();
    bills.insert("held".into(), (0, 400));
    assert_eq!(fixture.gateway.json("state check")["books"]["unbilled"]["late"], 44);
    assert_eq!(billed(&billing), bills);
    outputs::assert_reports_match(&fixture, &bills);
    outputs::assert_each_record_is_written_once(&fixture);
}

#[test]
#[ignore = "needs PostgreSQL; scripts/test --full runs it"]
fn a_group_of_format_1_goes_on_exactly_and_writes_each_record_once() {
    let billing = billing_that_accepts_all();
    let database = SqlServer::start(Dialect::Postgres);
    let mut fixture = Fixture::unpack_group(&database, &billing.settings());
    fixture.assert_gives_the_answers_of_its_release();

    database.query("ALTER TABLE flowtally_sessions DROP CONSTRAINT picky").unwrap();
    fixture.start();
    let refused = fixture.gateway.json("output show sql");
    assert_eq!((&refused[0]["kind"], &refused[0]["record"]["user"]), (&json!("sessions"), &json!("ended")));
    assert_eq!(fixture.gateway.command("output retry sql"), "Queued 1 record again.\n");
    fixture.go_on_and_close_the_day();
    assert_eq!(billed(&billing), bills());
    outputs::assert_reports_match(&fixture, &bills());
    for (table, keys) in outputs::assert_each_record_is_written_once(&fixture) {
        assert_eq!(database.query(&format!("SELECT record_key FROM flowtally_{table} ORDER BY 1")), Ok(keys));
    }
}

#[test]
#[cfg_attr(not(feature = "snmp"), ignore = "the fixture needs the Cargo feature snmp")]
fn the_latest_backup_of_format_1_is_restored_whole() {
    let billing = billing_that_accepts_all();
    let mut fixture = Fixture::unpack("killed", &billing.settings());
    let backup = fixture.gateway.path("backup.db");
    let bytes = std::fs::read(&backup).unwrap();
    let checked = fixture.gateway.json(&format!("state check {}", backup.display()));
    assert_eq!((&checked["bindings"], &checked["outbox"]), (&json!(19), &json!(11)));
    fixture.gateway.command(&format!("state restore {} --latest", backup.display()));
    assert!(std::fs::read(&backup).unwrap() == bytes, "the backup has changed");

    fixture.bill_and_close_the_day();
    assert_eq!(billed(&billing), bills());
    outputs::assert_reports_match(&fixture, &bills());
    outputs::assert_each_record_is_written_once(&fixture);
}

#[test]
#[cfg_attr(not(feature = "snmp"), ignore = "the fixture needs the Cargo feature snmp")]
fn an_older_backup_of_format_1_bills_only_its_final_stops() {
    let billing = billing_that_accepts_all();
    let mut fixture = Fixture::unpack("killed", &billing.settings());
    let restored = fixture.gateway.json(&format!("state restore {}", fixture.gateway.path("backup.db").display()));
    assert_eq!(restored["books"]["pending"], 190 + 200);
    assert_eq!(restored["books"]["unbilled"]["unreported"], 15_380 - 190 - 200);

    fixture.start();
    fixture.gateway.wait_for("books/pending", 0);
    fixture.gateway.stop();
    assert_eq!(billed(&billing), Totals::from([("parked".into(), (0, 190)), ("stopped".into(), (0, 200))]));
}

#[test]
#[cfg_attr(not(feature = "snmp"), ignore = "the fixture needs the Cargo feature snmp")]
fn stored_templates_that_cannot_be_read_are_named_in_the_log() {
    let mut fixture = Fixture::unpack("killed", "");
    let database = rusqlite::Connection::open(fixture.gateway.path("state/state.db")).unwrap();
    // The change that holds the templates of 127.0.0.3. A time and a length follow, and then their count.
    let change = [11, 0, 127, 0, 0, 3];
    let last = "SELECT number, data FROM journal WHERE instr(data, ?1) ORDER BY number DESC";
    let (number, mut row): (i64, Vec<u8>) = database.query_row(last, [change], |row| row.try_into()).unwrap();
    let count = row.windows(change.len()).position(|bytes| bytes == change).unwrap() + change.len() + 6 + 1;
    assert_eq!(std::mem::replace(&mut row[count], 100), 2);
    let checksum = crc32fast::hash(&[&number.to_be_bytes()[..], &row].concat());
    database.execute("UPDATE journal SET data = ?1, checksum = ?2 WHERE number = ?3", (row, checksum, number)).unwrap();
    drop(database);

    fixture.start();
    fixture.gateway.wait_for_log("the stored templates and sampling rates of the exporter 127.0.0.3 are unreadable");
}

#[test]
#[cfg_attr(not(feature = "snmp"), ignore = "the fixture needs the Cargo feature snmp")]
fn sessions_of_format_1_keep_their_dialect_their_class_and_their_rating_groups() {
    let billing = billing_that_accepts_all();
    // A stored dialect belongs to its server's address.
    let front = wait_for("the address of the fixture's billing", || UdpSocket::bind("127.0.31.1:11813").ok());
    let tap = Tap::on(front, billing.accounting);
    let server = format!("address = '{}', auth_address = '{}', secret = '{SECRET}'", tap.address, billing.auth);
    let mut fixture =
        Fixture::unpack("killed", &format!("billing.server = [{{ {server}, add.Connect-Info = 'new/${{user}}' }}]"));
    fixture.start();
    fixture.gateway.stop();

    let detail = billing.detail();
    let stops = |user: &str, attribute: &str| {
        let of_user = detail.iter().filter(|packet| packet.get("User-Name").is_some_and(|name| name[0] == user));
        let stops = of_user.filter(|packet| packet["Acct-Status-Type"][0] == "Stop");
        let mut values: Vec<String> = stops.map(|packet| packet[attribute].join(" ")).collect();
        values.dedup();
        values
    };
    assert_eq!(stops("listed", "Connect-Info"), ["old/listed", "new/listed"]);
    assert_eq!(stops("operator", "Delegated-IPv6-Prefix"), ["2001:db8:3::/56"]);
    assert_eq!(stops("dialled", "Calling-Station-Id"), ["line-5"]);
    assert_eq!(stops("dialled", "Class"), ["0x676f6c64"]);
    assert_eq!(stops("accepted", "Class"), ["0x73696c766572"]);
    assert_eq!(stops("held", "Acct-Terminate-Cause"), ["User-Request"]);
    let groups = detail.iter().rfind(|packet| {
        packet.contains_key("VasExperts-Acct-Rating-Group") && packet["Connect-Info"][0] == "old/listed"
    });
    assert_eq!(groups.unwrap()["VasExperts-Acct-Rating-Group"], ["0", "1"]);
    assert_eq!(groups.unwrap()["VasExperts-Acct-Input-Octets-64"], ["2040", "5000000000"]);
}

/// It was killed while billing was down, with a listed session, a stopped one, one of a NAS, a held Stop, and a flow
/// of nobody's.
#[test]
fn a_state_directory_of_format_1_gives_its_reports_and_bills_all_that_it_held() {
    let billing = FreeRadius::start();
    let settings = "subscribers.list = 'list.csv'\nrating_groups = { count = 2, max_subs = 10, default = true }";
    let mut gateway = Gateway::prepare(&(billing.settings() + settings));
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/1.tar.gz");
    assert!(peer("tar").args(["-xzf", archive, "-C"]).arg(gateway.path("")).status().unwrap().success());

    let books = gateway.json("state check")["books"].clone();
    assert_eq!((&books["pending"], &books["unbilled"]["no_session"]), (&json!(5_000_000_900_u64), &json!(9)));
    let sessions = gateway.json("report sessions --from 2026-12-01");
    assert_eq!((&sessions[0]["user"], &sessions[0]["download"]["octets"]), (&json!("stopped"), &json!(200)));

    gateway.run();
    // The held Stop goes at the shutdown, if its time has not come.
    wait_until("the backlog", || gateway.figure("books/acknowledged") >= 5_000_000_500);
    let status = gateway.json("status");
    assert!(status["reports"]["error"].is_null() && status["books"]["balanced"] == true, "{status}");
    gateway.stop();
    let expected = [("listed", 5_000_000_000), ("stopped", 200), ("dialled", 300), ("held", 400)];
    assert_eq!(
        billing.totals(),
        expected.map(|(user, octets)| (user.into(), (0, octets))).into_iter().collect::<Totals>()
    );
}

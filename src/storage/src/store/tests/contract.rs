//! The same tests on both back ends, and those of the lease on a real PostgreSQL.

#[allow(dead_code, clippy::unwrap_used, reason = "the tests of the binary use the rest")]
#[path = "../../../../../tests/gateway/peers"]
mod peers {
    mod process;
    pub mod sql;
}

use std::time::Duration;

use engine::cluster::{Claims, NodeId};
use engine::{PageRequest, Seq};
use peers::sql::{Dialect, SqlServer};
use tempfile::TempDir;

use super::*;
use crate::sql::DatabaseUrl;
use crate::store::backend::Write;

trait Fixture {
    type Store: Backend;

    /// What a process has after its start.
    fn open(&self) -> Self::Store;

    /// Runs `DELETE FROM` or `UPDATE … SET` on one row, behind the store's back.
    fn tamper(&self, table: StateTable, number: u64, statement: &str);
}

struct OnDisk(TempDir);

struct InDatabase(SqlServer, Cluster);

impl OnDisk {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        drop(Sqlite::create(&folder.path().join("state.db")).unwrap());
        Self(folder)
    }
}

impl Fixture for OnDisk {
    type Store = Sqlite;

    fn open(&self) -> Sqlite {
        let mut store = Sqlite::open(&self.0.path().join("state.db"), true).unwrap();
        store.allow_writing().map(|()| store).unwrap()
    }

    fn tamper(&self, table: StateTable, number: u64, statement: &str) {
        let sql = format!("{} WHERE number = {number}", statement.replace('…', table.name()));
        assert_eq!(rusqlite::Connection::open(self.0.path().join("state.db")).unwrap().execute(&sql, []), Ok(1));
    }
}

impl InDatabase {
    /// The node 1 holds the lease, in epoch 1.
    fn new() -> Self {
        let server = SqlServer::start(Dialect::Postgres);
        let url = DatabaseUrl::parse(&server.url()).unwrap();
        let cluster = Cluster { url, name: "g".into(), node: "a".into(), lease: Duration::from_secs(600), buffer: 0 };
        let mut registry = Registry::new(&cluster);
        registry.join(&Claims::default()).unwrap();
        assert!(registry.acquire(NodeId(1), 0).unwrap());
        Self(server, cluster)
    }
}

impl Fixture for InDatabase {
    type Store = Postgres;

    fn open(&self) -> Postgres {
        Postgres::new(&self.1, Some(1))
    }

    fn tamper(&self, table: StateTable, number: u64, statement: &str) {
        let statement = statement.replace('…', "flowtally_store_rows");
        let changed =
            self.0.query(&format!("{statement} WHERE kind = {} AND number = {number} RETURNING 1", table as u8));
        assert_eq!(changed.unwrap(), ["1"]);
    }
}

fn fifty_sessions(fixture: &impl Fixture) {
    let mut store = fixture.open();
    let mut engine = engine(store.load().unwrap());
    start(&mut store, &mut engine, 0..50);
}

fn numbers(rows: &mut impl Backend, table: StateTable) -> Vec<u64> {
    let mut numbers = Vec::new();
    let mut note = |number, _: &[u8]| {
        numbers.push(number);
        Ok(true)
    };
    rows.scan(table, 0, &mut note).unwrap();
    numbers
}

fn all_that_is_committed_is_there_for_the_next_process(fixture: &impl Fixture) {
    fifty_sessions(fixture);
    let mut store = fixture.open();
    assert_eq!(store.audit().map(|audit| (audit.bindings, audit.backlog)).unwrap(), (50, 51));
    assert_eq!(engine(store.load().unwrap()).view().status().sessions.active, 50);
    let page = store.read_outbox(PageRequest { from: Seq(10), records: 5, bytes: usize::MAX }).unwrap();
    assert_eq!((page.records.iter().map(|(seq, _)| seq.0).collect::<Vec<_>>(), page.more), ((10..15).collect(), true));
}

fn a_write_replaces_and_deletes_rows_and_may_be_repeated(fixture: &impl Fixture) {
    let mut store = fixture.open();
    let large = vec![7; 3 << 20];
    let tables = [StateTable::Journal, StateTable::Outbox, StateTable::Events];
    let rows = tables.into_iter().flat_map(|table| (1..=4).map(move |number| (table, number)));
    let rows = rows
        .map(|(table, number)| (table, number, &large[..if table == StateTable::Journal { large.len() } else { 1 }]));
    store.write(&Write { manifest: (1, b"first"), rows: rows.collect(), ..Write::default() }).unwrap();
    let rows = vec![(StateTable::Outbox, 4, &b"newer"[..])];
    let second = Write { manifest: (2, b"second"), rows, finished: vec![1, 3], first_row: 2, first_events: 4 };
    (0..2).for_each(|_| store.write(&second).unwrap());

    let mut store = fixture.open();
    assert_eq!((store.manifest().unwrap().unwrap(), store.commits()), (b"second".to_vec(), 2));
    assert_eq!(tables.map(|table| numbers(&mut store, table)), [vec![2, 3, 4], vec![2, 4], vec![4]]);
    let mut found = Vec::new();
    store
        .scan(StateTable::Outbox, 3, &mut |_, data| Ok(std::mem::replace(&mut found, data.into()).is_empty()))
        .unwrap();
    assert_eq!(found, b"newer");
}

fn changed_and_missing_rows_are_named(fixture: &impl Fixture) {
    fifty_sessions(fixture);
    for (table, number, statement, cause) in [
        (StateTable::Outbox, 20, "DELETE FROM …", "the outbox has 50 records, and should have 51"),
        (StateTable::Outbox, 7, "UPDATE … SET data = 'x'", "row 7 of the outbox fails its checksum"),
        (StateTable::Journal, 20, "DELETE FROM …", "the journal has row 21 where row 20 belongs"),
        (StateTable::Journal, 7, "UPDATE … SET checksum = 1", "row 7 of the journal fails its checksum"),
    ] {
        fixture.tamper(table, number, statement);
        let error = fixture.open().load().err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

fn a_record_that_cannot_be_decoded_stops_the_start(fixture: &impl Fixture) {
    fifty_sessions(fixture);
    let checksum = crate::store::backend::checksum(7, &[]);
    fixture.tamper(StateTable::Outbox, 7, &format!("UPDATE … SET data = substr(data, 1, 0), checksum = {checksum}"));
    let error = fixture.open().load().err().unwrap().to_string();
    assert!(error.contains("row 7 of the outbox is unreadable"), "{error}");
}

fn a_reader_sees_one_instant(fixture: &impl Fixture) {
    let mut writer = fixture.open();
    let mut reader = fixture.open();
    let mut engine = engine(writer.load().unwrap());
    start(&mut writer, &mut engine, 0..5);
    reader.begin_snapshot().unwrap();
    let before = numbers(&mut reader, StateTable::Outbox);
    start(&mut writer, &mut engine, 5..9);
    assert_eq!(numbers(&mut reader, StateTable::Outbox), before);
    reader.end_snapshot().unwrap();
    assert_eq!(numbers(&mut reader, StateTable::Outbox).len(), before.len() + 4);
}

fn a_preloaded_state_is_used_only_if_nothing_was_committed_since(fixture: &impl Fixture) {
    let mut writer = fixture.open();
    let mut running = engine(writer.load().unwrap());
    start(&mut writer, &mut running, 0..5);
    let stale = Preloaded::read(&mut fixture.open()).unwrap().unwrap();
    start(&mut writer, &mut running, 5..9);
    let fresh = Preloaded::read(&mut fixture.open()).unwrap().unwrap();
    let sessions = |preloaded: Preloaded| {
        let mut store = fixture.open();
        let active = engine(preloaded.or_load(&mut store).unwrap()).view().status().sessions.active;
        (active, store.commits())
    };
    assert_eq!(sessions(stale), (9, 9));
    // It would be met if the journal were read again.
    fixture.tamper(StateTable::Journal, 3, "DELETE FROM …");
    assert_eq!(sessions(fresh), (9, 9));
}

macro_rules! on_both {
    ($($test:ident),*) => {
        mod sqlite {
            $(#[test] fn $test() { super::$test(&super::OnDisk::new()); })*
        }
        mod postgres {
            $(#[test] #[ignore = "needs PostgreSQL"] fn $test() { super::$test(&super::InDatabase::new()); })*
        }
    };
}

on_both!(
    all_that_is_committed_is_there_for_the_next_process,
    a_write_replaces_and_deletes_rows_and_may_be_repeated,
    changed_and_missing_rows_are_named,
    a_record_that_cannot_be_decoded_stops_the_start,
    a_reader_sees_one_instant,
    a_preloaded_state_is_used_only_if_nothing_was_committed_since
);

#[test]
#[ignore = "needs PostgreSQL"]
fn a_lease_passes_only_once_it_has_run_out_and_then_the_old_holder_commits_nothing() {
    let database = InDatabase::new();
    let mut old = database.open();
    let mut registry = Registry::new(&database.1);
    let write = |commits| Write {
        manifest: (commits, b"head"),
        rows: vec![(StateTable::Outbox, commits, b"x")],
        ..Write::default()
    };
    old.write(&write(1)).unwrap();
    assert!(!registry.acquire(NodeId(2), 1).unwrap());
    database.0.query("UPDATE flowtally_store_groups SET expires = now()").unwrap();
    assert_eq!([0, 1, 1].map(|epoch| registry.acquire(NodeId(2), epoch).unwrap()), [false, true, false]);
    assert!(matches!(old.write(&write(2)), Err(StoreError::LeaseLost)));
    assert_eq!(numbers(&mut old, StateTable::Outbox), [1]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_that_has_lost_commits_or_has_a_newer_format_is_refused() {
    let database = InDatabase::new();
    let mut store = database.open();
    let write = |commits| Write { manifest: (commits, b"head"), ..Write::default() };
    (1..=3).for_each(|commits| store.write(&write(commits)).unwrap());
    database.0.query("UPDATE flowtally_store_heads SET commits = 2").unwrap();
    assert!(matches!(store.write(&write(4)), Err(StoreError::LostCommits { has: 2, made: 3 })));

    database.0.query("UPDATE flowtally_store_format SET version = 3").unwrap();
    assert!(matches!(Registry::new(&database.1).join(&Claims::default()), Err(StoreError::Newer(3))));
    assert!(matches!(database.open().load(), Err(StoreError::Newer(3))));
    assert_eq!(database.0.query("SELECT version FROM flowtally_store_format").unwrap(), ["3"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_group_of_a_newer_format_is_refused_and_its_neighbours_go_on() {
    let database = InDatabase::new();
    let manifest = [&[0xff; 10][..], &[3]].concat();
    let checksum = crate::store::backend::checksum(1, &manifest);
    let sql = format!(
        r"UPDATE flowtally_store_heads SET commits = 1, data = '\xffffffffffffffffffff03', checksum = {checksum}"
    );
    database.0.query(&sql).unwrap();
    assert!(matches!(Registry::new(&database.1).join(&Claims::default()), Err(StoreError::Newer(3))));
    assert!(matches!(database.open().load(), Err(StoreError::Newer(3))));
    Registry::new(&Cluster { name: "other".into(), ..database.1.clone() }).join(&Claims::default()).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_state_with_logs_moves_into_the_database_and_back() {
    let fixture = InDatabase::new();
    let cluster = Cluster { name: "moved".into(), ..fixture.1.clone() };
    let (directory, log) = logs::stopped();
    let (_, aside) = relocate::to_database(directory.path(), &cluster, &Claims::default(), 5).unwrap();
    assert!(!log.exists() && check(&aside).is_ok());
    relocate::to_directory(directory.path(), &cluster).unwrap();
    assert_eq!(logs::templates(&open(directory.path()).unwrap().1), [(0, logs::ROW_BYTES)]);
}

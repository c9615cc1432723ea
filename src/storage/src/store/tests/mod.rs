mod contract;
mod logs;
mod settings;

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::Path;

use engine::{Audit, Engine, Restorer, StartRequest};
use tempfile::TempDir;

use super::*;

fn check(path: &Path) -> Result<Audit, StateError> {
    StateLocation::Files(path.into()).check()
}

fn back_up(directory: &Path, file: &Path) -> Result<Audit, StateError> {
    StateLocation::Files(directory.into()).back_up(file)
}

fn open(directory: &Path) -> Result<(StateDirectory, Engine), String> {
    let (store, restorer) =
        StateDirectory::lock(directory).and_then(|locked| locked.open()).map_err(|error| error.to_string())?;
    Ok((store, engine(restorer)))
}

pub fn engine(restorer: Restorer) -> Engine {
    let settings = settings::with_one_billing_server();
    restorer.finish(settings, engine::Start::cold(1_800_000_000_000, [fastrand::u64(..); 4]))
}

pub fn start(store: &mut dyn Store, engine: &mut Engine, numbers: std::ops::Range<u8>) {
    for number in numbers {
        let request = StartRequest {
            addresses: vec![format!("10.0.0.{number}")],
            user: Some(format!("marker-{number:03}")),
            ..StartRequest::default()
        };
        engine.start_session(&request).unwrap();
        engine.handle_timeout();
        engine.commit_soon();
        let page = store.commit(&engine.poll_commit().unwrap()).unwrap();
        engine.handle_committed(page);
    }
}

/// Fifty sessions, as a clean shutdown leaves them or as `kill -9` does.
fn state(crashed: bool) -> TempDir {
    let live = tempfile::tempdir().unwrap();
    let copy = tempfile::tempdir().unwrap();
    let (mut store, mut engine) = open(live.path()).unwrap();
    start(&mut store, &mut engine, 0..50);
    let _running = crashed.then_some(store);
    for (name, bytes) in files(live.path()) {
        fs::write(copy.path().join(name), bytes).unwrap();
    }
    copy
}

/// SQLite's shared-memory file is only an index of the log.
fn files(directory: &Path) -> Vec<(String, Vec<u8>)> {
    let names = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut files: Vec<_> = names
        .filter(|name| !name.ends_with("-shm"))
        .map(|name| (name.clone(), fs::read(directory.join(name)).unwrap()))
        .collect();
    files.retain(|(name, bytes)| !(name.ends_with("-wal") && bytes.is_empty()));
    files.sort();
    files
}

fn edit(directory: &Path, name: &str) -> fs::File {
    OpenOptions::new().write(true).open(directory.join(name)).unwrap()
}

#[track_caller]
fn assert_refused_untouched(directory: &Path, cause: &str) {
    let before = files(directory);
    let error = open(directory).err().expect("it is refused");
    assert!(error.contains(cause) && error.contains(directory.to_str().unwrap()), "{error}");
    assert!(check(directory).is_err());
    assert!(files(directory) == before, "the files were changed");
}

#[test]
fn everything_committed_is_there_after_a_clean_stop_or_a_crash() {
    for directory in [state(false), state(true)] {
        assert_eq!(check(directory.path()).map(|audit| (audit.bindings, audit.backlog)).unwrap(), (50, 51));
        assert_eq!(open(directory.path()).unwrap().1.view().status().sessions.active, 50);
    }
}

#[test]
fn a_second_gateway_on_the_same_directory_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let _first = open(directory.path()).unwrap();
    assert!(
        open(directory.path())
            .err()
            .unwrap()
            .contains(&format!("is in use by another flowtally (process {})", std::process::id()))
    );
}

#[test]
fn a_truncated_store_is_named_and_never_replaced() {
    for length in [0, 50, 4096, 10_000] {
        let directory = state(false);
        edit(directory.path(), "state.db").set_len(length).unwrap();
        assert_refused_untouched(directory.path(), "is damaged");
    }
}

#[test]
fn a_changed_byte_in_the_journal_or_the_outbox_fails_its_checksum() {
    for from_the_end in [false, true] {
        let directory = state(false);
        let bytes = fs::read(directory.path().join("state.db")).unwrap();
        let mut places = (0..bytes.len()).filter(|at| bytes[*at..].starts_with(b"marker-049"));
        let place = if from_the_end { places.next_back() } else { places.next() };
        edit(directory.path(), "state.db").write_all_at(b"M", place.unwrap() as u64).unwrap();
        assert_refused_untouched(directory.path(), "fails its checksum");
    }
}

#[test]
fn missing_rows_are_noticed() {
    for (table, cause) in [
        ("journal", "the journal has row 21 where row 20 belongs"),
        ("outbox", "the outbox has 50 records, and should have 51"),
    ] {
        let directory = state(false);
        rusqlite::Connection::open(directory.path().join("state.db"))
            .unwrap()
            .execute(&format!("DELETE FROM {table} WHERE number = 20"), [])
            .unwrap();
        assert_refused_untouched(directory.path(), cause);
    }
}

#[test]
fn a_lost_or_truncated_log_is_not_taken_for_an_older_state() {
    let directory = state(true);
    edit(directory.path(), "state.db-wal").set_len(100_000).unwrap();
    assert_refused_untouched(directory.path(), "of 50 commits, so state.db-wal is cut short or gone");
    fs::remove_file(directory.path().join("state.db-wal")).unwrap();
    assert_refused_untouched(directory.path(), "it holds 0 of 50 commits");
    fs::remove_file(directory.path().join("state.db")).unwrap();
    assert_refused_untouched(directory.path(), "the file is gone");
}

#[test]
fn a_newer_format_or_a_foreign_file_is_refused_untouched() {
    let directory = state(false);
    edit(directory.path(), "state.db").write_all_at(&3_u32.to_be_bytes(), 60).unwrap();
    assert_refused_untouched(directory.path(), "has format 3, and this flowtally reads formats up to 2");
    fs::write(directory.path().join("state.db"), [b'x'; 5000]).unwrap();
    assert_refused_untouched(directory.path(), "it is not a flowtally store");
}

#[test]
fn a_backup_of_a_running_gateway_restores_and_the_old_state_is_kept() {
    let directory = tempfile::tempdir().unwrap();
    let elsewhere = tempfile::tempdir().unwrap();
    let backup = elsewhere.path().join("backup.db");
    let (mut store, mut engine) = open(directory.path()).unwrap();
    start(&mut store, &mut engine, 0..5);
    assert_eq!(back_up(directory.path(), &backup).unwrap().bindings, 5);
    assert!(back_up(directory.path(), &backup).unwrap_err().to_string().contains("the file exists"));
    start(&mut store, &mut engine, 5..9);
    assert!(StateDirectory::restore(directory.path(), &backup, true, 1).unwrap_err().to_string().contains("is in use"));
    drop(store);

    let aside = StateDirectory::restore(directory.path(), &backup, true, 1).unwrap().unwrap();
    assert_eq!(
        (open(directory.path()).unwrap().1.view().status().sessions.active, check(&aside).unwrap().bindings),
        (5, 9)
    );
}

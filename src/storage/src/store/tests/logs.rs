//! The files that hold the journal's large rows.

use super::*;

pub const ROW_BYTES: usize = 6 << 20;

/// Each commit has a large row, for the templates of an exporter.
fn commit_large_rows(store: &mut dyn Store, engine: &mut Engine, count: u8) {
    for filling in 0..count {
        engine.save_exporter([192, 0, 2, 1].into(), vec![filling; ROW_BYTES]);
        engine.commit_soon();
        let commit = engine.poll_commit().unwrap();
        let page = store.commit(&commit).unwrap();
        engine.handle_committed(page);
    }
}

fn logs(directory: &Path) -> Vec<PathBuf> {
    log_files::LogFiles::list(&directory.join("state.db")).unwrap().into_iter().map(|(_, path)| path).collect()
}

pub fn templates(engine: &Engine) -> Vec<(u8, usize)> {
    engine.saved_exporters().map(|(_, bytes)| (bytes[0], bytes.len())).collect()
}

/// With the path of its one log.
pub fn stopped() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let (mut store, mut engine) = open(directory.path()).unwrap();
    commit_large_rows(&mut store, &mut engine, 1);
    let [log] = logs(directory.path()).try_into().unwrap();
    (directory, log)
}

#[test]
fn a_checkpoint_deletes_the_old_logs_and_a_reader_keeps_its_instant() {
    let directory = tempfile::tempdir().unwrap();
    let (mut store, mut engine) = open(directory.path()).unwrap();
    commit_large_rows(&mut store, &mut engine, 1);
    let [first] = logs(directory.path()).try_into().unwrap();
    let mut reader = directory::read(directory.path()).unwrap();
    reader.begin_snapshot().unwrap();
    commit_large_rows(&mut store, &mut engine, 9);
    assert!(!first.exists() && logs(directory.path()).len() <= 3);
    assert_eq!(templates(&super::engine(reader.load().unwrap())), [(0, ROW_BYTES)]);
    drop((store, reader));
    assert_eq!(templates(&open(directory.path()).unwrap().1), [(8, ROW_BYTES)]);
}

#[test]
fn a_log_that_is_changed_cut_short_or_gone_is_named() {
    let (directory, log) = stopped();
    let file = edit(directory.path(), "state.db-log-0");
    file.write_all_at(b"?", 5000).unwrap();
    assert_refused_untouched(directory.path(), "row 0 of the journal, in state.db-log-0, fails its checksum");
    file.set_len(5000).unwrap();
    assert_refused_untouched(directory.path(), "state.db-log-0, which has row 0 of the journal, is cut short");
    fs::remove_file(log).unwrap();
    assert_refused_untouched(directory.path(), "state.db-log-0, which has row 0 of the journal, is gone");
}

#[test]
fn what_a_crash_leaves_torn_before_its_commit_does_no_harm() {
    let (directory, log) = stopped();
    edit(directory.path(), "state.db-log-0").write_all_at(b"torn", log.metadata().unwrap().len()).unwrap();
    let orphan = directory.path().join("state.db-log-7");
    fs::write(&orphan, "torn").unwrap();
    let (mut store, mut engine) = open(directory.path()).unwrap();
    assert_eq!(templates(&engine), [(0, ROW_BYTES)]);
    commit_large_rows(&mut store, &mut engine, 1);
    assert!(!orphan.exists() && check(directory.path()).is_ok());
}

#[test]
fn a_backup_is_one_file_and_a_restore_sets_the_logs_aside() {
    let (directory, _) = stopped();
    let elsewhere = tempfile::tempdir().unwrap();
    let backup = elsewhere.path().join("backup.db");
    back_up(directory.path(), &backup).unwrap();
    assert_eq!(fs::read_dir(elsewhere.path()).unwrap().count(), 1);
    let aside = StateDirectory::restore(directory.path(), &backup, true, 5).unwrap().unwrap();
    assert!(logs(directory.path()).is_empty() && check(&aside).is_ok());
    assert_eq!(templates(&open(directory.path()).unwrap().1), [(0, ROW_BYTES)]);
}

#[test]
fn a_log_that_is_deleted_under_a_running_gateway_is_written_anew() {
    let (directory, log) = stopped();
    let (mut store, _) = open(directory.path()).unwrap();
    fs::remove_file(log).unwrap();
    store.maintain().unwrap();
    drop(store);
    assert_eq!(templates(&open(directory.path()).unwrap().1), [(0, ROW_BYTES)]);
}

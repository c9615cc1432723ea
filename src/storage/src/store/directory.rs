//! The state directory: its lock, its database, and copies of it.
//!
//! The lock file also notes how many commits were durable. SQLite takes a lost or truncated write-ahead log for one
//! that was never written, and would silently go back in time; the note shows that it has.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use engine::{Audit, Commit, Damaged, Page, Restorer};

use super::backend::Backend;
use super::sqlite::Sqlite;
use super::{StateError, Store, StoreError, state};

const DATABASE: &str = "state.db";
const BESIDE: [&str; 2] = ["state.db-wal", "state.db-shm"];
const LOCK: &str = "lock";

/// The store of a running gateway. No other process can open it meanwhile.
pub struct StateDirectory {
    database: Sqlite,
    lock: Lock,
}

/// A state directory that is ours, and not yet read.
pub struct LockedDirectory {
    directory: PathBuf,
    lock: Lock,
}

struct Lock(File);

impl LockedDirectory {
    pub fn has_state(&self) -> bool {
        [DATABASE, BESIDE[0]].iter().any(|name| self.directory.join(name).exists())
    }

    pub(super) fn database(&self) -> PathBuf {
        self.directory.join(DATABASE)
    }

    pub(super) fn read(&self) -> Result<Sqlite, StateError> {
        open_current(&self.directory, false).map_err(about(&self.directory))
    }

    /// Moves the state into a new folder of this name, and returns that.
    pub(super) fn set_aside(&self, name: &str) -> Result<PathBuf, StateError> {
        let directory = &self.directory;
        let aside = self.directory.join(name);
        let mut old = [DATABASE].into_iter().chain(BESIDE).filter(|name| directory.join(name).exists());
        let moved = fs::create_dir(&aside)
            .and_then(|()| old.try_for_each(|name| fs::rename(directory.join(name), aside.join(name))));
        moved.map_err(|error| about(directory)(error.into()))?;
        self.lock.note(0);
        Ok(aside)
    }

    /// Makes an empty store if there has never been one.
    pub fn open(self) -> Result<(StateDirectory, Restorer), StateError> {
        let Self { directory, lock } = self;
        let path = directory.join(DATABASE);
        let open = || {
            if !path.try_exists()? {
                if durable_commits(&directory) > 0 || directory.join(BESIDE[0]).exists() {
                    return Err(Damaged("the file is gone, though the rest of the state is there".into()).into());
                }
                install(&path, |new| Sqlite::create(new).map(drop))?;
            }
            let mut store = StateDirectory { database: open_current(&directory, true)?, lock };
            let restorer = store.load()?;
            store.database.allow_writing()?;
            store.lock.note(store.database.commits());
            Ok((store, restorer))
        };
        open().map_err(about(&path))
    }
}

impl StateDirectory {
    /// Makes the directory if it is not there.
    pub fn lock(directory: &Path) -> Result<LockedDirectory, StateError> {
        Ok(LockedDirectory { lock: Lock::take(directory).map_err(about(directory))?, directory: directory.into() })
    }

    /// Puts a backup in the place of the state, which is kept in the returned folder if there was any.
    /// Unless the backup `is_latest`, its open sessions are abandoned.
    pub fn restore(
        directory: &Path,
        backup: &Path,
        is_latest: bool,
        unix_seconds: i64,
    ) -> Result<Option<PathBuf>, StateError> {
        let mut source = Sqlite::open(backup, false).map_err(about(backup))?;
        source.audit().map_err(about(backup))?;
        let locked = Self::lock(directory)?;
        let mut aside = None;
        let installed = install(&locked.database(), |new| {
            let mut copy = Sqlite::create(new)?;
            state::copy(&mut source, &mut copy)?;
            if !is_latest {
                copy.abandon_sessions()?;
            }
            let kept = locked.has_state().then(|| locked.set_aside(&format!("replaced-{unix_seconds}")));
            kept.transpose().map(|kept| aside = kept).map_err(|failed| failed.error)
        });
        installed.map_err(about(directory))?;
        locked.lock.note(source.commits());
        Ok(aside)
    }
}

impl Store for StateDirectory {
    fn load(&mut self) -> Result<Restorer, StoreError> {
        self.database.load()
    }

    fn commit(&mut self, commit: &Commit) -> Result<Option<Page>, StoreError> {
        let page = self.database.commit(commit)?;
        self.lock.note(self.database.commits());
        Ok(page)
    }
}

/// Opens a state directory, which may be in use, or a backup.
pub fn read(path: &Path) -> Result<Sqlite, StateError> {
    (if path.is_file() { Sqlite::open(path, false) } else { open_current(path, false) }).map_err(about(path))
}

/// Writes a verified copy. It never overwrites a file.
pub fn write_copy(source: &mut dyn Backend, file: &Path) -> Result<Audit, StoreError> {
    if file.symlink_metadata().is_ok() {
        return Err(io::Error::other("the file exists; name a new one").into());
    }
    let mut audit = None;
    install(file, |new| {
        state::copy(source, &mut Sqlite::create(new)?)?;
        Sqlite::open(new, false)?.audit().map(|sound| audit = Some(sound))
    })?;
    audit.ok_or(StoreError::Missing)
}

fn open_current(directory: &Path, writable: bool) -> Result<Sqlite, StoreError> {
    let path = directory.join(DATABASE);
    let durable = durable_commits(directory);
    if !path.try_exists()? {
        return Err(if durable > 0 { Damaged(format!("{DATABASE} is gone")).into() } else { StoreError::Missing });
    }
    let database = Sqlite::open(&path, writable)?;
    if database.commits() < durable {
        let cause = format!(
            "it holds {} of {durable} commits, so {} is cut short or gone, or an older copy was put here",
            database.commits(),
            BESIDE[0]
        );
        return Err(Damaged(cause).into());
    }
    Ok(database)
}

/// Makes a file that appears under its name only when it is whole and durable.
fn install(path: &Path, make: impl FnOnce(&Path) -> Result<(), StoreError>) -> Result<(), StoreError> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let new =
        tempfile::Builder::new().prefix(".new-").permissions(Permissions::from_mode(0o640)).tempfile_in(folder)?;
    make(new.path())?;
    new.as_file().sync_all()?;
    new.persist_noclobber(path).map_err(|failed| failed.error)?;
    Ok(File::open(folder)?.sync_all()?)
}

pub fn about(path: &Path) -> impl Fn(StoreError) -> StateError {
    move |error| StateError { place: path.display().to_string(), error }
}

impl Lock {
    fn take(directory: &Path) -> Result<Self, StoreError> {
        DirBuilder::new().recursive(true).mode(0o750).create(directory)?;
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o640)
            .open(directory.join(LOCK))?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(StoreError::Locked(read_note(directory).map(|(process, _)| process))),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// It is written after the commit and never synced, so it can only say too little, which is harmless.
    fn note(&self, commits: u64) {
        let note = format!("{:10} {commits:20}", std::process::id());
        let _ = self.0.write_all_at(format!("{note} {:08x}\n", crc32fast::hash(note.as_bytes())).as_bytes(), 0);
    }
}

/// The process that wrote the note, and its commits. A note that is torn by a write going on says nothing.
fn read_note(directory: &Path) -> Option<(u32, u64)> {
    let text = fs::read_to_string(directory.join(LOCK)).ok()?;
    let (note, checksum) = text.trim_end().rsplit_once(' ')?;
    let (process, commits) = note.trim_start().split_once(' ')?;
    (u32::from_str_radix(checksum, 16) == Ok(crc32fast::hash(note.as_bytes())))
        .then_some((process.parse().ok()?, commits.trim().parse().ok()?))
}

fn durable_commits(directory: &Path) -> u64 {
    read_note(directory).map_or(0, |(_, commits)| commits)
}

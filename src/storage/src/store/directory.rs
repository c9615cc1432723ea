//! The state directory: its lock, its database, and copies of it.
//!
//! The lock file also notes how many commits were durable. SQLite takes a lost or truncated write-ahead log for one
//! that was never written, and would silently go back in time; the note shows that it has.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use analytics::report::EventRow;
use engine::{Audit, Commit, Damaged, Page, Restorer};
use tracing::error;

use super::backend::Backend;
use super::log_files::LogFiles;
use super::sqlite::Sqlite;
use super::{Events, StateError, Store, StoreError, state};
use crate::open_files::{OpenFiles, remove_if_there};
use crate::unix_stamp;

const DATABASE: &str = "state.db";
const BESIDE: [&str; 2] = ["state.db-wal", "state.db-shm"];
const LOCK: &str = "lock";

/// The store of a running gateway. No other process can open it meanwhile.
pub struct StateDirectory {
    directory: PathBuf,
    database: Sqlite,
    files: OpenFiles,
    /// Of the database's file, as our last commit left it.
    modified: Option<SystemTime>,
    lock: Lock,
}

/// The events of a state directory that may be in use.
pub struct DirectoryEvents {
    database: Sqlite,
    files: OpenFiles,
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
        let aside = move_aside(&self.directory, name).map_err(|error| about(&self.directory)(error.into()))?;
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
            let mut database = open_current(&directory, true)?;
            let restorer = database.load()?;
            database.allow_writing()?;
            lock.note(database.commits());
            let files = OpenFiles::new(&path);
            Ok((StateDirectory { directory, database, files, modified: modified(&path), lock }, restorer))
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

    /// Our descriptors still reach all of the state, so it is copied to where it belongs.
    fn write_anew(&mut self) -> Result<(), StoreError> {
        self.database.disown_files()?;
        if !self.lock.is_in(&self.directory) {
            self.lock = Lock::take(&self.directory)?;
        }
        self.lock.note(self.database.commits());
        let path = self.directory.join(DATABASE);
        let mut aside = None;
        install(&path, |new| {
            state::copy(&mut self.database, &mut Sqlite::create(new)?)?;
            if path.try_exists()? && !self.files.database_is_in_place() {
                aside = Some(move_aside(&self.directory, &format!("replaced-{}", unix_stamp().0))?);
            }
            Ok([DATABASE].into_iter().chain(BESIDE).try_for_each(|name| remove_if_there(&self.directory.join(name)))?)
        })?;
        let mut database = Sqlite::open(&path, true)?;
        database.allow_writing()?;
        self.database = database;
        self.files = OpenFiles::new(&path);
        self.modified = modified(&path);
        let kept = aside.map(|aside| format!("; the other file is kept in {}", aside.display())).unwrap_or_default();
        error!(
            "{} or one of its logs was deleted or replaced while the gateway ran, and has been written anew with nothing \
             lost{kept}. Stop the gateway before you change these files",
            path.display()
        );
        Ok(())
    }
}

impl Store for StateDirectory {
    fn load(&mut self) -> Result<Restorer, StoreError> {
        self.database.load()
    }

    fn commit(&mut self, commit: &Commit) -> Result<Option<Page>, StoreError> {
        self.maintain()?;
        let page = self.database.commit(commit);
        self.modified = modified(&self.directory.join(DATABASE));
        self.lock.note(self.database.commits());
        page
    }

    fn maintain(&mut self) -> Result<(), StoreError> {
        if !self.files.are_in_place() || !self.database.logs_are_in_place() {
            return self.write_anew();
        }
        // Another program has written to the file. It may only have moved the log into it.
        let modified = modified(&self.directory.join(DATABASE));
        if modified != self.modified {
            open_current(&self.directory, false)?.audit()?;
            self.modified = modified;
        }
        Ok(())
    }
}

impl DirectoryEvents {
    pub fn open(directory: &Path) -> Result<Self, StateError> {
        Ok(Self { database: read(directory)?, files: OpenFiles::new(&directory.join(DATABASE)) })
    }
}

impl Events for DirectoryEvents {
    fn read(&mut self, from: u64, bytes: u64) -> Result<Vec<EventRow>, StoreError> {
        if !self.files.database_is_in_place() {
            return Err(io::Error::other(format!("{DATABASE} was deleted or replaced")).into());
        }
        self.database.read(from, bytes)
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

/// Moves the state into a new folder of this name, and returns that.
fn move_aside(directory: &Path, name: &str) -> io::Result<PathBuf> {
    let aside = directory.join(name);
    fs::create_dir(&aside)?;
    for name in [DATABASE].into_iter().chain(BESIDE).filter(|name| directory.join(name).exists()) {
        fs::rename(directory.join(name), aside.join(name))?;
    }
    for (_, log) in LogFiles::list(&directory.join(DATABASE))? {
        fs::rename(&log, aside.join(log.file_name().unwrap_or_default()))?;
    }
    Ok(aside)
}

fn modified(path: &Path) -> Option<SystemTime> {
    fs::metadata(path).and_then(|file| file.modified()).ok()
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

    fn is_in(&self, directory: &Path) -> bool {
        let inode = |file: io::Result<fs::Metadata>| file.ok().map(|file| (file.dev(), file.ino()));
        inode(self.0.metadata()) == inode(fs::metadata(directory.join(LOCK)))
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

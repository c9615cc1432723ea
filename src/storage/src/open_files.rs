//! Notices when an open SQLite database, or its log, is deleted or replaced. SQLite itself would go on writing to files
//! that no longer have a name.
//!
//! Nothing here opens them: closing any descriptor of a file ends all of the process's POSIX locks on it, SQLite's too.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

const LOGS: [&str; 2] = ["-wal", "-shm"];

/// Make it once the database has been read, since the log's files appear only then.
pub struct OpenFiles {
    database: OpenFile,
    logs: [OpenFile; 2],
}

pub struct OpenFile {
    path: PathBuf,
    inode: Option<(u64, u64)>,
}

impl OpenFiles {
    pub fn new(path: &Path) -> Self {
        Self { database: OpenFile::new(path.into()), logs: LOGS.map(|ending| OpenFile::new(beside(path, ending))) }
    }

    pub fn database_is_in_place(&self) -> bool {
        self.database.is_in_place()
    }

    pub fn are_in_place(&self) -> bool {
        self.database.is_in_place() && self.logs.iter().all(OpenFile::is_in_place)
    }

    /// Removes what is left of our log, which SQLite would play into the next file of this name.
    pub fn remove_logs(&self) -> io::Result<()> {
        let own = self.logs.iter().filter(|log| log.inode.is_some() && log.is_in_place());
        own.map(|log| &log.path).try_for_each(fs::remove_file)
    }
}

impl OpenFile {
    pub fn new(path: PathBuf) -> Self {
        Self { inode: inode(&path).ok(), path }
    }

    /// A file that cannot be looked at may well be there.
    pub fn is_in_place(&self) -> bool {
        match inode(&self.path) {
            Ok(inode) => self.inode.is_none_or(|own| own == inode),
            Err(error) => self.inode.is_none() || error.kind() != io::ErrorKind::NotFound,
        }
    }
}

pub fn beside(path: &Path, ending: &str) -> PathBuf {
    [path.as_os_str(), ending.as_ref()].join("".as_ref()).into()
}

pub fn remove_if_there(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

fn inode(path: &Path) -> io::Result<(u64, u64)> {
    fs::metadata(path).map(|file| (file.dev(), file.ino()))
}

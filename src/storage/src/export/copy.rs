//! Copies of the reports' two files, for a backup, and for a standby to begin from.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use analytics::report::ReportError;
use rusqlite::Connection;
use tempfile::NamedTempFile;

use super::{Location, database, pipeline, sqlite};
use crate::open_files::remove_if_there;

#[derive(Clone, Copy, Debug)]
pub enum ReportsFile {
    Pipeline,
    Database,
}

format::storable_enum!(ReportsFile => format::cluster::ReportsFile { Pipeline, Database });

impl ReportsFile {
    pub fn path(self, location: &Location) -> Option<PathBuf> {
        match self {
            Self::Pipeline => Some(location.pipeline()),
            Self::Database => location.database.clone(),
        }
    }

    /// Of one instant, beside the file itself. It is empty if there is none yet.
    pub fn copy(self, location: &Location) -> Result<NamedTempFile, ReportError> {
        let path = self.path(location);
        let folder = path.as_deref().and_then(Path::parent).unwrap_or(&location.state_dir);
        let copy = NamedTempFile::with_prefix_in(".copy-", folder)?;
        if let Some(connection) = self.open(location)? {
            sqlite::copy_into(&connection, copy.path())?;
        }
        Ok(copy)
    }

    /// Writes one instant into a new file. Returns false if there is nothing to copy.
    pub fn back_up(self, location: &Location, file: &Path) -> Result<bool, ReportError> {
        let Some(connection) = self.open(location)? else { return Ok(false) };
        sqlite::install(file, |draft| sqlite::copy_into(&connection, draft)).map_err(sqlite::about(file))?;
        Ok(true)
    }

    fn open(self, location: &Location) -> Result<Option<Connection>, ReportError> {
        let Some(path) = self.path(location) else { return Ok(None) };
        let format = if let Self::Pipeline = self { pipeline::FORMAT } else { database::FORMAT };
        let Some(connection) = format.snapshot(&path).map_err(sqlite::about(&path))? else { return Ok(None) };
        connection.execute_batch("COMMIT")?;
        Ok(Some(connection))
    }
}

/// Puts each copy in its place. The pipeline goes last, so that a crash in between only brings another copy.
pub fn install(copies: Vec<(NamedTempFile, PathBuf)>) -> Result<(), ReportError> {
    for (copy, path) in copies.into_iter().rev() {
        sqlite::remove_logs(&path)?;
        // The other node has no such file yet, and an empty one would count as damaged.
        if copy.as_file().metadata()?.len() == 0 {
            remove_if_there(&path)?;
            continue;
        }
        copy.as_file().set_permissions(Permissions::from_mode(0o640))?;
        copy.persist(path).map_err(|failed| failed.error)?;
    }
    Ok(())
}

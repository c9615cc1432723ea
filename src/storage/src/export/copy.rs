//! Copies of the reports' two files, from which a standby begins.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use analytics::report::ReportError;
use tempfile::NamedTempFile;

use super::{Location, database, pipeline, sqlite};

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
        let format = if let Self::Pipeline = self { pipeline::FORMAT } else { database::FORMAT };
        let copy = NamedTempFile::with_prefix_in(
            ".copy-",
            path.as_deref().and_then(Path::parent).unwrap_or(&location.state_dir),
        )?;
        if let Some(connection) = path.map(|path| format.snapshot(&path)).transpose()?.flatten() {
            connection.execute_batch("COMMIT")?;
            connection.execute("VACUUM INTO ?1", [copy.path().to_string_lossy()])?;
        }
        Ok(copy)
    }
}

/// Puts each copy in its place. The pipeline goes last, so that a crash in between only brings another copy.
pub fn install(copies: Vec<(NamedTempFile, PathBuf)>) -> Result<(), ReportError> {
    for (copy, path) in copies.into_iter().rev() {
        sqlite::remove_logs(&path)?;
        // The other node has no such file yet, and an empty one would count as damaged.
        if copy.as_file().metadata()?.len() == 0 {
            sqlite::remove_if_there(&path)?;
            continue;
        }
        copy.as_file().set_permissions(Permissions::from_mode(0o640))?;
        copy.persist(path).map_err(|failed| failed.error)?;
    }
    Ok(())
}

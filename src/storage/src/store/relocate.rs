//! Moves a stopped gateway's state between its directory and a database. The old place is emptied only once the new
//! one is verified, so that the state is never lost, and never in use twice.

use std::path::{Path, PathBuf};

use engine::Audit;
use engine::cluster::Claims;

use super::backend::Backend;
use super::directory::{StateDirectory, about, write_copy};
use super::{Cluster, Postgres, Registry, StateError, StoreError, state};

/// Returns the folder in which the old files are kept.
pub fn to_database(
    directory: &Path,
    cluster: &Cluster,
    claims: &Claims,
    unix_seconds: i64,
) -> Result<(Audit, PathBuf), StateError> {
    let locked = StateDirectory::lock(directory)?;
    let mut source = locked.read()?;
    source.audit().map_err(about(directory))?;
    let mut registry = Registry::new(cluster);
    let copied = registry.join(claims).and_then(|()| {
        registry.take_stopped(|rows| {
            if rows.commits() > 0 { Err(StoreError::NotEmpty) } else { state::copy(&mut source, rows) }
        })
    });
    let audit = copied.and_then(|()| Postgres::new(cluster, None).audit()).map_err(cluster.about())?;
    drop(source);
    Ok((audit, locked.set_aside(&format!("migrated-{unix_seconds}"))?))
}

pub fn to_directory(directory: &Path, cluster: &Cluster) -> Result<Audit, StateError> {
    let locked = StateDirectory::lock(directory)?;
    if locked.has_state() {
        return Err(about(directory)(StoreError::NotEmpty));
    }
    let moved = Registry::new(cluster).take_stopped(|rows| {
        let audit = write_copy(&mut Postgres::new(cluster, None), &locked.database())?;
        Registry::delete(rows, &cluster.name).map(|()| audit)
    });
    moved.map_err(cluster.about())
}

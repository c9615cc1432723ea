//! Why the gateway cannot start or go on.

use std::io;
use std::path::PathBuf;

use storage::store::StateError;

use crate::config::ConfigError;

#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    List(#[from] ConfigError),
    #[error("cannot listen on {place} ({setting}): {error}")]
    Listen { setting: &'static str, place: String, error: io::Error },
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
    #[error("the store was failing at shutdown, so the usage since its last commit is lost")]
    Unsaved,
    #[error("the state is that of a shadow run, whose records must never reach billing; name a new gateway.state_dir")]
    WasShadow,
    #[error(
        "the state is that of a gateway that bills, and a shadow run would swallow its records; name a new gateway.state_dir"
    )]
    WasLive,
    #[error("cannot write {} (billing.shadow): {}", .0.display(), .1)]
    Shadow(PathBuf, io::Error),
    #[error("{} holds a state, which store.url would leave behind; move it with `flowtally state migrate --to postgres`", .0.display())]
    Unmigrated(PathBuf),
}

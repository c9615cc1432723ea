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
    #[error("{0}")]
    CannotTakeOver(String),
    #[error("the store was failing at shutdown, so the usage since its last commit is lost")]
    Unsaved,
    #[error(
        "the stored state comes from a shadow run, whose records must never reach billing; set gateway.state_dir to a new directory"
    )]
    WasShadow,
    #[error(
        "billing.shadow is set, but the stored state comes from a gateway that bills, whose waiting records would never be sent; set gateway.state_dir to a new directory"
    )]
    WasLive,
    #[error("cannot write {} (billing.shadow): {}", .0.display(), .1)]
    Shadow(PathBuf, io::Error),
    #[error("store.url is set, but {} still holds this gateway's state, which would be ignored; move it with `flowtally state migrate --to postgres`", .0.display())]
    Unmigrated(PathBuf),
}

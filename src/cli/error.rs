//! Why a command failed.

use std::fmt::Display;
use std::path::PathBuf;

use analytics::report::ReportError;
use storage::store::StateError;

use crate::config::ConfigError;
use crate::daemon::DaemonError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Whoever read the output has gone, which is no failure.
    #[error("the output is closed")]
    ClosedPipe,
    #[error("interrupted")]
    Interrupted,
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Daemon(#[from] DaemonError),
    #[error(transparent)]
    State(#[from] StateError),
    #[error("no gateway is running at the control socket {}; start one with `flowtally run`, or name its settings with -c FILE", .0.display())]
    NoGateway(PathBuf),
    /// It has an exit code of its own, for the package's scripts.
    #[error("the running gateway is of a release that cannot restart itself; stop it, and start it again")]
    CannotRestart,
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub fn failed(message: impl Display) -> Self {
        Self::Failed(message.to_string())
    }
}

impl From<ReportError> for Error {
    fn from(fault: ReportError) -> Self {
        Self::Failed(fault.0)
    }
}

//! The gateway as a process, which signals reload and stop.

use tokio::signal::unix::{SignalKind, signal};

use super::{Daemon, DaemonError, systemd};
use crate::config::Config;

/// Runs a gateway until SIGTERM or SIGINT. A second one ends the wait for billing.
pub async fn run(config: Config) -> Result<(), DaemonError> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    // A file size limit is then an error like a full disk, and not the end of the process.
    let _file_size = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
    let mut stop_signal = async || tokio::select! { _ = terminate.recv() => (), _ = interrupt.recv() => () };

    let mut daemon = Daemon::start(config, None).await?;
    systemd::ready();
    let controls = daemon.controls.subscribe();
    let served = tokio::select! {
        served = daemon.serve(async || _ = hangup.recv().await, stop_signal()) => served,
        () = systemd::feed_watchdog(&controls) => Ok(()),
    };
    systemd::stopping();
    served.and(daemon.shut_down(stop_signal()).await)
}

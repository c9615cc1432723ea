//! The gateway as a process, which signals reload and stop.

use std::io;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::handover::{Inherited, PendingExec};
use super::lifecycle::Ending;
use super::{Daemon, DaemonError, systemd};
use crate::config::Config;

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    /// A file size limit is then an error like a full disk, and not the end of the process.
    _file_size: Signal,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
            _file_size: signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?,
        })
    }

    /// Runs a gateway until SIGTERM, SIGINT or a restart. A second signal ends the wait for billing.
    pub async fn run(self, config: Config, inherited: Inherited) -> Result<Option<PendingExec>, DaemonError> {
        let Self { mut terminate, mut interrupt, mut hangup, _file_size } = self;
        let mut stop_signal = async || tokio::select! { _ = terminate.recv() => (), _ = interrupt.recv() => () };

        let must_stop = inherited.must_stop;
        let mut daemon = Daemon::start(config, inherited, None).await?;
        daemon.store_sockets();
        systemd::ready();
        let controls = daemon.controls.subscribe();
        let served = tokio::select! {
            biased;
            () = async {}, if must_stop => Ok(Ending::Stop),
            served = daemon.serve(async || _ = hangup.recv().await, stop_signal(), true) => served,
            () = systemd::feed_watchdog(&controls) => Ok(Ending::Stop),
        };
        if matches!(served, Ok(Ending::Restart)) {
            systemd::reloading();
            let mut pending = daemon.leave_to_next().await?;
            pending.left.must_stop = tokio::time::timeout(Duration::from_millis(1), stop_signal()).await.is_ok();
            return Ok(Some(pending));
        }
        systemd::stopping();
        served.and(daemon.shut_down(stop_signal()).await).map(|()| None)
    }
}

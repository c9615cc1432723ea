//! What systemd is told, if it has started the gateway: ready, reloading, stopping, and still alive.

use std::sync::Arc;

use engine::query::Query;
use sd_notify::NotifyState;
use tokio::sync::watch;

use crate::api::Control;

pub fn ready() {
    let _ = sd_notify::notify(&[NotifyState::Ready]);
}

pub fn reloading() {
    let states = [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now().ok());
    let _ = sd_notify::notify(&states.collect::<Vec<NotifyState<'_>>>());
}

pub fn stopping() {
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
}

/// The gateway is alive for as long as its engine answers. A failing disk or server is no cause for a restart.
pub async fn feed_watchdog(controls: &watch::Receiver<Arc<Control>>) {
    let Some(timeout) = sd_notify::watchdog_enabled() else { return std::future::pending().await };
    loop {
        let control = controls.borrow().clone();
        if control.query(Query::Ping).await.is_ok() {
            let _ = sd_notify::notify(&[NotifyState::Watchdog]);
        }
        tokio::time::sleep(timeout / 4).await;
    }
}

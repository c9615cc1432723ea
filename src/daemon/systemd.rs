//! What systemd is told, if it has started the gateway: ready, reloading, stopping, and still alive. It also keeps the
//! sockets for flows, so that those which arrive after a crash wait there for the next start.

use std::net::UdpSocket;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use engine::query::Query;
use sd_notify::NotifyState;
use tokio::sync::watch;

use crate::api::Control;

const STORED: &str = "flows";
/// systemd closes its copies a moment after it is told to.
const CLOSING: Duration = Duration::from_millis(200);

pub fn store_sockets<'a>(sockets: impl Iterator<Item = BorrowedFd<'a>>) {
    for socket in sockets {
        let _ = sd_notify::notify_with_fds(&[NotifyState::FdStore, NotifyState::FdName(STORED)], &[socket]);
    }
}

pub fn forget_sockets() {
    let _ = sd_notify::notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(STORED)]);
    std::thread::sleep(CLOSING);
}

pub fn stored_sockets() -> Vec<UdpSocket> {
    let mut passed = listenfd::ListenFd::from_env();
    (0..passed.len()).filter_map(|index| passed.take_udp_socket(index).ok().flatten()).collect()
}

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

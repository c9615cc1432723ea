//! What outlives a change of role.

use std::io;
use std::sync::Arc;

use jiff::Timestamp;
use storage::export::Reports;
use tokio::sync::{mpsc, watch};

use super::membership::ClusterMembership;
use super::sockets::Sockets;
use crate::api::{DaemonRequest, ListState, Listeners, ReportReaders};
use crate::net::UdpReceiver;

pub struct SharedServices {
    pub reports: Reports,
    pub membership: Option<Arc<ClusterMembership>>,
    /// Why the settings are not in force, if they were refused when last read.
    pub settings_error: watch::Sender<Option<String>>,
    pub list: watch::Sender<ListState>,
    pub receivers: Vec<Arc<UdpReceiver>>,
    pub listeners: Listeners,
    pub daemon: mpsc::Sender<DaemonRequest>,
    pub notice: Option<&'static str>,
    pub started: Timestamp,
    pub readers: ReportReaders,
}

impl SharedServices {
    pub fn new(
        sockets: &Sockets,
        reports: Reports,
        membership: Option<Arc<ClusterMembership>>,
        daemon: mpsc::Sender<DaemonRequest>,
        notice: Option<&'static str>,
    ) -> io::Result<Self> {
        Ok(Self {
            reports,
            membership,
            settings_error: watch::Sender::new(None),
            list: watch::Sender::default(),
            receivers: sockets.udp.clone(),
            listeners: sockets.listeners()?,
            daemon,
            notice,
            started: Timestamp::now(),
            readers: ReportReaders::default(),
        })
    }
}

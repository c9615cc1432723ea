//! A node's reports follow its cluster's log of events. Every node makes the same records from it, under the same keys.
//!
//! A standby that lacks a stretch of the log, as a new one does, begins from a copy of the active node's reports.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use analytics::report::{EventRow, ReportError};
use format::Storable;
use storage::export::ReportsFile;
use storage::store::{Events, Mailbox, Postgres, StoreError};
use tempfile::NamedTempFile;
use tokio::sync::watch;
use tracing::{info, warn};

use super::membership::ClusterMembership;
use super::system::random;
use crate::api::{ClusterRequest, Control};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(2);

struct ClusterEvents {
    rows: Postgres,
    membership: Arc<ClusterMembership>,
}

pub fn events(membership: &Arc<ClusterMembership>) -> Box<dyn Events> {
    Box::new(ClusterEvents { rows: Postgres::new(&membership.cluster, None), membership: membership.clone() })
}

impl Events for ClusterEvents {
    fn read(&mut self, from: u64, bytes: u64) -> Result<Vec<EventRow>, StoreError> {
        let rows = self.rows.read(from, bytes)?;
        let has_gap = self.membership.is_following() && !self.rows.can_follow(from)?;
        self.membership.reports_need_copy.store(has_gap, Ordering::Relaxed);
        // Until the copy is there, there is nothing to read.
        Ok(if has_gap { Vec::new() } else { rows })
    }
}

pub fn spawn(membership: Arc<ClusterMembership>, controls: watch::Receiver<Arc<Control>>) -> io::Result<()> {
    let work = move || {
        while controls.has_changed().is_ok() {
            thread::sleep(POLL_INTERVAL);
            let control = controls.borrow().clone();
            if membership.reports_need_copy.load(Ordering::Relaxed) && membership.is_following() {
                match copy(&membership, &control) {
                    Ok(()) => {
                        info!("copied the report database from the active node; this node's reports continue from it")
                    }
                    Err(fault) => warn!(
                        "cannot copy the report database from the active node, so this node's reports are paused; it will try again: {fault}"
                    ),
                }
                thread::sleep(RETRY);
            }
        }
    };
    thread::Builder::new().name("copy".into()).spawn(work).map(drop)
}

/// The pipeline comes first: what it has queued by then is in the later copy of the database, or is written again.
fn copy(membership: &ClusterMembership, control: &Control) -> Result<(), ReportError> {
    let mut mailbox = Mailbox::new(&membership.cluster);
    let location = control.reports.location();
    let mut copies = Vec::new();
    for file in [ReportsFile::Pipeline, ReportsFile::Database] {
        if let Some(path) = file.path(&location) {
            let mut copy = NamedTempFile::with_prefix_in(".copy-", path.parent().unwrap_or(&location.state_dir))?;
            download(&mut mailbox, file, &mut copy)?;
            copies.push((copy, path));
        }
    }
    control.reports.install_copies(copies)
}

fn download(mailbox: &mut Mailbox, file: ReportsFile, copy: &mut NamedTempFile) -> Result<(), ReportError> {
    let id = random()?;
    let mut offset = 0;
    loop {
        let request = ClusterRequest::Copy { id, file, offset }.to_bytes();
        let answers = mailbox.ask(&request, false).map_err(|error| ReportError(error.to_string()))?;
        let piece: Option<&[u8]> = match answers.first() {
            Some((_, answer)) => format::decode(answer)?,
            None => None,
        };
        match piece {
            None => thread::sleep(POLL_INTERVAL),
            Some([]) => return Ok(copy.as_file().sync_all()?),
            Some(piece) => {
                copy.write_all(piece)?;
                offset += piece.len() as u64;
            }
        }
    }
}

//! A node's reports follow its group's log of events. Every node makes the same records from it, under the same keys.
//!
//! A standby that lacks a stretch of the log, as a new one does, begins from a copy of the active node's reports.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use analytics::report::{Fault, Row};
use storage::export::ReportsFile;
use storage::store::{Events, Mailbox, Postgres, StoreError};
use tempfile::NamedTempFile;
use tokio::sync::watch;
use tracing::{info, warn};

use super::random;
use super::seat::Seat;
use crate::api::{Ask, Control};

const LOOK: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(2);

struct Follower {
    rows: Postgres,
    seat: Arc<Seat>,
}

pub fn events(seat: &Arc<Seat>) -> Box<dyn Events> {
    Box::new(Follower { rows: Postgres::new(&seat.group, None), seat: seat.clone() })
}

impl Events for Follower {
    fn read(&mut self, from: u64, bytes: u64) -> Result<Vec<Row>, StoreError> {
        let rows = self.rows.read(from, bytes)?;
        let has_gap = self.seat.is_following() && !self.rows.can_follow(from)?;
        self.seat.needs_copy.store(has_gap, Ordering::Relaxed);
        // Until the copy is there, there is nothing to read.
        Ok(if has_gap { Vec::new() } else { rows })
    }
}

pub fn spawn(seat: Arc<Seat>, controls: watch::Receiver<Arc<Control>>) -> io::Result<()> {
    let work = move || {
        while controls.has_changed().is_ok() {
            thread::sleep(LOOK);
            let control = controls.borrow().clone();
            if seat.needs_copy.load(Ordering::Relaxed) && seat.is_following() {
                match copy(&seat, &control) {
                    Ok(()) => info!("the reports go on from a copy of the active node's"),
                    Err(fault) => warn!("the reports wait for a copy of the active node's: {fault}"),
                }
                thread::sleep(RETRY);
            }
        }
    };
    thread::Builder::new().name("copy".into()).spawn(work).map(drop)
}

/// The pipeline comes first: what it has queued by then is in the later copy of the database, or is written again.
fn copy(seat: &Seat, control: &Control) -> Result<(), Fault> {
    let (mut mailbox, location, mut copies) = (Mailbox::new(&seat.group), control.reports.location(), Vec::new());
    for (file, path) in
        [ReportsFile::Pipeline, ReportsFile::Database].into_iter().filter_map(|own| Some((own, own.path(&location)?)))
    {
        let (id, mut offset, mut copy) =
            (random()?, 0, NamedTempFile::with_prefix_in(".copy-", path.parent().unwrap_or(&location.state_dir))?);
        loop {
            let answers =
                mailbox.ask(&Ask::Copy { id, file, offset }.pack(), false).map_err(|error| Fault(error.to_string()))?;
            match answers
                .first()
                .map(|(_, answer)| postcard::from_bytes::<Option<&[u8]>>(answer))
                .transpose()?
                .flatten()
            {
                None => thread::sleep(LOOK),
                Some([]) => break,
                Some(piece) => offset += copy.write_all(piece).map(|()| piece.len() as u64)?,
            }
        }
        copy.as_file().sync_all()?;
        copies.push((copy, path));
    }
    control.reports.adopt(copies)
}

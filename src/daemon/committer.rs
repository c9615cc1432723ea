//! The thread that makes commits, and tries a failing one again until the disk is back.

use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use engine::{Commit, Page};
use parking_lot::Mutex;
use storage::export::Reports;
use storage::store::{Store, StoreError};
use tracing::{error, info};

use crate::api::StoreHealth;

const RETRY: Duration = Duration::from_millis(500);
const MAINTAIN_EVERY: Duration = Duration::from_secs(1);

pub struct Committer {
    commits: mpsc::Sender<Commit>,
    pub done: tokio::sync::mpsc::Receiver<Option<Page>>,
    health: Arc<Mutex<StoreHealth>>,
    thread: thread::JoinHandle<()>,
}

pub fn spawn(mut store: Box<dyn Store>, reports: Reports) -> io::Result<(Committer, Arc<Mutex<StoreHealth>>)> {
    let (commits, waiting) = mpsc::channel::<Commit>();
    let (finished, done) = tokio::sync::mpsc::channel(1);
    let health = Arc::new(Mutex::new(StoreHealth::default()));
    let shared = health.clone();
    let thread = thread::Builder::new().name("store".into()).spawn(move || {
        super::system::yield_to_receivers();
        loop {
            let commit = match waiting.recv_timeout(MAINTAIN_EVERY) {
                Ok(commit) => commit,
                Err(RecvTimeoutError::Timeout) => {
                    let result = store.maintain();
                    update_health(&mut shared.lock(), result.err());
                    continue;
                }
                Err(RecvTimeoutError::Disconnected) => return,
            };
            let page = loop {
                match store.commit(&commit) {
                    Ok(page) => break page,
                    Err(error) => update_health(&mut shared.lock(), Some(error)),
                }
                if finished.is_closed() {
                    return;
                }
                thread::sleep(RETRY);
            };
            count_commit(&mut shared.lock(), &commit);
            if commit.events.is_some() {
                reports.wake();
            }
            drop(commit);
            if finished.blocking_send(page).is_err() {
                return;
            }
        }
    })?;
    Ok((Committer { commits, done, health: health.clone(), thread }, health))
}

impl Committer {
    pub fn begin(&self, commit: Commit) {
        let _ = self.commits.send(commit);
    }

    pub fn is_failing(&self) -> bool {
        self.health.lock().error.is_some()
    }

    /// Returns once the store is closed.
    pub fn close(self) {
        drop((self.commits, self.done));
        let _ = self.thread.join();
    }
}

fn count_commit(health: &mut StoreHealth, commit: &Commit) {
    let records = commit.outbox.records.iter().filter_map(|(_, record)| record.as_ref());
    health.bytes_written +=
        commit.changes.iter().map(|(_, changes)| changes).chain(records).map(|data| data.len() as u64).sum::<u64>();
    health.commits += 1;
    update_health(health, None);
}

fn update_health(health: &mut StoreHealth, error: Option<StoreError>) {
    let error = error.map(|error| error.to_string());
    match &error {
        Some(error) if health.error.as_ref() != Some(error) => {
            error!(
                "the store {error}; usage is counted in memory only, and billing gets nothing new until it works again"
            );
        }
        None if health.error.is_some() => info!("the store works again"),
        _ => {}
    }
    health.failing_since = error.as_ref().map(|_| health.failing_since.unwrap_or_else(jiff::Timestamp::now));
    health.error = error;
}

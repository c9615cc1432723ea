//! The bounds on clients who read the reports, so that no number of them slows the gateway.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Failure;

const MAX_READERS: usize = 2;
const PERMIT_WAIT: Duration = Duration::from_secs(20);
/// Each costs a commit.
const TURN_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct ReportReaders {
    permits: Arc<Semaphore>,
    last_refresh: Arc<Mutex<Option<Instant>>>,
    last_turn: Arc<tokio::sync::Mutex<Option<Instant>>>,
}

impl Default for ReportReaders {
    fn default() -> Self {
        Self { permits: Arc::new(Semaphore::new(MAX_READERS)), last_refresh: Arc::default(), last_turn: Arc::default() }
    }
}

impl ReportReaders {
    pub(super) async fn permit(&self) -> Result<OwnedSemaphorePermit, Failure> {
        match tokio::time::timeout(PERMIT_WAIT, self.permits.clone().acquire_owned()).await {
            Ok(Ok(permit)) => Ok(permit),
            _ => Err(Failure::unavailable("too many reports are being read; try again")),
        }
    }

    /// Waits until a refresh that cannot be left out may begin.
    pub(super) async fn take_turn(&self) {
        let mut last = self.last_turn.lock().await;
        if let Some(last) = *last {
            tokio::time::sleep_until((last + TURN_INTERVAL).into()).await;
        }
        *last = Some(Instant::now());
    }

    /// Returns false if a refresh has begun within `interval`.
    pub(super) fn begin_refresh(&self, interval: Duration) -> bool {
        let mut last = self.last_refresh.lock();
        let is_due = last.is_none_or(|last| last.elapsed() >= interval);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

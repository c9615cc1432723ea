//! What the routes have of the running gateway.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot, watch};

use super::{Failure, Listeners, Reloaded};
use crate::export::Reports;
use crate::net::{Ingest, RdrIntake, UdpReceiver};
use crate::radius::Dictionary;
use crate::session::Engine;

/// How long a command waits for its commit.
const COMMIT_WAIT: Duration = Duration::from_secs(20);

/// Work for the engine's thread. What it returns is called once all that it did is committed.
pub type Job = Box<dyn FnOnce(&mut Engine) -> Option<Waiter> + Send>;
pub type Waiter = Box<dyn FnOnce() + Send>;

pub struct Control {
    pub jobs: mpsc::Sender<Job>,
    pub reloads: mpsc::Sender<Reload>,
    pub ingest: Arc<Ingest>,
    pub rdr: Arc<RdrIntake>,
    pub reports: Reports,
    pub receivers: Vec<Arc<UdpReceiver>>,
    /// Without the UDP listeners, whose figures change.
    pub listeners: Listeners,
    pub store: Arc<Mutex<StoreHealth>>,
    pub state_dir: PathBuf,
    pub dictionary: watch::Receiver<Arc<Dictionary>>,
    pub started: Timestamp,
}

pub struct Reload {
    pub force: bool,
    pub done: oneshot::Sender<Result<Reloaded, Failure>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StoreHealth {
    /// Since this start.
    pub commits: u64,
    pub bytes_written: u64,
    /// While it is set, usage is metered in memory and nothing new is sent.
    pub error: Option<String>,
    pub failing_since: Option<Timestamp>,
}

impl Control {
    pub async fn look<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let (done, result) = oneshot::channel();
        let job: Job = Box::new(|engine| {
            let _ = done.send(look(engine));
            None
        });
        self.jobs.send(job).await.map_err(|_| Failure::shutting_down())?;
        result.await.map_err(|_| Failure::shutting_down())
    }

    /// Returns only after the commit that holds the change.
    pub async fn change<T: Send + 'static, E: Into<Failure>>(
        &self,
        change: impl FnOnce(&mut Engine) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Failure> {
        if let Some(error) = self.store_health().error {
            return Err(Failure::unavailable(format!("nothing was changed, because the store {error}")));
        }
        let (done, result) = oneshot::channel();
        let job: Job = Box::new(|engine| match change(engine) {
            Ok(changed) => Some(Box::new(|| _ = done.send(Ok(changed)))),
            Err(refused) => {
                let _ = done.send(Err(refused.into()));
                None
            }
        });
        self.jobs.send(job).await.map_err(|_| Failure::shutting_down())?;
        let late = |_| {
            Failure::unavailable(
                "the change is made in memory, and the store has not taken it yet; see `flowtally status`",
            )
        };
        tokio::time::timeout(COMMIT_WAIT, result).await.map_err(late)?.map_err(|_| Failure::shutting_down())?
    }

    pub fn store_health(&self) -> StoreHealth {
        self.store.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

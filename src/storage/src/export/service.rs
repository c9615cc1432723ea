//! The running pipeline, as the daemon and the API have it. No call holds up its caller's thread.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use analytics::report::ReportError;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tokio::sync::{oneshot, watch};
use utoipa::ToSchema;

use super::queues::Queues;
use super::worker::{Message, Waiter, Worker};
use super::{Location, Pipeline, SetAside, Settings};
use crate::store::Events;

/// How long a command waits for the pipeline's thread.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(20);
/// Beyond the time that a shutdown gives, for the outputs to close their files.
const LAST_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Reports {
    messages: mpsc::Sender<Message>,
    has_new_events: Arc<AtomicBool>,
    view: watch::Receiver<ReportsView>,
    settings: watch::Sender<Arc<Settings>>,
}

/// A pipeline whose place in the log is known, and that does not run yet.
pub struct PreparedReports(Reports, Worker);

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct ReportsView {
    pub enabled: bool,
    /// While it is set, events wait in the state store.
    pub error: Option<String>,
    /// Events that no stage has seen yet.
    pub lag_bytes: u64,
    pub dropped_events: u64,
    /// Rates of traffic that were far above their history.
    pub anomalies: u64,
    pub outputs: Vec<OutputView>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct OutputView {
    pub name: String,
    /// `None` for a queue whose output has left the settings.
    pub target: Option<String>,
    pub waiting: u64,
    /// When the record that has waited longest was queued.
    pub oldest: Option<Timestamp>,
    pub queue_bytes: u64,
    pub written: u64,
    pub set_aside: u64,
    pub dropped: u64,
    pub error: Option<String>,
    pub failing_since: Option<Timestamp>,
}

impl PreparedReports {
    pub fn taken(&self) -> u64 {
        self.1.taken()
    }

    pub fn reports(&self) -> Reports {
        self.0.clone()
    }

    /// `tell` hears how far the log is durably taken, and returns whether it could pass that on.
    pub fn spawn(self, tell: impl Fn(u64) -> bool + Send + 'static) -> io::Result<()> {
        let work = move || {
            // Billing comes first. The outputs' threads inherit it.
            let _ = rustix::process::nice(15);
            self.1.run(tell);
        };
        thread::Builder::new().name("reports".into()).spawn(work).map(drop)
    }
}

impl Reports {
    /// It cannot fail: a pipeline that does not open is shown as failing, and tried again.
    pub fn prepare(
        settings: Arc<Settings>,
        open_log: impl Fn() -> Result<Box<dyn Events>, ReportError> + Send + 'static,
    ) -> PreparedReports {
        let (messages, inbox) = mpsc::channel();
        let (publish, view) = watch::channel(ReportsView::default());
        let has_new_events = Arc::new(AtomicBool::new(true));
        let shared = watch::Sender::new(settings.clone());
        let worker =
            Worker::new(settings, Box::new(open_log), messages.clone(), inbox, has_new_events.clone(), publish);
        PreparedReports(Self { messages, has_new_events, view, settings: shared }, worker)
    }

    /// A commit has added to the log.
    pub fn wake(&self) {
        if !self.has_new_events.swap(true, Ordering::SeqCst) {
            let _ = self.messages.send(Message::Wake);
        }
    }

    pub fn reconfigure(&self, settings: Arc<Settings>) {
        self.settings.send_replace(settings.clone());
        let _ = self.messages.send(Message::Reconfigure(settings));
    }

    /// Without the figures of the log, which the engine has.
    pub fn view(&self) -> ReportsView {
        self.view.borrow().clone()
    }

    pub fn location(&self) -> Location {
        self.settings.borrow().location.clone()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    /// Goes on from copies of another node's files, each with the path that it takes. It blocks.
    pub fn install_copies(&self, copies: Vec<(NamedTempFile, PathBuf)>) -> Result<(), ReportError> {
        let (done, result) = oneshot::channel();
        let _ = self.messages.send(Message::InstallCopies(copies, done));
        result.blocking_recv().unwrap_or_else(|_| Err(ReportError("the reports have stopped".into())))
    }

    /// Returns whether the report database got all that follows from the log up to `row` within `wait`. With `cycles`,
    /// that includes the records of cycles that have ended.
    pub async fn catch_up(&self, row: u64, cycles: bool, wait: Duration) -> bool {
        let (done, result) = oneshot::channel();
        let _ = self.messages.send(Message::CatchUp(Waiter { row, cycles, batch: None, done }));
        matches!(tokio::time::timeout(wait, result).await, Ok(Ok(())))
    }

    /// A page of the records that an output has refused, and where the next page begins.
    pub async fn set_aside(&self, output: String, after: i64) -> Result<(Vec<SetAside>, Option<i64>), ReportError> {
        self.ask(move |pipeline| Queues::set_aside(&pipeline.connection, &output, after)).await
    }

    /// Returns how many records are queued again.
    pub async fn retry(&self, output: String) -> Result<u64, ReportError> {
        self.change(move |queues, connection| queues.retry(connection, &output)).await
    }

    /// Drops what was set aside, or with `all` the whole queue, and returns how many records that was.
    pub async fn discard(&self, output: String, all: bool) -> Result<u64, ReportError> {
        self.change(move |queues, connection| queues.discard(connection, &output, all)).await
    }

    /// Gives the stages and the outputs `wait` for what is left, and closes the files. The rest stays on disk.
    pub async fn shut_down(&self, wait: Duration) {
        let (done, result) = oneshot::channel();
        let _ = self.messages.send(Message::ShutDown(Instant::now() + wait, done));
        let _ = tokio::time::timeout(wait + LAST_WAIT, result).await;
    }

    async fn change(
        &self,
        change: impl FnOnce(&mut Queues, &rusqlite::Connection) -> Result<u64, ReportError> + Send + 'static,
    ) -> Result<u64, ReportError> {
        self.ask(|pipeline| pipeline.transact(|connection, manifest| change(&mut manifest.queues, connection))).await
    }

    async fn ask<T: Send + 'static>(
        &self,
        ask: impl FnOnce(&mut Pipeline) -> Result<T, ReportError> + Send + 'static,
    ) -> Result<T, ReportError> {
        let (done, result) = oneshot::channel();
        let _ = self.messages.send(Message::Ask(Box::new(|pipeline| _ = done.send(ask(pipeline)))));
        let answer = tokio::time::timeout(COMMAND_TIMEOUT, result).await.ok().and_then(Result::ok);
        answer.unwrap_or_else(|| Err(ReportError("the reports are off or failing; see `flowtally output list`".into())))
    }
}

//! The pipeline's thread. It alone writes the pipeline's database: it runs the stages, hands each output its next
//! batches, and removes them when the output is done.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use analytics::report::ReportError;
use jiff::Timestamp;
use tempfile::NamedTempFile;
use tokio::sync::{oneshot, watch};
use tracing::{error, info};
use types::{Stamp, escaped};

use super::sink::{self, DeliveryTime, Job, Receipt};
use super::sqlite::about;
use super::{DATABASE, OutputSettings, OutputView, Pipeline, ReportsView, Settings, Target, copy};
use crate::store::Events;
use crate::{unix_millis, unix_stamp, uptime};

/// The log is read this often at most, unless it is behind or somebody waits.
const READ_INTERVAL: Duration = Duration::from_millis(500);
/// A failure is tried again after as long as it has lasted, within these bounds.
const MIN_RETRY: Duration = Duration::from_millis(500);
const MAX_RETRY: Duration = Duration::from_secs(15);
/// The wall clock may be set, so no sleep is longer.
const MAX_SLEEP: Duration = Duration::from_secs(60);
/// Seconds that a commit may take from its stamp to the log.
const COMMIT_TIME: u32 = 2;
const DELIVERY_BYTES: usize = 1 << 20;
/// The stages wait while the report database is this far behind, unless it fails or has been stuck for this long.
const MAX_LAG_BYTES: u64 = 8 << 20;
const STUCK_AFTER: Duration = Duration::from_secs(5);

pub enum Message {
    Wake,
    Reconfigure(Arc<Settings>),
    Delivered(u64, String, Vec<i64>, Result<Receipt, ReportError>),
    CatchUp(Waiter),
    /// It is dropped if the pipeline is not open.
    Ask(Box<dyn FnOnce(&mut Pipeline) + Send>),
    InstallCopies(Vec<(NamedTempFile, PathBuf)>, oneshot::Sender<Result<(), ReportError>>),
    ShutDown(Instant, oneshot::Sender<()>),
}

type OpenLog = Box<dyn Fn() -> Result<Box<dyn Events>, ReportError> + Send>;

pub struct Waiter {
    pub row: u64,
    pub cycles: bool,
    /// The latest batch once the stages had come that far.
    pub batch: Option<i64>,
    pub done: oneshot::Sender<()>,
}

pub struct Worker {
    settings: Arc<Settings>,
    open_log: OpenLog,
    /// Outputs that were opened before the last copy was adopted have nothing to say about its queues.
    generation: u64,
    sender: mpsc::Sender<Message>,
    inbox: mpsc::Receiver<Message>,
    has_new_events: Arc<AtomicBool>,
    view: watch::Sender<ReportsView>,
    open: Option<(Pipeline, Box<dyn Events>)>,
    failure: Option<Failure>,
    /// When the stages last found nothing to do; `None` while they may have more.
    idle_since: Option<Instant>,
    threads: BTreeMap<String, OutputThread>,
    waiters: Vec<Waiter>,
    shutdown: Option<(Instant, oneshot::Sender<()>)>,
}

struct OutputThread {
    settings: Arc<OutputSettings>,
    jobs: mpsc::Sender<Job>,
    busy_since: Option<Instant>,
    next_maintenance: Option<Stamp>,
    failure: Option<Failure>,
    has_had_last: bool,
}

struct Failure {
    cause: ReportError,
    since: Timestamp,
    retry: Instant,
}

impl Worker {
    pub fn new(
        settings: Arc<Settings>,
        open_log: OpenLog,
        sender: mpsc::Sender<Message>,
        inbox: mpsc::Receiver<Message>,
        has_new_events: Arc<AtomicBool>,
        view: watch::Sender<ReportsView>,
    ) -> Self {
        let mut worker = Self {
            settings,
            open_log,
            generation: 0,
            sender,
            inbox,
            has_new_events,
            view,
            open: None,
            failure: None,
            idle_since: None,
            threads: BTreeMap::new(),
            waiters: Vec::new(),
            shutdown: None,
        };
        if let Err(error) = worker.reopen() {
            worker.note(Err(error));
        }
        worker.publish();
        worker
    }

    pub fn taken(&self) -> u64 {
        self.open.as_ref().map_or(0, |(pipeline, _)| pipeline.taken())
    }

    pub fn run(mut self, tell: impl Fn(u64) -> bool) {
        let mut told = self.taken();
        while !self.is_finished() {
            if self.failure.as_ref().is_none_or(Failure::is_due) {
                let result = self.work();
                self.note(result);
            }
            if self.open.is_some() && self.taken() != told && tell(self.taken()) {
                told = self.taken();
            }
            self.publish();
            self.answer_waiters();
            let mut next = self.inbox.recv_timeout(self.sleep()).ok();
            while let Some(message) = next {
                self.handle(message);
                next = self.inbox.try_recv().ok();
            }
        }
        if let Some((pipeline, _)) = self.open.take() {
            // The write-ahead log holds all that a checkpoint would have moved.
            let _ = pipeline.close();
        }
        if let Some((_, done)) = self.shutdown.take() {
            let _ = done.send(());
        }
    }

    fn handle(&mut self, message: Message) {
        match message {
            Message::Wake => {}
            Message::Reconfigure(settings) => {
                if let Some((pipeline, _)) = &mut self.open {
                    pipeline.settings = settings.clone();
                }
                self.settings = settings;
                self.idle_since = None;
            }
            Message::Delivered(generation, output, numbers, result) if generation == self.generation => {
                self.confirm(&output, &numbers, result)
            }
            Message::Delivered(..) => {}
            Message::InstallCopies(copies, done) => {
                self.open = None;
                self.threads = BTreeMap::new();
                self.generation += 1;
                let _ = done
                    .send(copy::install(copies).and_then(|()| self.reopen()).and_then(|()| self.drop_foreign_files()));
            }
            Message::CatchUp(waiter) => {
                self.waiters.push(waiter);
                self.idle_since = None;
            }
            Message::Ask(ask) => {
                if let Some((pipeline, _)) = &mut self.open {
                    ask(pipeline);
                }
            }
            Message::ShutDown(deadline, done) => {
                self.shutdown = Some((deadline, done));
                self.idle_since = None;
            }
        }
    }

    fn reopen(&mut self) -> Result<(), ReportError> {
        if self.open.is_none() && self.settings.enabled {
            let location = &self.settings.location;
            let pipeline = Pipeline::open(self.settings.clone()).map_err(about(&location.pipeline()))?;
            let events = (self.open_log)()?;
            self.open = Some((pipeline, events));
            self.idle_since = None;
        }
        Ok(())
    }

    /// The other node's open CSV files are its own to finish.
    fn drop_foreign_files(&mut self) -> Result<(), ReportError> {
        let Some((pipeline, _)) = &mut self.open else { return Ok(()) };
        pipeline.transact(|_, manifest| {
            for queue in manifest.queues.by_output.values_mut() {
                queue.bookmark.clear();
            }
            Ok(())
        })
    }

    fn work(&mut self) -> Result<(), ReportError> {
        self.reopen()?;
        let is_due = self.next_step().is_some_and(|wait| wait.is_zero());
        let Some((pipeline, events)) = &mut self.open else { return Ok(()) };
        let path = self.settings.location.pipeline();
        pipeline.check_in_place().map_err(about(&path))?;
        if is_due {
            self.has_new_events.store(false, Ordering::SeqCst);
            let has_worked = pipeline.step(&mut **events, Stamp(unix_stamp().0.saturating_sub(COMMIT_TIME)));
            self.idle_since = (!has_worked.map_err(about(&path))?).then(Instant::now);
        }
        self.follow_settings()?;
        self.dispatch().map_err(about(&path))
    }

    /// How long until the stages should run, if nothing happens.
    fn next_step(&self) -> Option<Duration> {
        let (pipeline, _) = self.open.as_ref()?;
        let backlog = pipeline.manifest.queues.by_output.get(DATABASE).map_or(0, |queue| queue.bytes);
        let writing =
            self.threads.get(DATABASE).filter(|thread| thread.failure.is_none()).and_then(|thread| thread.busy_since);
        match (self.idle_since, self.has_new_events.load(Ordering::SeqCst)) {
            _ if self.is_overdue() => None,
            _ if backlog > MAX_LAG_BYTES && writing.is_some_and(|since| since.elapsed() < STUCK_AFTER) => {
                Some(READ_INTERVAL)
            }
            (None, _) => Some(Duration::ZERO),
            (Some(idle_since), true) => Some(READ_INTERVAL.saturating_sub(idle_since.elapsed())),
            (Some(_), false) => match pipeline.next_due() {
                Ok(due) => due.map(|due| until(Stamp(due.0.saturating_add(COMMIT_TIME)))),
                Err(_) => Some(Duration::ZERO),
            },
        }
    }

    fn follow_settings(&mut self) -> Result<(), ReportError> {
        let is_ending = self.shutdown.is_some();
        self.threads.retain(|_, thread| !thread.has_had_last || thread.busy_since.is_some() || is_ending);
        for settings in &self.settings.outputs {
            match self.threads.get_mut(&settings.name) {
                Some(thread) if thread.settings == *settings => {}
                Some(thread) => {
                    thread.settings = settings.clone();
                    thread.next_maintenance = Some(Stamp(0));
                    if let Some(failure) = &mut thread.failure {
                        failure.retry = Instant::now();
                    }
                }
                None => {
                    let name = settings.name.clone();
                    let messages = self.sender.clone();
                    let generation = self.generation;
                    let jobs = sink::spawn(move |numbers, result| {
                        let _ = messages.send(Message::Delivered(generation, name.clone(), numbers, result));
                    })?;
                    // The first job shows at once whether the output works.
                    let settings = settings.clone();
                    let next_maintenance = Some(Stamp(0));
                    let thread = OutputThread {
                        settings,
                        jobs,
                        busy_since: None,
                        next_maintenance,
                        failure: None,
                        has_had_last: false,
                    };
                    self.threads.insert(thread.settings.name.clone(), thread);
                }
            }
        }
        Ok(())
    }

    fn dispatch(&mut self) -> Result<(), ReportError> {
        let is_overdue = self.is_overdue();
        let now = unix_stamp();
        let Some((pipeline, _)) = &mut self.open else { return Ok(()) };
        pipeline.observe_clocks(now, uptime())?;
        let Pipeline { connection, manifest, clock, .. } = pipeline;
        let nothing_comes = self.shutdown.is_some() && self.idle_since.is_some();
        for (name, thread) in self.threads.iter_mut().filter(|(_, own)| own.busy_since.is_none() && !own.has_had_last) {
            let has_records = manifest.queues.by_output.get(name).is_some_and(|queue| queue.waiting > 0);
            let is_gone = self.settings.outputs.iter().all(|own| own.name != *name);
            let is_last = is_gone || is_overdue || nothing_comes && (!has_records || thread.failure.is_some());
            let is_due = match &thread.failure {
                Some(failure) => failure.is_due(),
                None => has_records || thread.next_maintenance.is_some_and(|due| due <= now),
            };
            thread.has_had_last = is_last;
            let has_job = if is_last { thread.has_files() } else { is_due };
            if has_job {
                let delivery = manifest.queues.next(connection, name, if is_last { 0 } else { DELIVERY_BYTES })?;
                let moment = DeliveryTime { now, clock: clock.clone(), is_last };
                let job = Job { settings: thread.settings.clone(), delivery, moment };
                thread.jobs.send(job).map_err(|_| ReportError(format!("the thread of the output {name} has ended")))?;
                thread.busy_since = Some(Instant::now());
                thread.next_maintenance = None;
            }
        }
        Ok(())
    }

    /// A receipt that cannot be committed is as good as a crash: its batches go again.
    fn confirm(&mut self, output: &str, numbers: &[i64], result: Result<Receipt, ReportError>) {
        let Some(thread) = self.threads.get_mut(output) else { return };
        thread.busy_since = None;
        let what = format!("the output {output}");
        let receipt = match result {
            Ok(receipt) => receipt,
            Err(error) => return Failure::note(&mut thread.failure, Err(error), &what),
        };
        Failure::note(&mut thread.failure, Ok(()), &what);
        thread.next_maintenance = thread.next_maintenance.or(receipt.next_maintenance);
        let Some((pipeline, _)) = &mut self.open else { return };
        let confirmed = pipeline.transact(|connection, manifest| {
            manifest.queues.confirm(connection, output, numbers, &receipt, unix_stamp())
        });
        if let Err(error) = confirmed {
            self.note(Err(about(&self.settings.location.pipeline())(error)));
        }
    }

    fn note(&mut self, result: Result<(), ReportError>) {
        if result.is_err() {
            self.open = None;
        }
        Failure::note(&mut self.failure, result, "the making of records");
    }

    /// A waiter that is dropped learns at once that it waits in vain.
    fn answer_waiters(&mut self) {
        let is_failing = self.threads.get(DATABASE).is_none_or(|thread| thread.failure.is_some());
        let Some((Pipeline { connection, manifest, .. }, _)) = self.open.as_ref().filter(|_| !is_failing) else {
            return self.waiters.clear();
        };
        let is_served = |waiter: &mut Waiter| {
            let has_come = waiter.row <= manifest.stages.position && !(waiter.cycles && manifest.stages.is_closing());
            if has_come || self.idle_since.is_some() {
                waiter.batch.get_or_insert(manifest.queues.latest);
            }
            let is_written = |batch| {
                manifest.queues.oldest(connection, DATABASE).is_ok_and(|own| own.is_none_or(|own| own.0 > batch))
            };
            waiter.done.is_closed() || waiter.batch.is_some_and(is_written)
        };
        for waiter in self.waiters.extract_if(.., is_served) {
            let _ = waiter.done.send(());
        }
    }

    fn sleep(&self) -> Duration {
        let left = |instant: Instant| instant.saturating_duration_since(Instant::now());
        if self.is_finished() {
            return Duration::ZERO;
        }
        if let Some(failure) = &self.failure {
            return left(failure.retry).min(MAX_SLEEP);
        }
        let mut waits = vec![self.next_step()];
        for thread in self.threads.values().filter(|thread| thread.busy_since.is_none() && !thread.has_had_last) {
            waits.push(match &thread.failure {
                Some(failure) => Some(left(failure.retry)),
                None => thread.next_maintenance.map(until),
            });
        }
        if let Some((deadline, _)) = self.shutdown.as_ref().filter(|_| !self.is_overdue()) {
            waits.push(Some(left(*deadline)));
        }
        waits.into_iter().flatten().fold(MAX_SLEEP, Duration::min)
    }

    fn is_overdue(&self) -> bool {
        self.shutdown.as_ref().is_some_and(|(deadline, _)| *deadline <= Instant::now())
    }

    /// A server that hangs is not waited for, since its batches can go again.
    fn is_finished(&self) -> bool {
        let is_done = |thread: &OutputThread| match thread.busy_since {
            Some(_) => !thread.has_files() && (self.is_overdue() || thread.failure.is_some()),
            None => thread.has_had_last,
        };
        let stages_are_done = self.idle_since.is_some() || self.is_overdue();
        self.shutdown.is_some() && (self.open.is_none() || stages_are_done && self.threads.values().all(is_done))
    }

    fn publish(&self) {
        let mut outputs: Vec<OutputView> = Vec::new();
        for settings in &self.settings.outputs {
            let failure = self.threads.get(&settings.name).and_then(|thread| thread.failure.as_ref());
            outputs.push(OutputView {
                name: settings.name.clone(),
                target: Some(settings.target.describe()),
                error: failure.map(|failure| failure.cause.to_string()),
                failing_since: failure.map(|failure| failure.since),
                ..OutputView::default()
            });
        }
        if let Some((Pipeline { connection, manifest, .. }, _)) = &self.open {
            for (name, queue) in &manifest.queues.by_output {
                if queue.bytes > 0 && outputs.iter().all(|view| view.name != *name) {
                    outputs.push(OutputView { name: name.clone(), ..OutputView::default() });
                }
                let Some(view) = outputs.iter_mut().find(|view| view.name == *name) else { continue };
                view.waiting = queue.waiting;
                view.queue_bytes = queue.bytes;
                view.written = queue.written;
                view.set_aside = queue.set_aside;
                view.dropped = queue.dropped;
                view.oldest = manifest.queues.oldest(connection, name).ok().flatten().map(|(_, queued)| queued.into());
            }
        }
        let error = self.failure.as_ref().map(|failure| failure.cause.to_string());
        self.view.send_replace(ReportsView {
            enabled: self.settings.enabled,
            error,
            anomalies: self.open.as_ref().map_or(0, |(pipeline, _)| pipeline.manifest.stages.traffic.anomalies.count),
            outputs,
            ..ReportsView::default()
        });
    }
}

impl OutputThread {
    fn has_files(&self) -> bool {
        matches!(self.settings.target, Target::Database(_) | Target::Csv(_))
    }
}

impl Failure {
    /// Logs what is new.
    fn note(failure: &mut Option<Self>, result: Result<(), ReportError>, what: &str) {
        let before = failure.take();
        let now = Timestamp::now();
        let Err(cause) = result else {
            if before.is_some() {
                info!("{what} works again");
            }
            return;
        };
        if before.as_ref().is_none_or(|before| before.cause != cause) {
            error!("{what} fails, and is tried again; billing is not affected: {}", escaped(&cause.0));
        }
        let since = before.map_or(now, |before| before.since);
        let lasted = Duration::from_secs((now.as_second() - since.as_second()).unsigned_abs());
        *failure = Some(Self { cause, since, retry: Instant::now() + lasted.clamp(MIN_RETRY, MAX_RETRY) });
    }

    fn is_due(&self) -> bool {
        self.retry <= Instant::now()
    }
}

fn until(stamp: Stamp) -> Duration {
    Duration::from_millis((u64::from(stamp.0) * 1000).saturating_sub(unix_millis()))
}

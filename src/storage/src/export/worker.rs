//! The pipeline's thread. It alone writes the pipeline's database: it runs the stages, hands each output its next
//! batches, and settles them when the output is done.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use analytics::report::Fault;
use jiff::Timestamp;
use tempfile::NamedTempFile;
use tokio::sync::{oneshot, watch};
use tracing::{error, info};
use types::{Stamp, escaped};

use super::outlet::{self, Job, Moment, Receipt};
use super::sqlite::about;
use super::{DATABASE, OutputSettings, OutputView, Pipeline, ReportsView, Settings, Target, copy};
use crate::store::Events;
use crate::{unix_millis, unix_stamp};

/// The log is read this often at most, unless it is behind or somebody waits.
const PACE: Duration = Duration::from_millis(500);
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
    Delivered(u64, String, Vec<i64>, Result<Receipt, Fault>),
    CatchUp(Waiter),
    /// It is dropped if the pipeline is not open.
    Ask(Box<dyn FnOnce(&mut Pipeline) + Send>),
    Adopt(Vec<(NamedTempFile, PathBuf)>, oneshot::Sender<Result<(), Fault>>),
    /// It is answered with how far the log is taken.
    ShutDown(Instant, oneshot::Sender<u64>),
}

type OpenLog = Box<dyn Fn() -> Result<Box<dyn Events>, Fault> + Send>;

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
    adopted: u64,
    sender: mpsc::Sender<Message>,
    inbox: mpsc::Receiver<Message>,
    has_news: Arc<AtomicBool>,
    view: watch::Sender<ReportsView>,
    open: Option<(Pipeline, Box<dyn Events>)>,
    trouble: Option<Trouble>,
    /// When the stages last found nothing to do; `None` while they may have more.
    rested: Option<Instant>,
    outlets: BTreeMap<String, Outlet>,
    waiters: Vec<Waiter>,
    shutdown: Option<(Instant, oneshot::Sender<u64>)>,
}

struct Outlet {
    settings: Arc<OutputSettings>,
    jobs: mpsc::Sender<Job>,
    busy_since: Option<Instant>,
    next_chore: Option<Stamp>,
    trouble: Option<Trouble>,
    has_had_last: bool,
}

struct Trouble {
    cause: Fault,
    since: Timestamp,
    retry: Instant,
}

impl Worker {
    pub fn new(
        settings: Arc<Settings>,
        open_log: OpenLog,
        sender: mpsc::Sender<Message>,
        inbox: mpsc::Receiver<Message>,
        has_news: Arc<AtomicBool>,
        view: watch::Sender<ReportsView>,
    ) -> Self {
        let mut worker = Self {
            settings,
            open_log,
            adopted: 0,
            sender,
            inbox,
            has_news,
            view,
            open: None,
            trouble: None,
            rested: None,
            outlets: BTreeMap::new(),
            waiters: Vec::new(),
            shutdown: None,
        };
        if let Err(fault) = worker.reopen() {
            worker.note(Err(fault));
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
            if self.trouble.as_ref().is_none_or(Trouble::is_due) {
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
        let taken = self.taken();
        if let Some((pipeline, _)) = self.open.take() {
            // The write-ahead log holds all that a checkpoint would have moved.
            let _ = pipeline.close();
        }
        if let Some((_, done)) = self.shutdown.take() {
            let _ = done.send(taken);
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
            }
            Message::Delivered(adopted, output, numbers, result) if adopted == self.adopted => {
                self.settle(&output, &numbers, result)
            }
            Message::Delivered(..) => {}
            Message::Adopt(copies, done) => {
                self.open = None;
                self.outlets = BTreeMap::new();
                self.adopted = self.adopted + 1;
                let _ = done
                    .send(copy::install(copies).and_then(|()| self.reopen()).and_then(|()| self.drop_foreign_files()));
            }
            Message::CatchUp(waiter) => {
                self.waiters.push(waiter);
                self.rested = None;
            }
            Message::Ask(ask) => {
                if let Some((pipeline, _)) = &mut self.open {
                    ask(pipeline);
                }
            }
            Message::ShutDown(deadline, done) => {
                self.shutdown = Some((deadline, done));
                self.rested = None;
            }
        }
    }

    fn reopen(&mut self) -> Result<(), Fault> {
        if self.open.is_none() && self.settings.enabled {
            let location = &self.settings.location;
            let pipeline = Pipeline::open(self.settings.clone()).map_err(about(&location.pipeline()))?;
            let events = (self.open_log)()?;
            self.open = Some((pipeline, events));
            self.rested = None;
        }
        Ok(())
    }

    /// The other node's open CSV files are its own to finish.
    fn drop_foreign_files(&mut self) -> Result<(), Fault> {
        let Some((pipeline, _)) = &mut self.open else { return Ok(()) };
        pipeline.transact(|_, head| {
            for queue in head.queues.by_output.values_mut() {
                queue.bookmark.clear();
            }
            Ok(())
        })
    }

    fn work(&mut self) -> Result<(), Fault> {
        self.reopen()?;
        let is_due = self.next_step().is_some_and(|wait| wait.is_zero());
        let Some((pipeline, events)) = &mut self.open else { return Ok(()) };
        let path = self.settings.location.pipeline();
        if is_due {
            self.has_news.store(false, Ordering::SeqCst);
            let has_worked = pipeline.step(&mut **events, Stamp(unix_stamp().0.saturating_sub(COMMIT_TIME)));
            self.rested = (!has_worked.map_err(about(&path))?).then(Instant::now);
        }
        self.follow_settings()?;
        self.dispatch().map_err(about(&path))
    }

    /// How long until the stages should run, if nothing happens.
    fn next_step(&self) -> Option<Duration> {
        let (pipeline, _) = self.open.as_ref()?;
        let backlog = pipeline.head.queues.by_output.get(DATABASE).map_or(0, |queue| queue.bytes);
        let writing =
            self.outlets.get(DATABASE).filter(|outlet| outlet.trouble.is_none()).and_then(|outlet| outlet.busy_since);
        match (self.rested, self.has_news.load(Ordering::SeqCst)) {
            _ if self.is_overdue() => None,
            _ if backlog > MAX_LAG_BYTES && writing.is_some_and(|since| since.elapsed() < STUCK_AFTER) => Some(PACE),
            (None, _) => Some(Duration::ZERO),
            (Some(rested), true) => Some(PACE.saturating_sub(rested.elapsed())),
            (Some(_), false) => match pipeline.next_due() {
                Ok(due) => due.map(|due| until(Stamp(due.0.saturating_add(COMMIT_TIME)))),
                Err(_) => Some(Duration::ZERO),
            },
        }
    }

    fn follow_settings(&mut self) -> Result<(), Fault> {
        let is_ending = self.shutdown.is_some();
        self.outlets.retain(|_, outlet| !outlet.has_had_last || outlet.busy_since.is_some() || is_ending);
        for settings in &self.settings.outputs {
            match self.outlets.get_mut(&settings.name) {
                Some(outlet) if outlet.settings == *settings => {}
                Some(outlet) => {
                    outlet.settings = settings.clone();
                    outlet.next_chore = Some(Stamp(0));
                    if let Some(trouble) = &mut outlet.trouble {
                        trouble.retry = Instant::now();
                    }
                }
                None => {
                    let name = settings.name.clone();
                    let messages = self.sender.clone();
                    let adopted = self.adopted;
                    let jobs = outlet::spawn(move |numbers, result| {
                        let _ = messages.send(Message::Delivered(adopted, name.clone(), numbers, result));
                    })?;
                    // The first job shows at once whether the output works.
                    let settings = settings.clone();
                    let next_chore = Some(Stamp(0));
                    let outlet =
                        Outlet { settings, jobs, busy_since: None, next_chore, trouble: None, has_had_last: false };
                    self.outlets.insert(outlet.settings.name.clone(), outlet);
                }
            }
        }
        Ok(())
    }

    fn dispatch(&mut self) -> Result<(), Fault> {
        let is_overdue = self.is_overdue();
        let now = unix_stamp();
        let Some((Pipeline { connection, head, .. }, _)) = &self.open else { return Ok(()) };
        let nothing_comes = self.shutdown.is_some() && self.rested.is_some();
        for (name, outlet) in self.outlets.iter_mut().filter(|(_, own)| own.busy_since.is_none() && !own.has_had_last) {
            let has_records = head.queues.by_output.get(name).is_some_and(|queue| queue.waiting > 0);
            let is_gone = self.settings.outputs.iter().all(|own| own.name != *name);
            let is_last = is_gone || is_overdue || nothing_comes && (!has_records || outlet.trouble.is_some());
            let is_due = match &outlet.trouble {
                Some(trouble) => trouble.is_due(),
                None => has_records || outlet.next_chore.is_some_and(|due| due <= now),
            };
            outlet.has_had_last = is_last;
            let has_job = if is_last { outlet.has_files() } else { is_due };
            if has_job {
                let delivery = head.queues.next(connection, name, if is_last { 0 } else { DELIVERY_BYTES })?;
                let job = Job { settings: outlet.settings.clone(), delivery, moment: Moment { now, is_last } };
                outlet.jobs.send(job).map_err(|_| Fault(format!("the thread of the output {name} has ended")))?;
                outlet.busy_since = Some(Instant::now());
                outlet.next_chore = None;
            }
        }
        Ok(())
    }

    /// A receipt that cannot be committed is as good as a crash: its batches go again.
    fn settle(&mut self, output: &str, numbers: &[i64], result: Result<Receipt, Fault>) {
        let Some(outlet) = self.outlets.get_mut(output) else { return };
        outlet.busy_since = None;
        let what = format!("the output {output}");
        let receipt = match result {
            Ok(receipt) => receipt,
            Err(fault) => return Trouble::note(&mut outlet.trouble, Err(fault), &what),
        };
        Trouble::note(&mut outlet.trouble, Ok(()), &what);
        outlet.next_chore = outlet.next_chore.or(receipt.next_chore);
        let Some((pipeline, _)) = &mut self.open else { return };
        let settled = pipeline
            .transact(|connection, head| head.queues.settle(connection, output, numbers, &receipt, unix_stamp()));
        if let Err(fault) = settled {
            self.note(Err(about(&self.settings.location.pipeline())(fault)));
        }
    }

    fn note(&mut self, result: Result<(), Fault>) {
        if result.is_err() {
            self.open = None;
        }
        Trouble::note(&mut self.trouble, result, "the making of records");
    }

    /// A waiter that is dropped learns at once that it waits in vain.
    fn answer_waiters(&mut self) {
        let is_failing = self.outlets.get(DATABASE).is_none_or(|outlet| outlet.trouble.is_some());
        let Some((Pipeline { connection, head, .. }, _)) = self.open.as_ref().filter(|_| !is_failing) else {
            return self.waiters.clear();
        };
        let is_served = |waiter: &mut Waiter| {
            let has_come = waiter.row <= head.stages.position && !(waiter.cycles && head.stages.is_closing());
            if has_come || self.rested.is_some() {
                waiter.batch.get_or_insert(head.queues.latest);
            }
            let is_written =
                |batch| head.queues.oldest(connection, DATABASE).is_ok_and(|own| own.is_none_or(|own| own.0 > batch));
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
        if let Some(trouble) = &self.trouble {
            return left(trouble.retry).min(MAX_SLEEP);
        }
        let mut waits = vec![self.next_step()];
        for outlet in self.outlets.values().filter(|outlet| outlet.busy_since.is_none() && !outlet.has_had_last) {
            waits.push(match &outlet.trouble {
                Some(trouble) => Some(left(trouble.retry)),
                None => outlet.next_chore.map(until),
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
        let is_done = |outlet: &Outlet| match outlet.busy_since {
            Some(_) => !outlet.has_files() && (self.is_overdue() || outlet.trouble.is_some()),
            None => outlet.has_had_last,
        };
        let stages_are_done = self.rested.is_some() || self.is_overdue();
        self.shutdown.is_some() && (self.open.is_none() || stages_are_done && self.outlets.values().all(is_done))
    }

    fn publish(&self) {
        let mut outputs: Vec<OutputView> = Vec::new();
        for settings in &self.settings.outputs {
            let trouble = self.outlets.get(&settings.name).and_then(|outlet| outlet.trouble.as_ref());
            outputs.push(OutputView {
                name: settings.name.clone(),
                target: Some(settings.target.describe()),
                error: trouble.map(|trouble| trouble.cause.to_string()),
                failing_since: trouble.map(|trouble| trouble.since),
                ..OutputView::default()
            });
        }
        if let Some((Pipeline { connection, head, .. }, _)) = &self.open {
            for (name, queue) in &head.queues.by_output {
                if queue.bytes > 0 && outputs.iter().all(|view| view.name != *name) {
                    outputs.push(OutputView { name: name.clone(), ..OutputView::default() });
                }
                let Some(view) = outputs.iter_mut().find(|view| view.name == *name) else { continue };
                view.waiting = queue.waiting;
                view.queue_bytes = queue.bytes;
                view.written = queue.written;
                view.set_aside = queue.set_aside;
                view.dropped = queue.dropped;
                view.oldest = head.queues.oldest(connection, name).ok().flatten().map(|(_, queued)| queued.into());
            }
        }
        let error = self.trouble.as_ref().map(|trouble| trouble.cause.to_string());
        self.view.send_replace(ReportsView {
            enabled: self.settings.enabled,
            error,
            anomalies: self.open.as_ref().map_or(0, |(pipeline, _)| pipeline.head.stages.traffic.anomalies.count),
            outputs,
            ..ReportsView::default()
        });
    }
}

impl Outlet {
    fn has_files(&self) -> bool {
        !matches!(self.settings.target, Target::Sql(_))
    }
}

impl Trouble {
    /// Logs what is new.
    fn note(trouble: &mut Option<Self>, result: Result<(), Fault>, what: &str) {
        let before = trouble.take();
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
        *trouble = Some(Self { cause, since, retry: Instant::now() + lasted.clamp(MIN_RETRY, MAX_RETRY) });
    }

    fn is_due(&self) -> bool {
        self.retry <= Instant::now()
    }
}

fn until(stamp: Stamp) -> Duration {
    Duration::from_millis((u64::from(stamp.0) * 1000).saturating_sub(unix_millis()))
}

//! An output's own thread, so that one which hangs holds up no other, and what every kind of output must do there.

use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use analytics::report::{Batch, ReportError, Schema, Value};
use tracing::error;
use types::Stamp;

use super::clock_history::ClockHistory;
use super::csv::CsvFiles;
use super::database::Database;
use super::queues::Delivery;
use super::{OutputSettings, Target};

/// How often old rows and files are looked for.
pub const PURGE_INTERVAL: Duration = Duration::from_secs(3600);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

type OpenSink = (Arc<OutputSettings>, Box<dyn Sink>);

pub trait Sink {
    /// Returns once the batches are durable. After an error or a crash they come again, with the same bookmark, and
    /// must then not be written twice. There may be none, when only maintenance is due.
    fn deliver(
        &mut self,
        batches: Unpacked<'_>,
        moment: DeliveryTime,
        receipt: &mut Receipt,
    ) -> Result<(), ReportError>;

    /// It is asked each second while there is nothing to deliver. After an error it is made anew.
    fn check(&self) -> Result<(), ReportError> {
        Ok(())
    }
}

pub type Unpacked<'a> = &'a mut dyn Iterator<Item = Result<Batch, ReportError>>;

#[derive(Clone, Debug)]
pub struct DeliveryTime {
    pub now: Stamp,
    pub clock: ClockHistory,
    /// The gateway shuts down, or the output has left the settings. No batch comes with it.
    pub is_last: bool,
}

#[derive(Default)]
pub struct Receipt {
    /// It comes as the last receipt had it.
    pub bookmark: Vec<u8>,
    pub refused: Vec<Refusal>,
    /// When to deliver again at the latest.
    pub next_maintenance: Option<Stamp>,
}

/// A batch of one record.
pub struct Refusal {
    pub cause: String,
    pub data: Vec<u8>,
}

pub struct Job {
    pub settings: Arc<OutputSettings>,
    pub delivery: Delivery,
    pub moment: DeliveryTime,
}

impl Receipt {
    pub fn refuse(&mut self, schema: &Schema, record: &[Value], cause: impl ToString) {
        let data = Batch { schema: schema.clone(), records: vec![record.into()] }.pack();
        self.refused.push(Refusal { cause: cause.to_string(), data });
    }

    pub fn schedule_by(&mut self, due: Stamp) {
        self.next_maintenance = Some(self.next_maintenance.map_or(due, |other| other.min(due)));
    }
}

/// The thread ends when the sender is dropped. `done` gets the numbers of each job's batches, and how it went.
pub fn spawn(done: impl Fn(Vec<i64>, Result<Receipt, ReportError>) + Send + 'static) -> io::Result<mpsc::Sender<Job>> {
    let (sender, jobs) = mpsc::channel();
    thread::Builder::new().name("output".into()).spawn(move || {
        let mut open: Option<OpenSink> = None;
        loop {
            let Job { settings, delivery, moment } = match jobs.recv_timeout(CHECK_INTERVAL) {
                Ok(job) => job,
                Err(RecvTimeoutError::Timeout) => {
                    open = open.and_then(renew_if_failing);
                    continue;
                }
                Err(RecvTimeoutError::Disconnected) => return,
            };
            // A sink that has failed, or whose settings have changed, is made anew.
            let kept = open.take().filter(|(own, _)| *own == settings).map(|(_, sink)| sink);
            let result = kept.map_or_else(|| sink(&settings.target), Ok).and_then(|mut sink| {
                let receipt = deliver(&mut *sink, &delivery, moment)?;
                open = Some((settings, sink));
                Ok(receipt)
            });
            done(delivery.numbers, result);
        }
    })?;
    Ok(sender)
}

/// If that fails too, the next job will say why.
fn renew_if_failing((settings, old): OpenSink) -> Option<OpenSink> {
    let Err(cause) = old.check() else { return Some((settings, old)) };
    error!("the output {} is opened anew: {cause}", settings.name);
    drop(old);
    let new = sink(&settings.target).ok()?;
    Some((settings, new))
}

pub fn sink(target: &Target) -> Result<Box<dyn Sink>, ReportError> {
    Ok(match target {
        Target::Database(settings) => Box::new(Database::open(settings)?),
        Target::Csv(settings) => Box::new(CsvFiles::open(settings)?),
        Target::Sql(settings) => Box::new(super::sql::SqlOutput::open(settings)?),
        Target::Webhook(settings) => Box::new(super::webhook::Webhook::new(settings)),
    })
}

pub fn deliver(sink: &mut dyn Sink, delivery: &Delivery, moment: DeliveryTime) -> Result<Receipt, ReportError> {
    let mut receipt = Receipt { bookmark: delivery.bookmark.clone(), ..Receipt::default() };
    sink.deliver(&mut delivery.batches.iter().map(|data| Batch::unpack(data)), moment, &mut receipt)?;
    Ok(receipt)
}

/// `next` is when a purge that is made `now` would plan the next one. A plan beyond that is from before the clock was
/// set back.
pub fn is_purge_due(planned: Stamp, now: Stamp, next: Stamp) -> bool {
    planned <= now || planned > next
}

pub fn after(stamp: Stamp, duration: Duration) -> Stamp {
    Stamp(stamp.0.saturating_add(duration.as_secs().try_into().unwrap_or(u32::MAX)))
}

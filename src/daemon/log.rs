//! The log: text or JSON on standard error, where a fault that repeats is shown at a limited rate.
//!
//! Lines are written by a thread of their own, so that a stalled terminal or journal holds up no flow.

use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber, info};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::config::{LogFormat, LogLevel};

/// Each place in the code that warns may do so this many times in a period.
const BURST: u64 = 10;
pub const PERIOD: Duration = Duration::from_secs(60);
/// Lines that wait for standard error before more are dropped.
const MAX_WAITING: usize = 16_384;

/// Set unless the command line fixed the level.
static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();
/// For each place, its warnings in this period, and the last one shown.
static REPEATS: LazyLock<Mutex<HashMap<Identifier, (u64, String)>>> = LazyLock::new(Mutex::default);

/// The log is flushed when the guard is dropped. A `fixed` level outlasts reloads.
pub fn init(format: LogFormat, level: LogLevel, fixed: Option<LogLevel>) -> WorkerGuard {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(MAX_WAITING).thread_name("log").finish(io::stderr());
    let (filter, handle) = reload::Layer::new(filter(fixed.unwrap_or(level)));
    let lines = fmt::layer().with_writer(writer).with_target(false);
    let lines = match format {
        LogFormat::Text => {
            lines.with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).boxed()
        }
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    if tracing_subscriber::registry().with(filter).with(RateLimit).with(lines).try_init().is_ok() && fixed.is_none() {
        let _ = LEVEL.set(handle);
    }
    guard
}

pub fn set_level(level: LogLevel) {
    if let Some(handle) = LEVEL.get() {
        let _ = handle.reload(filter(level));
    }
}

/// Ends a period, and says how many lines it left out.
pub fn report_suppressed() {
    let period = std::mem::take(&mut *REPEATS.lock());
    for (count, last) in period.into_values().filter(|(count, _)| *count > BURST) {
        info!("suppressed {} more messages like: {last}", count - BURST);
    }
}

struct RateLimit;

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        // The SQL drivers quote what they cannot read, which may be a password. Their errors reach us regardless.
        if event.metadata().target().starts_with("sqlx") {
            return false;
        }
        if *event.metadata().level() > Level::WARN {
            return true;
        }
        let mut repeats = REPEATS.lock();
        let (count, last) = repeats.entry(event.metadata().callsite()).or_default();
        *count += 1;
        if *count == BURST {
            event.record(&mut |_: &Field, value: &dyn std::fmt::Debug| *last = format!("{value:?}"));
        }
        *count <= BURST
    }
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    }
}

//! `run`: the gateway in the foreground.

use std::path::Path;

use super::arguments::RunOptions;
use super::{Error, runtime};
use crate::config::{Config, LogFormat};
use crate::daemon::{DaemonError, Inherited, Signals, log};

pub fn run(path: &Path, options: &RunOptions, json: bool) -> Result<(), Error> {
    let inherited = Inherited::receive().map_err(DaemonError::from)?;
    let runtime = runtime()?;
    let signals = runtime.block_on(async { Signals::catch() }).map_err(DaemonError::from)?;
    let config = Config::load_despite_list(path)?;
    let format = options.log_format.or(json.then_some(LogFormat::Json)).unwrap_or(config.fixed.log_format);
    let log = log::init(format, config.log_level, options.log_level);
    let Some(pending) = runtime.block_on(signals.run(config, inherited))? else { return Ok(()) };
    drop(log);
    pending.exec().map_err(|error| Error::failed(format!("cannot restart: {error}")))
}

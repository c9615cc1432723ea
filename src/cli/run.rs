//! `run`: the gateway in the foreground.

use std::path::Path;

use super::arguments::RunOptions;
use super::{Error, runtime};
use crate::config::{Config, LogFormat};
use crate::daemon::{self, log};

pub fn run(path: &Path, options: &RunOptions, json: bool) -> Result<(), Error> {
    let config = Config::load_despite_list(path)?;
    let format = options.log_format.or(json.then_some(LogFormat::Json)).unwrap_or(config.fixed.log_format);
    let _log = log::init(format, config.log_level, options.log_level);
    Ok(runtime()?.block_on(daemon::run(config))?)
}

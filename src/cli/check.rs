//! `check`: what valid settings will do.

use std::path::Path;

use super::Error;
use super::output::{Output, say};
use crate::config::Config;

pub fn run(settings: &Path, out: &mut Output) -> Result<(), Error> {
    let config = Config::load_with_query(settings)?;
    if out.is_json() {
        return out.json(&serde_json::json!({"valid": true, "summary": config.summary(), "warnings": config.warnings}));
    }
    say!(out, "{} is valid.\n", config.path.display());
    for line in config.summary() {
        say!(out, "{line}");
    }
    for (index, warning) in config.warnings.iter().enumerate() {
        say!(out, "{}warning: {warning}", if index == 0 { "\n" } else { "" });
    }
    Ok(())
}

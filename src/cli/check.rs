//! `check`: what valid settings will do.

use super::Error;
use super::output::{Output, say};
use crate::config::Config;

pub fn run(config: &Config, out: &mut Output) -> Result<(), Error> {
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

//! `restart`.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Error;
use super::client::{Client, RELOAD_TIMEOUT};
use super::output::{Output, say};
use crate::api::Restarting;

const RETRY: Duration = Duration::from_millis(50);

/// A part of the status.
#[derive(Serialize, Deserialize)]
struct Restarted {
    version: String,
    pid: u32,
    started: Timestamp,
    refused: Option<String>,
}

pub fn run(client: &Client, out: &mut Output) -> Result<(), Error> {
    let before: Restarting = match client.post("/v1/restart", "") {
        Err(Error::Failed(cause)) if cause.starts_with("there is no such route") => return Err(Error::CannotRestart),
        Err(Error::Failed(cause)) => return Err(Error::Failed(format!("the gateway goes on as it was: {cause}"))),
        answer => answer?.parse()?,
    };
    let after = wait_for_next(client, before.started)?;
    if out.is_json() {
        return out.json(&after);
    }
    say!(out, "Restarted; flowtally {} is serving.", after.version);
    if let Some(cause) = after.refused {
        say!(out, "warning: the subscribers of the last run stay in force: {cause}");
    }
    Ok(())
}

/// The control socket stays open meanwhile, so a request waits there for the new process.
fn wait_for_next(client: &Client, before: Timestamp) -> Result<Restarted, Error> {
    let began = Instant::now();
    while began.elapsed() < RELOAD_TIMEOUT {
        match client.get("/v1/status").and_then(|answer| answer.parse::<Restarted>()) {
            Ok(status) if status.started != before => return Ok(status),
            Err(Error::NoGateway(_)) => {
                return Err(Error::failed("the gateway has stopped, and failed to start again; see its log"));
            }
            Err(Error::Interrupted) => return Err(Error::Interrupted),
            _ => std::thread::sleep(RETRY),
        }
    }
    Err(Error::failed("the gateway has not come back; see its log"))
}

//! `feed`: batches of counters, one a line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use engine::BatchOutcome;
use types::escaped;

use super::Error;
use super::client::Client;
use super::output::{Output, counts};
use crate::api::MAX_BODY;

/// It stops at the first batch that fails, since running totals must arrive in order. Feeding the same lines again
/// is safe: a batch counts once.
pub fn run(client: &Client, file: Option<&Path>, out: &mut Output) -> Result<(), Error> {
    let file = file.filter(|file| *file != Path::new("-"));
    let name = file.map_or_else(|| "standard input".into(), |file| file.display().to_string());
    let unreadable = |error: io::Error| Error::failed(format!("cannot read {name}: {error}"));
    let mut input: Box<dyn BufRead> = match file {
        Some(file) => Box::new(BufReader::new(File::open(file).map_err(unreadable)?)),
        None => Box::new(io::stdin().lock()),
    };
    for number in 1_u64.. {
        let mut line = Vec::new();
        if input.by_ref().take(MAX_BODY as u64 + 1).read_until(b'\n', &mut line).map_err(unreadable)? == 0 {
            break;
        }
        let answer = match line.trim_ascii() {
            [] => continue,
            _ if line.len() > MAX_BODY => {
                Err(Error::failed(format!("it is longer than the limit of {MAX_BODY} bytes; split the batch")))
            }
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Err(Error::failed("the text is UTF-16; save it as UTF-8")),
            batch => client.post("/v1/counters", batch),
        };
        let answer = answer.map_err(|error| {
            Error::failed(format!("{name}, line {number}: {error}; the lines before it are counted"))
        })?;
        // A reader that has gone must not stop the counting.
        match answer.print(out, show).and_then(|()| out.flush()) {
            Ok(()) | Err(Error::ClosedPipe) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn show(outcome: BatchOutcome, out: &mut Output) -> Result<(), Error> {
    let parts = [
        (outcome.counted, "counted"),
        (outcome.baselines, "set a baseline"),
        (outcome.stale, "older than the last reading"),
        (outcome.outside_networks, "outside subscribers.networks"),
    ];
    let text = match counts(parts.map(|(number, what)| (number as u64, what))) {
        _ if outcome.duplicate => "counted before".into(),
        text if text.is_empty() => "empty".into(),
        text => text,
    };
    out.line(format_args!("{}: {text}", escaped(outcome.id)))
}

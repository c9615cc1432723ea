//! `output …`.

use storage::export::{OutputView, ReportsView, SetAside};
use types::escaped;

use super::Error;
use super::arguments::OutputCommand;
use super::client::{Client, segment};
use super::output::{Output, count, counts, plural, relative, say, size, time};
use crate::api::{Dropped, Retried};

pub fn run(client: &Client, command: OutputCommand, out: &mut Output) -> Result<(), Error> {
    match command {
        OutputCommand::List => client.get("/v1/outputs")?.print(out, list),
        OutputCommand::Show { name, limit } => {
            client.list(&format!("/v1/outputs/{}/set-aside?", segment(&name)), limit.limit, out, show)
        }
        OutputCommand::Retry { name } => {
            client.post(&format!("/v1/outputs/{}/retry", segment(&name)), "")?.print(out, |Retried { retried }, out| {
                say!(out, "Queued {} again.", plural(retried, "record"));
                Ok(())
            })
        }
        OutputCommand::Drop { name, all } => {
            let answer = client.post(&format!("/v1/outputs/{}/drop?all={all}", segment(&name)), "")?;
            answer.print(out, |Dropped { dropped }, out| {
                say!(out, "Dropped {}.", plural(dropped, "record"));
                Ok(())
            })
        }
    }
}

/// One line, for `status`.
pub fn summary(reports: &ReportsView) -> String {
    let total = |figure: fn(&OutputView) -> u64| reports.outputs.iter().map(figure).sum();
    let is_failing = reports.error.is_some() || reports.outputs.iter().any(|output| output.error.is_some());
    let figures = counts([
        (total(|output| output.waiting), "waiting"),
        (total(|output| output.set_aside), "set aside"),
        (total(|output| output.dropped) + reports.dropped_events, "dropped"),
    ]);
    let state = match (reports.enabled, is_failing) {
        (false, _) => "off",
        (true, true) => "FAILING (see `output list`)",
        (true, false) => "ok",
    };
    if figures.is_empty() { state.into() } else { format!("{state}, {figures}") }
}

fn list(reports: ReportsView, out: &mut Output) -> Result<(), Error> {
    let rows = reports.outputs.iter().map(|output| {
        let state = match (&output.target, &output.error) {
            (None, _) => "removed",
            (_, Some(_)) => "FAILING",
            _ if reports.error.is_some() => "held up",
            _ => "ok",
        };
        [
            output.name.clone(),
            state.into(),
            count(output.waiting),
            size(output.queue_bytes),
            output.oldest.map(relative).unwrap_or_default(),
            count(output.written),
            count(output.set_aside),
            count(output.dropped),
            output.target.clone().unwrap_or_default(),
        ]
    });
    out.table(
        ["Output", "State", ">Waiting", ">Queue", "Oldest", ">Written", ">Set aside", ">Dropped", "Target"],
        rows,
    )?;
    let mut remarks = Vec::new();
    if !reports.enabled {
        remarks.push("No records are made, because reports.enabled is false.".into());
    }
    if let Some(error) = reports.error {
        remarks.push(format!("No records are made: {error}"));
    }
    if reports.lag_bytes > 0 {
        remarks.push(format!("{} of events wait to become records.", size(reports.lag_bytes)));
    }
    if reports.dropped_events > 0 {
        remarks.push(format!("{} were dropped before they became records.", plural(reports.dropped_events, "event")));
    }
    for OutputView { name, target, error, failing_since, set_aside, .. } in reports.outputs {
        if let Some(error) = error {
            remarks.push(format!("{name} has failed since {}: {error}", failing_since.map(time).unwrap_or_default()));
        }
        if set_aside > 0 {
            remarks.push(format!("{name} has refused {}; see `output show {name}`.", plural(set_aside, "record")));
        }
        if target.is_none() {
            remarks.push(format!("{name} is not in the settings; put it back, or `output drop {name} --all`."));
        }
    }
    for (index, remark) in remarks.iter().enumerate() {
        say!(out, "{}{}", if index == 0 { "\n" } else { "" }, escaped(remark));
    }
    Ok(())
}

fn show(records: Vec<SetAside>, out: &mut Output) -> Result<(), Error> {
    if records.is_empty() {
        say!(out, "No record is set aside.");
    }
    for SetAside { refused, cause, kind, record } in records {
        let record = serde_json::Value::Object(record).to_string();
        out.fields([("Refused", time(refused)), ("Cause", cause), ("Kind", kind), ("Record", record)])?;
        say!(out);
    }
    Ok(())
}

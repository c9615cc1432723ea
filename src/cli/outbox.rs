//! `outbox …` and `server list`.

use engine::{RecordView, ServerView};
use types::escaped;

use super::Error;
use super::arguments::OutboxCommand;
use super::client::Client;
use super::output::{Output, count, or_never, plural, relative, say, size, time, traffic, word};
use crate::api::Retried;

pub fn run(client: &Client, command: OutboxCommand, out: &mut Output) -> Result<(), Error> {
    match command {
        OutboxCommand::List { parked, limit } => {
            client.list(&format!("/v1/outbox?parked={parked}"), limit.limit, out, list)
        }
        OutboxCommand::Show { id } => client.get(&format!("/v1/outbox/{id}"))?.print(out, show),
        OutboxCommand::Retry { id } => {
            let path = id.map_or_else(|| "/v1/outbox/retry".into(), |id| format!("/v1/outbox/{id}/retry"));
            client.post(&path, "")?.print(out, |Retried { retried }, out| {
                out.line(format_args!("Trying {} again.", plural(retried, "record")))
            })
        }
        OutboxCommand::Drop { id } => {
            client.post(&format!("/v1/outbox/{id}/drop"), "")?.print(out, |record: RecordView, out| {
                let user = escaped(record.user.unwrap_or_default());
                out.line(format_args!(
                    "Dropped the {} of {user}, with {} that billing never acknowledged.",
                    record.kind,
                    plural(record.unacknowledged.0, "octet")
                ))
            })
        }
    }
}

pub fn list_servers(client: &Client, out: &mut Output) -> Result<(), Error> {
    client.get("/v1/servers")?.print(out, |servers: Vec<ServerView>, out| {
        let rows = servers.into_iter().map(|server| {
            let state = format!("{}{}", word(server.state), if server.in_use { ", in use" } else { "" });
            let [sent, answered, timeouts, bad] =
                [server.sent, server.answered, server.timeouts, server.bad_replies].map(count);
            [
                server.address.to_string(),
                state,
                or_never(server.last_answer),
                count(server.in_flight),
                sent,
                answered,
                timeouts,
                bad,
            ]
        });
        out.table(
            ["Server", "State", "Last answer", ">In flight", ">Sent", ">Answered", ">Timeouts", ">Bad replies"],
            rows,
        )
    })
}

fn list(records: Vec<RecordView>, out: &mut Output) -> Result<(), Error> {
    let rows = records.into_iter().map(|record| {
        let who = record.user.unwrap_or(record.nas_id);
        [
            record.id.to_string(),
            record.kind,
            word(record.state),
            who,
            relative(record.time),
            size(record.unacknowledged),
            count(record.tries),
        ]
    });
    out.table([">Id", "Record", "State", "For", "From", ">Unacknowledged", ">Tries"], rows)
}

fn show(record: RecordView, out: &mut Output) -> Result<(), Error> {
    let of_session = |text: String| if record.session_id.is_some() { text } else { String::new() };
    out.fields([
        ("Record", format!("{}, {}", record.id, record.kind)),
        ("State", word(record.state)),
        ("Happened", time(record.time)),
        ("Reason", record.reason.map(word).unwrap_or_default()),
        ("Upload", of_session(traffic(record.upload))),
        ("Download", of_session(traffic(record.download))),
        ("Unacknowledged", of_session(plural(record.unacknowledged.0, "octet"))),
        ("Tries", count(record.tries)),
        ("Next try", record.next_try.map(time).unwrap_or_default()),
    ])?;
    for warning in &record.warnings {
        say!(out, "Billing may refuse it: {warning}.");
    }
    say!(out);
    out.table(["Attribute", "Value"], record.attributes.into_iter().map(|attribute| [attribute.name, attribute.value]))
}

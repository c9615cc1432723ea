//! The gateway's side: the sessions that go on, and those in the report database.

use std::collections::HashMap;

use analytics::report::SessionRecord;
use engine::{RecordView, SessionView};
use storage::export::Filter;
use types::Stamp;

use super::ledger::{Ending, Identity, Reading, Session, Volume};
use super::values::stamp;
use crate::cli::Error;
use crate::cli::client::Client;
use crate::cli::output::note;
use crate::cli::report::Reports;
use crate::cli::setup::input::Input;

/// In the order of their starts, with the reports that they were read from.
pub fn read(
    client: &Client,
    from: Option<Stamp>,
    to: Option<Stamp>,
    input: Input,
    now: Stamp,
) -> Result<(Vec<Session>, Reports<'_>), Error> {
    let volume = |upload: u64, download: u64| match input {
        Input::Upload => Volume { input: upload, output: download },
        Input::Download => Volume { input: download, output: upload },
    };
    // A session that ends between the two looks is in both, and the second counts.
    let mut sessions = HashMap::new();
    for view in running(client)? {
        let Some((id, started)) = view.session_id.zip(view.started.and_then(stamp)) else { continue };
        let identity =
            Identity { id: id.clone(), user: view.user, nas: Some(view.nas_ip.into()), unique: String::new() };
        let readings = vec![Reading { at: now.max(started), volume: volume(view.upload.octets, view.download.octets) }];
        sessions.insert(id, Session { identity, started, readings, ending: None });
    }
    let reports = Reports::open(client, false, None)?;
    reports.reader.sessions(&Filter { from, to, ..Filter::default() }, None, |record| {
        let SessionRecord { session_id: id, user, started, stopped, .. } = record;
        let identity = Identity { id: id.clone(), user, nas: record.nas_ip.parse().ok(), unique: String::new() };
        let readings = vec![Reading { at: stopped, volume: volume(record.upload_octets, record.download_octets) }];
        let ending = if record.has_stop { Ending::of(&record.terminate_cause.to_string()) } else { Ending::Reboot };
        sessions.insert(id, Session { identity, started, readings, ending: Some(ending) });
        Ok::<(), Error>(())
    })?;
    let mut sessions: Vec<Session> = sessions.into_values().collect();
    sessions.sort_unstable_by(|a, b| (a.started, &a.identity).cmp(&(b.started, &b.identity)));
    Ok((sessions, reports))
}

fn running(client: &Client) -> Result<Vec<SessionView>, Error> {
    let sessions = match client.get("/v1/sessions?all=true") {
        Err(Error::NoGateway(_)) => return Ok(Vec::new()),
        answer => answer?.parse()?,
    };
    if !client.get("/v1/outbox?limit=1")?.parse::<Vec<RecordView>>()?.is_empty() {
        note("Billing has not acknowledged every record yet; `flowtally outbox list` shows those that it lacks.");
    }
    Ok(sessions)
}

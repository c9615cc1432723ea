//! `explain`: what happened to an address or a user, in plain words.

use std::cell::LazyCell;
use std::collections::VecDeque;

use analytics::report::{ReportError, SessionRecord};
use engine::{Explanation, Key, List};
use storage::export::Filter;
use types::escaped;

use super::Error;
use super::client::{Client, segment};
use super::output::{Output, say, size, time};
use super::report::Reports;
use crate::api::Story;
use crate::config::Config;

const PAST_SESSIONS: usize = 5;

pub fn run(client: &Client, key: &str, out: &mut Output) -> Result<(), Error> {
    client.get(&format!("/v1/explain/{}", segment(key)))?.print(out, |explanation: Explanation, out| {
        let list = LazyCell::new(|| read_list(client));
        let listed_user = |address: &str| list.as_ref()?.user_of(address.parse().ok()?);
        for paragraph in (Story { explanation: &explanation, time: &time, listed_user: &listed_user }).paragraphs(key) {
            say!(out, "{}\n", paragraph.join("\n"));
        }
        print_past(client, key, out)
    })
}

/// As its file has it now, if this user may read that.
fn read_list(client: &Client) -> Option<List> {
    Some(Config::load(client.settings()?).ok()?.list?.packed)
}

/// From the report database, if there is one and it can be read.
fn print_past(client: &Client, key: &str, out: &mut Output) -> Result<(), Error> {
    let Ok(Reports { reader, .. }) = Reports::open(client, false, None) else { return Ok(()) };
    let (users, address) = match key.parse() {
        Ok(Key::User(user)) => (vec![user.text()], None),
        Ok(Key::Address(prefix)) => {
            (reader.holdings(prefix, &Filter::default())?.into_iter().map(|held| held.user).collect(), Some(prefix))
        }
        _ => return Ok(()),
    };
    let mut past = VecDeque::new();
    reader.sessions(&Filter { users: Some(users), ..Filter::default() }, address, |session: SessionRecord| {
        past.push_back(session);
        past.drain(..past.len().saturating_sub(PAST_SESSIONS));
        Ok::<_, ReportError>(())
    })?;
    for session in past {
        let user = escaped(&session.user);
        let [upload, download] = [session.upload_octets, session.download_octets].map(size);
        let stop = if session.has_stop { "" } else { " Billing was sent no Stop for it." };
        say!(
            out,
            "Session {} of {user} ended at {} as {}, with {upload} up and {download} down.{stop}",
            session.session_id,
            time(session.stopped.into()),
            session.reason
        );
    }
    Ok(())
}

//! `quota …`.

use engine::QuotaView;

use super::Error;
use super::arguments::{KeyArgument, QuotaCommand};
use super::client::{Client, segment};
use super::output::{Output, plural, relative, say, size, time, word};
use crate::api::{TopUp, restriction};

pub fn run(client: &Client, command: QuotaCommand, out: &mut Output) -> Result<(), Error> {
    match command {
        QuotaCommand::Show(KeyArgument { key }) => {
            client.get(&format!("/v1/quotas/{}", segment(&key)))?.print_each(out, show)
        }
        QuotaCommand::List { exceeded, limit } => {
            client.list(&format!("/v1/quotas?exceeded={exceeded}"), limit.limit, out, list)
        }
        QuotaCommand::Add { key: KeyArgument { key }, volume, quota } => {
            let body = serde_json::to_vec(&TopUp { octets: volume, quota }).map_err(Error::failed)?;
            client.post(&format!("/v1/quotas/{}/add", segment(&key)), body)?.print_each(out, show)
        }
    }
}

fn show(quota: &QuotaView, out: &mut Output) -> Result<(), Error> {
    let exact = |octets: u64| format!("{} ({})", size(octets), plural(octets, "octet"));
    let added = if quota.added > 0 { format!(", with {} added", size(quota.added)) } else { String::new() };
    let fields = [
        ("User", quota.user.clone()),
        ("Quota", format!("{}, which counts the {}", quota.name, word(quota.counts))),
        ("Since", time(quota.period_start)),
        ("Until", time(quota.period_end)),
        ("Volume", exact(quota.volume) + &added),
        ("Used", format!("{}, {}", exact(quota.used), share(quota))),
        ("Exceeded", if quota.exceeded { "yes" } else { "no" }.into()),
    ];
    out.fields(fields.into_iter().chain(quota.sessions.iter().map(|session| ("NAS", restriction(session)))))?;
    say!(out);
    Ok(())
}

fn list(mut quotas: Vec<QuotaView>, out: &mut Output) -> Result<(), Error> {
    quotas.sort_by(|a, b| a.user.cmp(&b.user));
    let rows = quotas.into_iter().map(|quota| {
        let state = match quota.sessions.iter().find_map(|session| session.problem.as_ref()) {
            Some(problem) => format!("not obeyed: {problem}"),
            None if quota.exceeded => "exceeded".into(),
            None => String::new(),
        };
        let share = share(&quota);
        [quota.user, quota.name, size(quota.used), size(quota.volume), share, relative(quota.period_end), state]
    });
    out.table(["User", "Quota", ">Used", ">Volume", ">Share", "Resets", "State"], rows)
}

fn share(quota: &QuotaView) -> String {
    format!("{}%", u128::from(quota.used) * 100 / u128::from(quota.volume.max(1)))
}

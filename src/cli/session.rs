//! `session …` and `raw …`.

use engine::{BindingState, RawView, SessionView, StartRequest};
use types::{Prefix, escaped};

use super::Error;
use super::arguments::{KeyArgument, RawCommand, SessionCommand};
use super::client::{Client, segment};
use super::output::{Output, count, or_never, relative, say, size, time, traffic, word};

pub fn run(client: &Client, command: SessionCommand, out: &mut Output) -> Result<(), Error> {
    let (KeyArgument { key }, action, done) = match command {
        SessionCommand::Start { ip, user, rating_groups, source, replace, authorize } => {
            let request = StartRequest {
                addresses: ip,
                user,
                rating_groups: rating_groups.then_some(true),
                source,
                replace,
                authorize,
            };
            let answer = client.post("/v1/sessions", serde_json::to_vec(&request).map_err(Error::failed)?)?;
            return answer.print(out, |session, out| {
                outcome(if authorize { "Asked billing about" } else { "Started" }, &session, out)?;
                if rating_groups && !session.has_rating_groups {
                    say!(out, "It gets no rating groups, because rating_groups.max_subs is reached; its totals are billed regardless.");
                }
                Ok(())
            });
        }
        SessionCommand::List { all, limit } => {
            return client.list(&format!("/v1/sessions?all={all}"), limit.limit, out, list);
        }
        SessionCommand::Show { key: KeyArgument { key }, all_groups } => {
            return client
                .get(&format!("/v1/sessions/{}?all_groups={all_groups}", segment(&key)))?
                .print_each(out, show);
        }
        SessionCommand::Stop { key, reason } => (key, format!("stop?reason={reason}"), "Stopped"),
        SessionCommand::Restart(key) => (key, "restart".into(), "Restarted as"),
        SessionCommand::Idle(key) => (key, "idle".into(), "Stopped"),
        SessionCommand::Interim(key) => (key, "interim".into(), "Recorded an Interim-Update for"),
        SessionCommand::Reauth(key) => (key, "reauth".into(), "Asked billing about"),
    };
    client.post(&format!("/v1/sessions/{}/{action}", segment(&key)), "")?.print_each(
        out,
        |session: &SessionView, out| match session.state {
            BindingState::Active if action == "idle" => {
                outcome("Not stopped, because only its NAS ends it:", session, out)
            }
            _ => outcome(done, session, out),
        },
    )
}

pub fn raw(client: &Client, command: RawCommand, out: &mut Output) -> Result<(), Error> {
    match command {
        RawCommand::List(limit) => client.list("/v1/raw?", limit.limit, out, |mut meters: Vec<RawView>, out| {
            meters.sort_by_key(|meter| Prefix::parse_in_any_space(&meter.address).ok());
            let rows = meters.into_iter().map(|meter| {
                let since = meter.since.map(relative).unwrap_or_default();
                [
                    meter.address,
                    size(meter.upload.octets),
                    size(meter.download.octets),
                    meter.holder.unwrap_or_default(),
                    since,
                    or_never(meter.last_flow),
                ]
            });
            out.table(["Address", ">Upload", ">Download", "Holder", "Reassigned", "Last flow"], rows)
        }),
        RawCommand::Show { ip } => {
            client.get(&format!("/v1/raw/{}", segment(&ip)))?.print(out, |meter: RawView, out| {
                out.fields([
                    ("Address", meter.address),
                    ("Holder", meter.holder.unwrap_or_else(|| "nobody".into())),
                    ("Reassigned", meter.since.map(time).unwrap_or_default()),
                    ("Upload", traffic(meter.upload)),
                    ("Download", traffic(meter.download)),
                    ("Last flow", meter.last_flow.map(time).unwrap_or_default()),
                    ("From source", meter.source.unwrap_or_default()),
                ])
            })
        }
    }
}

fn outcome(done: &str, session: &SessionView, out: &mut Output) -> Result<(), Error> {
    let what = session.session_id.as_ref().map_or_else(|| "the binding".into(), |id| format!("session {id}"));
    let usage = match (session.upload.octets, session.download.octets) {
        (0, 0) => String::new(),
        (upload, download) => format!(": {} up, {} down", size(upload), size(download)),
    };
    say!(out, "{done} {what} of {} on {}{usage}.", escaped(&session.user), session.addresses.join(", "));
    Ok(())
}

fn show(session: &SessionView, out: &mut Output) -> Result<(), Error> {
    let by_billing = |seconds: u64| format!("{seconds} s, set by billing");
    let source = session.source.as_ref().map(|source| format!(", source {source}")).unwrap_or_default();
    out.fields([
        ("Session", session.session_id.clone().unwrap_or_default()),
        ("User", session.user.clone()),
        ("Cluster", session.group.clone().unwrap_or_default()),
        ("Addresses", session.addresses.join(", ")),
        ("Package", session.package.clone().unwrap_or_default()),
        ("Made by", format!("{}{source}", word(session.origin))),
        ("NAS", format!("{} ({})", session.nas_ip, session.nas_id)),
        ("NAS's session", session.nas_session_id.clone().unwrap_or_default()),
        ("Started", session.started.map(time).unwrap_or_default()),
        ("Last active", time(session.last_active)),
        ("Interim interval", session.interim_interval.map(by_billing).unwrap_or_default()),
        ("Idle timeout", session.idle_timeout.map(by_billing).unwrap_or_default()),
        ("Authorized until", session.authorized_until.map(time).unwrap_or_default()),
        ("Upload", traffic(session.upload)),
        ("Download", traffic(session.download)),
        ("Free", if session.free_octets.0 == 0 { String::new() } else { size(session.free_octets) }),
        ("Acknowledged", format!("{} octets", count(session.acknowledged))),
    ])?;
    if let Some(groups) = session.rating_groups.as_ref().filter(|groups| !groups.is_empty()) {
        say!(out);
        let rows = groups.iter().map(|group| {
            [
                group.group.0.to_string(),
                size(group.upload.octets),
                size(group.download.octets),
                count(group.upload.packets),
                count(group.download.packets),
            ]
        });
        out.table([">Rating group", ">Upload", ">Download", ">Packets up", ">Packets down"], rows)?;
    }
    say!(out);
    Ok(())
}

fn list(mut sessions: Vec<SessionView>, out: &mut Output) -> Result<(), Error> {
    sessions
        .sort_by_key(|session| session.addresses.first().and_then(|address| Prefix::parse_in_any_space(address).ok()));
    let rows = sessions.into_iter().map(|session| {
        let id = session.session_id.unwrap_or_default();
        let started = session.started.map(relative).unwrap_or_default();
        [
            session.user,
            session.addresses.join(" "),
            word(session.state),
            size(session.upload.octets),
            size(session.download.octets),
            started,
            id,
        ]
    });
    out.table(["User", "Addresses", "State", ">Upload", ">Download", "Started", "Session"], rows)
}

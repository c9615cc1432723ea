//! `explain`: what happened to an address or a user, in plain words.

use std::cell::LazyCell;
use std::collections::VecDeque;

use analytics::report::{ReportError, SessionRecord};
use engine::{
    AddressStory, Authorization, BindingState, BindingStory, Explanation, FirstFlow, Key, LeaseView, List, Origin,
    RecordState, RecordView,
};
use storage::export::Filter;
use types::{Name, Unbilled, escaped};

use super::client::{Client, segment};
use super::output::{Output, count, plural, say, size, time, word};
use super::report::Reports;
use super::{Error, quota};
use crate::config::Config;

const PAST_SESSIONS: usize = 5;

pub fn run(client: &Client, key: &str, out: &mut Output) -> Result<(), Error> {
    client.get(&format!("/v1/explain/{}", segment(key)))?.print(out, |story: Explanation, out| {
        if story.is_shadow {
            say!(out, "This is a shadow run: nothing is sent, and \"billing\" below is the file in billing.shadow.\n");
        }
        if story.addresses.is_empty() {
            say!(out, "{} holds no address, and has held none in the last hour.\n", escaped(key));
        }
        let list = LazyCell::new(|| read_list(client));
        let listed_user = |address: &str| list.as_ref()?.user_of(address.parse().ok()?);
        for address in &story.addresses {
            print_address(address, &story, listed_user, out)?;
            say!(out);
        }
        for binding in &story.bindings {
            print_binding(binding, &story, out)?;
            // A quota that applies to the user tells of its own.
            if let Some(session) =
                binding.disobeyed.as_ref().filter(|_| story.quotas.iter().all(|own| own.sessions.is_empty()))
            {
                say!(out, "{}", quota::restriction(session));
            }
            say!(out);
        }
        for quota in &story.quotas {
            quota::explain(quota, out)?;
            say!(out);
        }
        story.outbox.iter().try_for_each(|record| print_record(record, out))?;
        print_past(client, key, out)
    })
}

fn print_address(
    story: &AddressStory,
    whole: &Explanation,
    listed_user: impl Fn(&str) -> Option<Name>,
    out: &mut Output,
) -> Result<(), Error> {
    let address = &story.address;
    let networks = if address.contains('%') { "the networks of its address space" } else { "subscribers.networks" };
    if !story.in_networks {
        say!(
            out,
            "{address} lies outside {networks}, so its traffic is neither metered nor billed. Add its network there."
        );
        return Ok(());
    }
    say!(out, "{address} lies in {networks}.");
    match story.meter.as_ref().and_then(|meter| Some((meter, meter.source.as_ref()?, meter.last_flow?))) {
        Some((meter, source, last)) => {
            let upload = size(meter.upload.octets);
            let download = size(meter.download.octets);
            say!(
                out,
                "The source {source} last reported it at {}; its meter has {upload} up and {download} down.",
                time(last)
            );
        }
        None if story.meter.is_none() && address.contains('/') => {}
        None => say!(
            out,
            "It has had no billable flow lately; `flowtally trace {address}` shows those that a source's settings set aside."
        ),
    }
    for (source, setting) in &story.not_billed_from {
        say!(out, "Flows for it from the source {source} are not billed, because of its setting {setting}.");
    }
    for earlier in &story.earlier_holders {
        let session = earlier.session_id.as_ref().map(|id| format!(", in session {id}")).unwrap_or_default();
        let stop = earlier
            .stop_acknowledged
            .map(|at| format!(" Billing acknowledged its Stop at {}.", time(at)))
            .unwrap_or_default();
        say!(
            out,
            "{} held it from {} until {}{session}.{stop}",
            escaped(&earlier.user),
            time(earlier.from),
            time(earlier.until)
        );
        if earlier.gathered.0 > 0 {
            say!(
                out,
                "{} came after the Stop, and will be billed in a session of their own.",
                plural(earlier.gathered.0, "octet")
            );
        }
    }
    for other in &story.held_in_other_spaces {
        say!(out, "In another address space it is {other}, which has a holder.");
    }
    let is_bound = |lease: &&LeaseView| {
        whole.bindings.iter().flat_map(|binding| &binding.lease).any(|own| own.address == lease.address)
    };
    if let Some(lease) = story.lease.as_ref().filter(|lease| !is_bound(lease)) {
        let why = match (whole.bindings.is_empty(), lease.list_line) {
            (false, _) => "The list, a command and a NAS go before a lease",
            (true, None) => {
                "The list has no row with that dhcp_id; it is not bound if the server has unknown = \"ignore\", and otherwise at its next renewal"
            }
            (true, Some(_)) => "Its binding was ended, and comes back with its next renewal",
        };
        say!(out, "The {}. {why}.", describe_lease(lease));
    }
    if whole.bindings.is_empty() {
        let next = match whole.on_first_flow {
            FirstFlow::Ignore => {
                "is not billed, since subscribers.on_first_flow is \"ignore\"; list it, or have its NAS announce it"
            }
            FirstFlow::Start => "starts a session",
            FirstFlow::Authorize => "brings an Access-Request",
        };
        let holder = story.meter.as_ref().and_then(|meter| meter.holder.as_ref());
        if let Some(holder) = holder {
            say!(out, "{} holds it now.", escaped(holder));
        } else if let Some(user) = listed_user(address) {
            say!(
                out,
                "Nobody holds it now. The subscriber list gives it to {user}, but that row is not in force: its session \
                 was stopped, or the list has not been loaded since. `flowtally reload` binds it."
            );
        } else {
            say!(out, "Nobody holds it now. Its traffic {next}.");
        }
    }
    for (reason, octets) in &story.unbilled {
        say!(
            out,
            "{} ({}) were not billed, as {}: {}.",
            plural(octets.0, "octet"),
            size(*octets),
            word(reason),
            unbilled_cause(*reason)
        );
    }
    if story.unbilled.contains_key(&Unbilled::NoSession) {
        say!(out, "`flowtally claim --address {address} --user NAME --note TEXT` bills what nobody held.");
    }
    Ok(())
}

/// As its file has it now, if this user may read that.
fn read_list(client: &Client) -> Option<List> {
    Some(Config::load(client.settings()?).ok()?.list?.packed)
}

/// As in `line 7 of subscribers.csv`.
fn place_in_list(line: Option<u32>, whole: &Explanation) -> Option<String> {
    let (line, list) = line.zip(whole.list.as_ref())?;
    Some(if whole.is_list_a_query {
        format!("row {line} of the query on {list}")
    } else {
        format!("line {line} of {list}")
    })
}

fn describe_lease(lease: &LeaseView) -> String {
    let until = lease.expires.map_or("without an end".into(), |expires| format!("until {}", time(expires)));
    let LeaseView { server, address, dhcp_id, since, .. } = lease;
    format!("DHCP server {server} has leased {address} to {} from {} {until}", escaped(dhcp_id), time(*since))
}

fn print_binding(story: &BindingStory, whole: &Explanation, out: &mut Output) -> Result<(), Error> {
    let session = &story.session;
    let place = place_in_list(story.list_line, whole);
    let maker = match session.origin {
        Origin::Nas => format!("the NAS {} announced it", session.source.as_deref().unwrap_or_default()),
        Origin::FirstFlow => "its first flow came".into(),
        Origin::List => {
            format!(
                "it is in the subscriber list{}",
                place.as_ref().map(|place| format!(", on {place}")).unwrap_or_default()
            )
        }
        Origin::Dhcp => match &story.lease {
            Some(lease) => format!("the {}", describe_lease(lease)),
            None => "a DHCP lease gave it, which no lease file has just now".into(),
        },
        Origin::Operator => "an operator started it".into(),
        Origin::Late => "usage came after its user's Stop".into(),
    };
    say!(
        out,
        "{} holds {} since {}, because {maker}.",
        escaped(&session.user),
        session.addresses.join(", "),
        time(story.held_since)
    );
    match (story.lease.as_ref().map(|lease| &lease.dhcp_id).or(story.nas_user.as_ref()), place) {
        (Some(id), Some(place)) => say!(out, "The user is named by the dhcp_id {} on {place}.", escaped(id)),
        (Some(id), None) if *id == session.user => {
            say!(out, "The list has no row with that dhcp_id, so the id is the user's name.")
        }
        _ => {}
    }
    let again = story.asks_again.map(|at| format!(" Billing is asked again from {}.", time(at))).unwrap_or_default();
    match story.authorization {
        Authorization::NotAsked => say!(out, "Billing was not asked to authorize it."),
        Authorization::Pending => say!(out, "Its Access-Request has no answer yet; its traffic is kept meanwhile."),
        Authorization::Accepted => say!(out, "Billing accepted its Access-Request.{again}"),
        Authorization::ServiceOff => {
            say!(out, "Billing turned its accounting (service 9) off, so it has no session.{again}")
        }
        Authorization::Rejected => say!(out, "Billing rejected it, or gave no answer, so it has no session.{again}"),
        Authorization::Unanswered => {
            say!(out, "No server answered its Access-Request, and it is accounted anyway.{again}")
        }
    }
    let (BindingState::Active, Some(id), Some(started)) = (session.state, &session.session_id, session.started) else {
        return if session.state == BindingState::Idle {
            out.line(format_args!("It is idle; traffic starts its next session."))
        } else {
            Ok(())
        };
    };
    let total = session.upload.octets + session.download.octets;
    say!(
        out,
        "Session {id} began at {}, and has {} up and {} down.",
        time(started),
        size(session.upload.octets),
        size(session.download.octets)
    );
    if session.free_octets.0 > 0 {
        say!(out, "Another {} are free, and in no total.", size(session.free_octets));
    }
    if !whole.has_billing {
        return out.line(format_args!("There is no billing server, so its usage reaches the reports alone."));
    }
    if total == 0 {
        return out.line(format_args!("No traffic yet."));
    }
    let when =
        story.last_acknowledged.map(|at| format!(", and last answered for it at {}", time(at))).unwrap_or_default();
    say!(out, "Billing has acknowledged {} of its {}{when}.", count(session.acknowledged), plural(total, "octet"));
    if total > session.acknowledged && !story.waits_for_billing {
        say!(
            out,
            "The rest goes with its next Interim-Update or its Stop; `flowtally session interim session={id}` sends it now."
        );
    }
    Ok(())
}

fn print_record(record: &RecordView, out: &mut Output) -> Result<(), Error> {
    let state = match record.state {
        RecordState::Waiting | RecordState::Sent => "waits for billing's answer",
        RecordState::Held => "is held for late flows",
        RecordState::Blocked => "waits for an earlier record",
        RecordState::Parked => "is parked, because billing answers other records and not this one",
    };
    let user = escaped(record.user.as_deref().unwrap_or_default());
    let lacks = plural(record.unacknowledged.0, "octet");
    out.line(format_args!(
        "The {} of {user} from {}, with {lacks} not yet acknowledged, {state}; see `flowtally outbox show {}`.",
        record.kind,
        time(record.time),
        record.id
    ))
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

fn unbilled_cause(reason: Unbilled) -> &'static str {
    match reason {
        Unbilled::NoSession => {
            "the address was not assigned to a subscriber then, or to two whose flows cannot be told apart"
        }
        Unbilled::Late => "they were of an earlier holder who was no longer known",
        Unbilled::Rejected => "billing refused the subscriber",
        Unbilled::ServiceOff => "the subscriber's service 9 was off",
        Unbilled::Filtered => "a source's settings exclude them, or its NAS counts for it",
        Unbilled::Implausible => "they imply a rate above the source's max_flow_rate",
        Unbilled::Limit => "a limit was reached; the log names it",
        Unbilled::Unreported => "an Accounting-On or Off closed their session without a Stop",
        Unbilled::Dropped => "an operator dropped their record",
        Unbilled::NoBilling => "there was no billing server",
        Unbilled::Duplicate => "another interface or router had reported the same traffic",
        Unbilled::Free => "they are in a free rating group",
    }
}

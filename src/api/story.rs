//! An [`Explanation`] in sentences, as `explain` and the subscriber's page give it.

use engine::{
    AddressStory, Authorization, BindingState, BindingStory, Explanation, FirstFlow, LeaseView, Origin, QuotaView,
    RecordState, RecordView, RestrictionState, RestrictionView,
};
use jiff::Timestamp;
use types::{Name, Unbilled, count, escaped, plural, size, word};

use super::wording::unbilled_cause;

pub type Paragraph = Vec<String>;

pub struct Story<'a> {
    pub explanation: &'a Explanation,
    pub time: &'a dyn Fn(Timestamp) -> String,
    /// To whom the list's file gives an address, whether or not that row is in force.
    pub listed_user: &'a dyn Fn(&str) -> Option<Name>,
}

impl Story<'_> {
    /// `key` is what was asked about.
    pub fn paragraphs(&self, key: &str) -> Vec<Paragraph> {
        let Explanation { addresses, bindings, quotas, outbox, is_shadow, .. } = self.explanation;
        let mut all = Vec::new();
        if *is_shadow {
            all.push(vec![
                "This is a shadow run: nothing is sent, and \"billing\" below is the file in billing.shadow.".into(),
            ]);
        }
        if addresses.is_empty() {
            all.push(vec![format!("{} holds no address, and has held none in the last hour.", escaped(key))]);
        }
        all.extend(addresses.iter().map(|address| self.address(address)));
        all.extend(bindings.iter().map(|binding| self.binding(binding)));
        all.extend(quotas.iter().map(|quota| self.quota(quota)));
        if !outbox.is_empty() {
            all.push(outbox.iter().map(|record| self.record(record)).collect());
        }
        all
    }

    fn address(&self, story: &AddressStory) -> Paragraph {
        let address = &story.address;
        let networks = if address.contains('%') { "the networks of its address space" } else { "subscribers.networks" };
        if !story.in_networks {
            return vec![format!(
                "{address} lies outside {networks}, so its traffic is neither metered nor billed. Add its network there."
            )];
        }
        let mut lines = vec![format!("{address} lies in {networks}.")];
        lines.extend(self.meter(story));
        for (source, setting) in &story.not_billed_from {
            lines.push(format!(
                "Flows for it from the source {source} are not billed, because of its setting {setting}."
            ));
        }
        lines.extend(self.earlier_holders(story));
        for other in &story.held_in_other_spaces {
            lines.push(format!("In another address space it is {other}, which has a holder."));
        }
        lines.extend(self.unbound_lease(story));
        if self.explanation.bindings.is_empty() {
            lines.push(self.without_binding(story));
        }
        for (reason, octets) in &story.unbilled {
            let amount = format!("{} ({})", plural(octets.0, "octet"), size(*octets));
            lines.push(format!("{amount} were not billed, as {}: {}.", word(reason), unbilled_cause(*reason)));
        }
        if story.unbilled.contains_key(&Unbilled::NoSession) {
            lines
                .push(format!("`flowtally claim --address {address} --user NAME --note TEXT` bills what nobody held."));
        }
        lines
    }

    fn meter(&self, AddressStory { address, meter, .. }: &AddressStory) -> Option<String> {
        match meter.as_ref().and_then(|meter| Some((meter, meter.source.as_ref()?, meter.last_flow?))) {
            Some((meter, source, last)) => Some(format!(
                "The source {source} last reported it at {}; its meter has {} up and {} down.",
                (self.time)(last),
                size(meter.upload.octets),
                size(meter.download.octets)
            )),
            None if meter.is_none() && address.contains('/') => None,
            None => Some(format!(
                "It has had no billable flow lately; `flowtally trace {address}` shows those that a source's settings set aside."
            )),
        }
    }

    fn earlier_holders(&self, story: &AddressStory) -> Paragraph {
        let time = self.time;
        let mut lines = Vec::new();
        for earlier in &story.earlier_holders {
            let user = escaped(&earlier.user);
            let session = earlier.session_id.as_ref().map(|id| format!(", in session {id}")).unwrap_or_default();
            let stop = earlier.stop_acknowledged.map(|at| format!(" Billing acknowledged its Stop at {}.", time(at)));
            let [from, until] = [earlier.from, earlier.until].map(time);
            lines.push(format!("{user} held it from {from} until {until}{session}.{}", stop.unwrap_or_default()));
            if earlier.gathered.0 > 0 {
                let octets = plural(earlier.gathered.0, "octet");
                lines.push(format!("{octets} came after the Stop, and will be billed in a session of their own."));
            }
        }
        lines
    }

    fn unbound_lease(&self, story: &AddressStory) -> Option<String> {
        let bindings = &self.explanation.bindings;
        let lease = story.lease.as_ref()?;
        if bindings.iter().flat_map(|binding| &binding.lease).any(|own| own.address == lease.address) {
            return None;
        }
        let why = match (bindings.is_empty(), lease.list_line) {
            (false, _) => "The list, a command and a NAS go before a lease",
            (true, None) => {
                "The list has no row with that dhcp_id; it is not bound if the server has unknown = \"ignore\", and otherwise at its next renewal"
            }
            (true, Some(_)) => "Its binding was ended, and comes back with its next renewal",
        };
        Some(format!("The {}. {why}.", self.lease(lease)))
    }

    fn without_binding(&self, story: &AddressStory) -> String {
        if let Some(holder) = story.meter.as_ref().and_then(|meter| meter.holder.as_ref()) {
            return format!("{} holds it now.", escaped(holder));
        }
        if let Some(user) = (self.listed_user)(&story.address) {
            return format!(
                "Nobody holds it now. The subscriber list gives it to {user}, but that row is not in force: its session \
                 was stopped, or the list has not been loaded since. `flowtally reload` binds it."
            );
        }
        let next = match self.explanation.on_first_flow {
            FirstFlow::Ignore => {
                "is not billed, since subscribers.on_first_flow is \"ignore\"; list it, or have its NAS announce it"
            }
            FirstFlow::Start => "starts a session",
            FirstFlow::Authorize => "brings an Access-Request",
        };
        format!("Nobody holds it now. Its traffic {next}.")
    }

    fn lease(&self, LeaseView { server, address, dhcp_id, since, expires, .. }: &LeaseView) -> String {
        let until = expires.map_or("without an end".into(), |expires| format!("until {}", (self.time)(expires)));
        format!(
            "DHCP server {server} has leased {address} to {} from {} {until}",
            escaped(dhcp_id),
            (self.time)(*since)
        )
    }

    fn binding(&self, story: &BindingStory) -> Paragraph {
        let mut lines = self.origin(story);
        lines.push(self.authorization(story));
        lines.extend(self.session(story));
        // A quota that applies to the user tells of its own.
        if self.explanation.quotas.iter().all(|own| own.sessions.is_empty()) {
            lines.extend(story.disobeyed.as_ref().map(restriction));
        }
        lines
    }

    fn origin(&self, story: &BindingStory) -> Paragraph {
        let session = &story.session;
        let place = story.list_line.zip(self.explanation.list.as_ref()).map(|(line, list)| {
            let is_query = self.explanation.is_list_a_query;
            if is_query { format!("row {line} of the query on {list}") } else { format!("line {line} of {list}") }
        });
        let cause = match (session.origin, &story.lease, &place) {
            (Origin::Nas, ..) => format!("the NAS {} announced it", session.source.as_deref().unwrap_or_default()),
            (Origin::FirstFlow, ..) => "its first flow came".into(),
            (Origin::List, _, Some(place)) => format!("it is in the subscriber list, on {place}"),
            (Origin::List, _, None) => "it is in the subscriber list".into(),
            (Origin::Dhcp, Some(lease), _) => format!("the {}", self.lease(lease)),
            (Origin::Dhcp, None, _) => "a DHCP lease gave it, which no lease file has just now".into(),
            (Origin::Operator, ..) => "an operator started it".into(),
            (Origin::Late, ..) => "usage came after its user's Stop".into(),
        };
        let addresses = session.addresses.join(", ");
        let since = (self.time)(story.held_since);
        let mut lines = vec![format!("{} holds {addresses} since {since}, because {cause}.", escaped(&session.user))];
        match (story.lease.as_ref().map(|lease| &lease.dhcp_id).or(story.nas_user.as_ref()), place) {
            (Some(id), Some(place)) => {
                lines.push(format!("The user is named by the dhcp_id {} on {place}.", escaped(id)))
            }
            (Some(id), None) if *id == session.user => {
                lines.push("The list has no row with that dhcp_id, so the id is the user's name.".into())
            }
            _ => {}
        }
        lines
    }

    fn authorization(&self, story: &BindingStory) -> String {
        let again = story.asks_again.map(|at| format!(" Billing is asked again from {}.", (self.time)(at)));
        let again = again.unwrap_or_default();
        match story.authorization {
            Authorization::NotAsked => "Billing was not asked to authorize it.".into(),
            Authorization::Pending => "Its Access-Request has no answer yet; its traffic is kept meanwhile.".into(),
            Authorization::Accepted => format!("Billing accepted its Access-Request.{again}"),
            Authorization::ServiceOff => {
                format!("Billing turned its accounting (service 9) off, so it has no session.{again}")
            }
            Authorization::Rejected => format!("Billing rejected it, or gave no answer, so it has no session.{again}"),
            Authorization::Unanswered => {
                format!("No server answered its Access-Request, and it is accounted anyway.{again}")
            }
        }
    }

    fn session(&self, story: &BindingStory) -> Paragraph {
        let session = &story.session;
        let (id, started) = match (session.state, &session.session_id, session.started) {
            (BindingState::Active, Some(id), Some(started)) => (id, (self.time)(started)),
            (BindingState::Idle, ..) => return vec!["It is idle; traffic starts its next session.".into()],
            _ => return Vec::new(),
        };
        let [upload, download] = [session.upload.octets, session.download.octets].map(size);
        let mut lines = vec![format!("Session {id} began at {started}, and has {upload} up and {download} down.")];
        if session.free_octets.0 > 0 {
            lines.push(format!("Another {} are free, and in no total.", size(session.free_octets)));
        }
        let total = session.upload.octets.saturating_add(session.download.octets);
        if !self.explanation.has_billing {
            lines.push("There is no billing server, so its usage reaches the reports alone.".into());
        } else if total == 0 {
            lines.push("No traffic yet.".into());
        } else {
            let when = story.last_acknowledged.map(|at| format!(", and last answered for it at {}", (self.time)(at)));
            let acknowledged = count(session.acknowledged);
            let total_octets = plural(total, "octet");
            lines.push(format!(
                "Billing has acknowledged {acknowledged} of its {total_octets}{}.",
                when.unwrap_or_default()
            ));
            if total > session.acknowledged && !story.waits_for_billing {
                lines.push(format!(
                    "The rest goes with its next Interim-Update or its Stop; `flowtally session interim session={id}` sends it now."
                ));
            }
        }
        lines
    }

    fn quota(&self, quota: &QuotaView) -> Paragraph {
        let verdict = if quota.exceeded { ", so it is exceeded until" } else { ", which begins anew at" };
        let [used, volume] = [quota.used, quota.volume].map(size);
        let user = escaped(&quota.user);
        let end = (self.time)(quota.period_end);
        let first = format!("{user} has used {used} of the {volume} of the quota {}{verdict} {end}.", quota.name);
        [first].into_iter().chain(quota.sessions.iter().map(restriction)).collect()
    }

    fn record(&self, record: &RecordView) -> String {
        let state = match record.state {
            RecordState::Waiting | RecordState::Sent => "waits for billing's answer",
            RecordState::Held => "is held for late flows",
            RecordState::Blocked => "waits for an earlier record",
            RecordState::Parked => "is parked, because billing answers other records and not this one",
        };
        let user = escaped(record.user.as_deref().unwrap_or_default());
        let lacks = plural(record.unacknowledged.0, "octet");
        format!(
            "The {} of {user} from {}, with {lacks} not yet acknowledged, {state}; see `flowtally outbox show {}`.",
            record.kind,
            (self.time)(record.time),
            record.id
        )
    }
}

pub fn restriction(session: &RestrictionView) -> String {
    let source = session.source.as_deref().map(|name| format!(" at {name}")).unwrap_or_default();
    let state = match (session.state, &session.problem) {
        (RestrictionState::Applied, _) => "is restricted; the NAS has acknowledged it".into(),
        (RestrictionState::Applying, None) => "is about to be restricted".into(),
        (RestrictionState::Restoring, None) => "is about to be restored".into(),
        (RestrictionState::Applying, Some(problem)) => format!("should be restricted, but {problem}"),
        (RestrictionState::Restoring, Some(problem)) => format!("should be restored, but {problem}"),
    };
    format!("The session on {}{source} {state}.", session.addresses.join(", "))
}

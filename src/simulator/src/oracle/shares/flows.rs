//! The shares of one flow: who really used each part, and where else a tolerance lets that part go.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use super::{Place, SessionsByUser, Share, has_session_after, is_reported, tolerate_silent_stop};
use crate::oracle::belief::{Belief, Binding, End, EndKind};
use crate::oracle::history::{AddressHistory, Content, Metering, Moment, ReceivedFlow};
use crate::oracle::tolerance::{DATING_ERROR, MAX_PORTIONS, MEMORY};
use crate::oracle::{
    Account, AssignmentId, FirstFlow, Flow, FlowKind, GatewayTime, History, Origin, Reason, Tolerance,
};
use crate::usage::Usage;
use crate::{Millis, SECOND};

/// One way in which the gateway may have met the flow.
struct View<'a> {
    history: &'a History,
    address: &'a AddressHistory,
    sessions: &'a SessionsByUser<'a>,
    flow: &'a Flow,
    metered: Moment,
    /// What the gateway adds to a true time of the flow, by dating it from its arrival.
    shift: i64,
    /// As of `metered`, and as of the end of the run.
    belief: Belief<'a>,
    last_belief: Belief<'a>,
}

/// An instant of the flow.
#[derive(Clone, Copy)]
struct Instant {
    true_time: Millis,
    dated: GatewayTime,
    holder: Option<AssignmentId>,
}

pub fn shares(
    history: &History,
    address: &AddressHistory,
    received: &ReceivedFlow,
    sessions: &SessionsByUser<'_>,
) -> Vec<Share> {
    let flow = &received.flow;
    let mut views = Vec::new();
    for metering in received.meterings.iter().filter(|_| flow.kind == FlowKind::Delta) {
        views.push(View::new(history, address, sessions, flow, *metering, false));
        if address.messages.iter().any(|message| message.is_tentative) {
            views.push(View::new(history, address, sessions, flow, *metering, true));
        }
    }
    let last_belief = Belief::from_messages(history, &address.messages);
    let used_until = |time: Millis| flow.usage.fraction(time - flow.start, flow.end - flow.start);

    let mut shares = Vec::new();
    for [from, until] in parts(history, address, flow, &last_belief, &views) {
        let usage = if flow.start == flow.end { flow.usage } else { used_until(until) - used_until(from) };
        let holder = address.assignments.iter().copied().find(|id| history.assignments[*id].covers(from));
        let right_place = match holder {
            _ if flow.kind == FlowKind::Mirrored => Place::Unbilled(Reason::Filtered),
            Some(id) if is_service_off(&last_belief, history.account(id), from) => Place::Unbilled(Reason::ServiceOff),
            Some(id) => Place::Bill(history.account(id).user.clone()),
            None => place_of_unheld_traffic(history, flow.address),
        };
        let origin = format!("flow {} of {}, from {from} to {until}", flow.serial, flow.address);
        let mut share = Share::new(usage, flow.group, right_place, origin);
        for view in &views {
            view.widen(&mut share, Instant { true_time: from, dated: from.cast_signed() + view.shift, holder });
        }
        tolerate_crash(history, received, &mut share);
        shares.push(share);
    }
    let is_claimed_later = |view: &View<'_>| view.belief.bindings.len() < last_belief.bindings.len();
    if views.iter().any(is_claimed_later) && !history.rules.denied.contains(&Tolerance::Rounding) {
        tolerate_rounding(&mut shares);
    }
    if flow.is_copied {
        let origin = format!("the copy of flow {} of {}", flow.serial, flow.address);
        let mut copy = Share::new(flow.usage, flow.group, Place::Unbilled(Reason::Duplicate), origin);
        tolerate_crash(history, received, &mut copy);
        shares.push(copy);
    }
    shares
}

fn tolerate_crash(history: &History, received: &ReceivedFlow, share: &mut Share) {
    if history.may_be_lost(received) {
        share.tolerate(history, Place::Unseen, Tolerance::CrashLoss);
        if received.meterings.is_empty() && share.places.contains(&Place::Unseen) {
            share.places = [Place::Unseen].into();
        }
    }
}

/// Lets one of each counter pass either way between the neighbouring parts of a flow.
fn tolerate_rounding(parts: &mut Vec<Share>) {
    let neighbours = (1..parts.len()).flat_map(|later| [(later - 1, later), (later, later - 1)]);
    for (own, other) in neighbours {
        let places = &parts[own].places | &parts[other].places;
        if places == parts[own].places {
            continue;
        }
        let Usage { octets, packets } = parts[own].usage;
        let one_octet = Usage { octets: octets.map(|count| count.min(1)), ..Usage::default() };
        let one_packet = Usage { packets: packets.map(|count| count.min(1)), ..Usage::default() };
        for usage in [one_octet, one_packet] {
            parts[own].usage = parts[own].usage - usage;
            parts.push(Share {
                usage,
                places: places.clone(),
                tolerances: [Tolerance::Rounding].into(),
                ..parts[own].clone()
            });
        }
    }
}

/// Cuts the flow's true time wherever the truth, a bound or a belief changes.
fn parts(
    history: &History,
    address: &AddressHistory,
    flow: &Flow,
    last_belief: &Belief<'_>,
    views: &[View<'_>],
) -> Vec<[Millis; 2]> {
    if flow.start == flow.end {
        return vec![[flow.start, flow.end]];
    }
    let mut cuts = BTreeSet::from([flow.start, flow.end]);
    for change in true_changes(history, address) {
        cuts.extend([change.saturating_sub(DATING_ERROR), change, change + DATING_ERROR]);
    }
    for binding in &last_belief.bindings {
        cuts.extend(binding.service_off.iter().flat_map(|off| [off.start, off.end]));
        cuts.extend(binding.end.map(|end| end.heard.at));
    }
    for view in views {
        let bindings = view.belief.bindings.iter().chain(&last_belief.bindings);
        let times = bindings.flat_map(|binding| {
            binding.end.iter().flat_map(|end| end.until).chain([binding.since, binding.since_at_latest])
        });
        cuts.extend(times.chain(view.belief.last_change).filter_map(|time| u64::try_from(time - view.shift).ok()));
    }
    let cuts: Vec<Millis> = cuts.range(flow.start..=flow.end).copied().collect();
    cuts.windows(2).map(|pair| [pair[0], pair[1]]).collect()
}

fn true_changes(history: &History, address: &AddressHistory) -> impl Iterator<Item = Millis> {
    let assignments = address.assignments.iter().map(|id| &history.assignments[*id]);
    assignments.flat_map(|assignment| assignment.until.into_iter().chain([assignment.from]))
}

fn is_service_off(last_belief: &Belief<'_>, account: &Account, time: Millis) -> bool {
    let lasts =
        |binding: &&Binding<'_>| binding.user == account.user && binding.end.is_none_or(|end| time < end.heard.at);
    last_belief.bindings.iter().filter(lasts).flat_map(|binding| &binding.service_off).any(|off| off.contains(&time))
}

fn place_of_unheld_traffic(history: &History, address: Ipv4Addr) -> Place {
    let bill = Place::Bill;
    match history.rules.first_flow {
        FirstFlow::Ignore => Place::Unbilled(Reason::NoSession),
        FirstFlow::Start => bill(address.to_string()),
        FirstFlow::Authorize => (history.rules.login)(address).map_or(Place::Unbilled(Reason::Rejected), bill),
    }
}

impl<'a> View<'a> {
    fn new(
        history: &'a History,
        address: &'a AddressHistory,
        sessions: &'a SessionsByUser<'a>,
        flow: &'a Flow,
        metering: Metering,
        with_tentative: bool,
    ) -> Self {
        let metered = metering.moment;
        let messages = || address.messages.iter().filter(move |message| with_tentative || !message.is_tentative);
        let earlier = messages().take_while(|message| message.moment.order < metered.order);
        Self {
            history,
            address,
            sessions,
            flow,
            metered,
            shift: metering.dated_arrival() - flow.exported.cast_signed(),
            belief: Belief::from_messages(history, earlier),
            last_belief: Belief::from_messages(history, messages()),
        }
    }

    /// Adds the places that the gateway may choose for the share, as far as a tolerance covers them.
    fn widen(&self, share: &mut Share, instant: Instant) {
        let bindings = &self.belief.bindings;
        for (index, binding) in bindings.iter().enumerate() {
            if binding.may_cover(instant.dated) {
                self.give_to_binding(share, index, self.excuse(instant, Some(binding)));
            }
        }
        self.give_to_later_claims(share, instant);
        self.give_to_claims_after_joining(share);
        if bindings.iter().any(|binding| binding.surely_covers(instant.dated)) {
            return;
        }
        self.give_to_nobody(share, instant);
        for (index, binding) in bindings.iter().enumerate().filter(|(_, binding)| binding.may_have_tail(instant.dated))
        {
            self.give_to_binding(share, index, self.excuse(instant, Some(binding)));
        }
        for index in self.next_holders(instant.dated) {
            let excuse = match instant.holder {
                None => Ok(Some(Tolerance::UnheldTime)),
                Some(_) => self.excuse(instant, Some(&bindings[index])),
            };
            self.give_to_binding(share, index, excuse);
        }
    }

    /// A NAS's later record moves the flow to its session, if that covers the time as the gateway has dated it.
    fn give_to_later_claims(&self, share: &mut Share, instant: Instant) {
        let is_later_claim = |(index, binding): &(usize, &Binding<'_>)| {
            let was_known = self.belief.bindings.get(*index).is_some_and(|known| known.surely_covers(instant.dated));
            binding.origin == Origin::Nas
                && !was_known
                && (binding.may_cover(instant.dated) || binding.has_claimed(instant.dated))
        };
        let has_ended = |binding: &Binding<'_>| {
            self.history.assignments[binding.assignment].until.is_some_and(|until| until <= instant.true_time)
        };
        for (_, binding) in self.last_belief.bindings.iter().enumerate().filter(is_later_claim) {
            let excuse = match self.excuse_by(&self.last_belief, instant, Some(binding)) {
                Ok(excuse) => excuse,
                Err(()) if binding.has_claimed(instant.dated) && has_ended(binding) => Some(Tolerance::LateNews),
                Err(()) => continue,
            };
            share.tolerate(self.history, Place::Bill(binding.user.into()), excuse.unwrap_or(Tolerance::LateNews));
            tolerate_silent_stop(self.history, share, self.metered);
            if !binding.service_off.is_empty() {
                share.tolerate(self.history, Place::Unbilled(Reason::ServiceOff), Tolerance::ServiceSwitch);
            }
        }
    }

    fn give_to_claims_after_joining(&self, share: &mut Share) {
        let later = self.last_belief.bindings.iter().skip(self.belief.bindings.len());
        for binding in later.filter(|binding| binding.origin == Origin::Nas && self.may_be_joined_before(binding)) {
            share.tolerate(self.history, Place::Bill(binding.user.into()), Tolerance::Joined);
        }
    }

    /// Whether the binding is the next after this flow, and the address has had too many since its last holder came.
    fn may_be_joined_before(&self, binding: &Binding<'_>) -> bool {
        let earlier = self.last_belief.bindings.iter().map(|other| other.made.order);
        let last_claim = earlier.filter(|order| *order < binding.made.order).max().unwrap_or(0);
        let meterings = self.address.flows.values().flat_map(|received| &received.meterings);
        let since_then = meterings.filter(|metering| (last_claim..binding.made.order).contains(&metering.moment.order));
        last_claim < self.metered.order && since_then.count() >= MAX_PORTIONS
    }

    /// Whether its true holder's NAS has since said so, beyond doubt about the time.
    fn is_surely_claimed(&self, instant: Instant) -> bool {
        let is_claim = |binding: &Binding<'_>| {
            binding.origin == Origin::Nas
                && Some(binding.assignment) == instant.holder
                && binding.surely_covers(instant.dated)
        };
        let is_in_time = |binding: &Binding<'_>| binding.made.time < instant.dated + MEMORY.cast_signed();
        self.last_belief.bindings.iter().any(|binding| is_claim(binding) && is_in_time(binding))
    }

    /// Why the gateway may take `believed`, or nobody, for the holder: `Ok(None)` if that is true, and `Err` if nothing
    /// excuses it.
    fn excuse(&self, instant: Instant, believed: Option<&Binding<'_>>) -> Result<Option<Tolerance>, ()> {
        self.excuse_by(&self.belief, instant, believed)
    }

    fn excuse_by(
        &self,
        belief: &Belief<'_>,
        instant: Instant,
        believed: Option<&Binding<'_>>,
    ) -> Result<Option<Tolerance>, ()> {
        let history = self.history;
        let time = instant.true_time;
        if believed.map(|binding| binding.user) == instant.holder.map(|id| history.account(id).user.as_str()) {
            return Ok(None);
        }
        let is_near = |change: Millis| (change.saturating_sub(DATING_ERROR)..change + DATING_ERROR).contains(&time);
        if true_changes(history, self.address).any(is_near) {
            return Ok(Some(Tolerance::Dating));
        }
        let own_bindings = || belief.bindings.iter().filter(|binding| Some(binding.assignment) == instant.holder);
        let was_disconnected = own_bindings().flat_map(|own| own.end).any(|end| end.kind == EndKind::Disconnected);
        let involved = instant.holder.into_iter().chain(believed.map(|binding| binding.assignment));
        let since = involved.map(|id| history.assignments[id].from).fold(time, Millis::min);
        if history.clocks.has_gateway_time_jumped(since..=Millis::MAX) {
            return Ok(Some(Tolerance::Misdating));
        }
        if believed.is_none() && history.rules.first_flow == FirstFlow::Ignore && self.is_surely_claimed(instant) {
            return Err(());
        }
        if was_disconnected {
            return Ok(Some(Tolerance::Disconnected));
        }
        let is_start_unheard = instant.holder.is_some()
            && !own_bindings().any(|own| own.is_certain && (own.origin == Origin::Nas || own.made.at <= time));
        let is_end_unheard = believed.is_some_and(|binding| {
            let has_ended = history.assignments[binding.assignment].until.is_some_and(|until| until <= time);
            has_ended && binding.end.is_none_or(|end| !end.is_stated)
        });
        if is_start_unheard || is_end_unheard {
            return Ok(Some(Tolerance::LateNews));
        }
        Err(())
    }

    /// The bindings that may take traffic from before they began.
    fn next_holders(&self, time: GatewayTime) -> Vec<usize> {
        let bindings = &self.belief.bindings;
        let certain = || bindings.iter().filter(|binding| binding.is_certain);
        let next_since = certain().map(|binding| binding.since).filter(|since| *since > time).min();
        let is_remembered = |end: End| self.metered.time < end.until[0] + MEMORY.cast_signed();
        let has_left =
            |binding: &&Binding<'_>| binding.end.is_some_and(|end| end.until[1] <= time && is_remembered(end));
        let last_left = certain().filter(has_left).filter_map(|binding| Some(binding.end?.until[0])).max();
        let was_last = |user: &str| {
            let mut own_ends = bindings.iter().filter(|binding| binding.user == user).filter_map(|binding| binding.end);
            own_ends.any(|end| end.until[0] <= time && Some(end.until[1]) >= last_left)
        };
        let is_next = |binding: &Binding<'_>| {
            binding.since > time
                && next_since.is_none_or(|next| binding.since <= next)
                && (last_left.is_none() || was_last(binding.user))
                && !self.follows_first_flow(binding)
        };
        (0..bindings.len()).filter(|index| is_next(&bindings[*index])).collect()
    }

    /// Whether a first flow has surely given the address a holder, who is still remembered, just before `binding`.
    fn follows_first_flow(&self, binding: &Binding<'_>) -> bool {
        let has_started_session = |(flow, metering): (&Flow, &Metering)| {
            let moment = metering.moment;
            let dated_end = metering.dated_arrival() - (flow.exported - flow.end).cast_signed();
            let was_over = |earlier: &Binding<'_>| {
                earlier.end.is_some_and(|end| end.heard.order < moment.order && end.until[1] <= dated_end)
            };
            let mut earlier = self.belief.bindings.iter().filter(|other| other.made.order < binding.made.order);
            // Its session begins when the meters are next read, which is within a tick unless the gateway is paused.
            let was_paused = self.history.pauses.iter().any(|until| (moment.at..=binding.made.at).contains(until));
            !was_paused
                && moment.time + SECOND.cast_signed() < binding.since
                && self.metered.time < moment.time + MEMORY.cast_signed()
                && earlier.all(was_over)
        };
        // One that billing has rejected is not remembered.
        self.history.rules.first_flow == FirstFlow::Start
            && !self.belief.is_unheld_reauthorized
            && self.kept_flows().any(has_started_session)
    }

    fn give_to_nobody(&self, share: &mut Share, instant: Instant) {
        let Ok(excuse) = self.excuse(instant, None) else { return };
        let history = self.history;
        if let Some(excuse) = excuse {
            share.tolerate(history, place_of_unheld_traffic(history, self.flow.address), excuse);
        }
        if history.rules.first_flow == FirstFlow::Ignore {
            return;
        }
        // A first flow starts no session for a time that is past, and one that it has started may have ended unanswered.
        let may_be_over = self.belief.last_change.is_some_and(|change| instant.dated < change)
            || self.may_have_gone_idle_after(instant.dated);
        let is_reauthorized = self.belief.is_unheld_reauthorized;
        if may_be_over || is_reauthorized {
            share.tolerate(history, Place::Unbilled(Reason::NoSession), excuse.unwrap_or(Tolerance::UnheldTime));
        }
        let mut later = self.address.messages.iter().filter(|message| message.moment.order > self.metered.order);
        let is_ended = later.any(|message| {
            matches!(message.content, Content::Holds { .. } | Content::ServiceRecord { .. } | Content::OperatorStop)
        });
        if history.rules.first_flow == FirstFlow::Authorize && is_ended {
            share.tolerate(history, Place::Unbilled(Reason::NoSession), Tolerance::AuthorizationWait);
        }
        if is_reauthorized && history.rules.first_flow == FirstFlow::Start {
            share.tolerate(history, Place::Unbilled(Reason::Rejected), Tolerance::ServiceSwitch);
        }
    }

    fn give_to_binding(&self, share: &mut Share, index: usize, excuse: Result<Option<Tolerance>, ()>) {
        let Ok(excuse) = excuse else { return };
        if excuse.is_some_and(|excuse| self.history.rules.denied.contains(&excuse)) {
            return;
        }
        let bindings = &self.belief.bindings;
        let binding = &bindings[index];
        let account = self.history.account(binding.assignment);
        let mut tolerate = |place, tolerance| share.tolerate(self.history, place, tolerance);
        let by_service = excuse.unwrap_or(Tolerance::ServiceSwitch);

        // A user who has come back gets the flow in the present session.
        let present =
            (0..bindings.len()).filter(|own| bindings[*own].user == binding.user && bindings[*own].end.is_none());
        let mut has_session = false;
        for present in present {
            has_session |= bindings[present].is_certain;
            if bindings[present].is_service_off() {
                tolerate(Place::Unbilled(Reason::ServiceOff), by_service);
            }
            if !bindings[present].is_service_off() || bindings[present].is_authorized {
                tolerate(Place::Bill(account.user.clone()), by_service);
                for (reason, tolerance) in self.later_write_offs(present) {
                    tolerate(Place::Unbilled(reason), tolerance);
                }
            }
        }
        if has_session {
            return;
        }
        tolerate(Place::Bill(account.user.clone()), by_service);
        if !binding.service_off.is_empty() {
            tolerate(Place::Unbilled(Reason::ServiceOff), Tolerance::ServiceSwitch);
            tolerate(Place::Unbilled(Reason::NoSession), Tolerance::AuthorizationWait);
        }
        tolerate_silent_stop(self.history, share, self.metered);
    }

    /// What may become of traffic that a binding has taken, before a record has it.
    fn later_write_offs(&self, index: usize) -> Vec<(Reason, Tolerance)> {
        let future = &self.last_belief.bindings[index];
        let account = self.history.account(future.assignment);
        let now = self.metered;
        let mut write_offs = Vec::new();
        if let Some(end) = future.end.filter(|end| end.kind == EndKind::Silent)
            && !is_reported(self.sessions, account, now.time, end.until[0])
        {
            write_offs.push((Reason::Unreported, Tolerance::SilentStop));
        }
        if let Some((moment, reason)) = future.write_offs.iter().find(|(moment, _)| moment.order > now.order)
            && self.may_wait_for_accept(&self.belief.bindings[index])
            && (*reason == Reason::ServiceOff || !self.belief.bindings[index].service_off.is_empty())
        {
            let limit = future.end.map_or(moment.time, |end| end.until[0].min(moment.time));
            if !has_session_after(self.sessions, account, now.time, limit) {
                write_offs.push((*reason, Tolerance::AuthorizationWait));
            }
        }
        write_offs
    }

    fn may_wait_for_accept(&self, binding: &Binding<'_>) -> bool {
        let rules = &self.history.rules;
        binding.is_authorized
            && (rules.auth_sync || rules.idle_timeout > 0 || binding.is_idle_once || !binding.service_off.is_empty())
    }

    /// Whether a session that a first flow has started can have gone idle between `time` and this flow.
    fn may_have_gone_idle_after(&self, time: GatewayTime) -> bool {
        let timeout = self.history.rules.idle_timeout.cast_signed();
        let is_after_change = |(flow, metering): &(&Flow, &Metering)| {
            let dated_start = metering.moment.time - (flow.exported - flow.start).cast_signed();
            metering.moment.at == metering.arrived && Some(dated_start) > self.belief.last_change
        };
        let mut earlier = self.kept_flows().filter(is_after_change).map(|(_, metering)| metering.moment);
        let keeps_awake =
            |moment: Moment| moment.time <= time && self.metered.time + SECOND.cast_signed() < moment.time + timeout;
        timeout > 0 && time < self.metered.time && !earlier.any(keeps_awake)
    }

    /// The flows for the address that were surely metered once, and kept.
    fn kept_flows(&self) -> impl Iterator<Item = (&Flow, &Metering)> {
        let kept = self.address.flows.values().filter(|received| {
            received.flow.kind == FlowKind::Delta
                && received.meterings.len() == 1
                && !self.history.may_be_lost(received)
        });
        kept.map(|received| (&received.flow, &received.meterings[0]))
    }
}

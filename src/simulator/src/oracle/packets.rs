//! Rules 1 to 5, 9 and 11, on the gateway's packets as they leave it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use super::{Clocks, GatewayTime, Tolerance};
use crate::summary::Summary;
use crate::usage::Usage;
use crate::wire::{INTERIM, Request, SECRET, START, STOP};
use crate::world::{DEAD_AFTER, GATEWAY, Pool, SOURCE_SILENCE, TIMEOUT};
use crate::{DAY, MINUTE, Millis, SECOND};

const IDLE_TIMEOUT: u64 = 2;
/// Unanswered tries after which nothing need wait for a record.
const TRIES: u32 = 5;
/// Each barrier may push the stamps of the next Starts a second ahead of the clock.
const MAX_STAMP_LEAD: u64 = 10;
/// For so many seconds after a step, periods go on by the clock as it was.
const DOUBT_OF_A_STEP: u64 = 17;

#[derive(Default)]
pub struct PacketChecker {
    sessions: BTreeMap<String, Session>,
    session_ids: BTreeMap<Ipv4Addr, Vec<String>>,
    barriers: Vec<Barrier>,
    /// When a flow arrived, or the gateway started or could go on.
    heard: Vec<GatewayTime>,
    /// When the gateway last had reason to give up its tries: a start or a reload.
    pub fresh_since: Millis,
    /// A source's On ends its sessions without Stops, and holds up no other source's.
    pub has_silent_ends: bool,
    pub denies_clock_set_back: bool,
    /// The length of billing periods, if their boundaries make records.
    pub period: Option<Millis>,
    last_set_back_over_a_day: Option<Millis>,
    has_clock_stepped: bool,
}

struct Session {
    first: Request,
    last: Request,
    first_sent: Millis,
    last_sent: Millis,
    /// The tries of the record that is unanswered, and when the first of them was.
    owed: Option<(u32, Millis)>,
    /// Billing has refused one of its records for so long that it may be parked.
    given_up: bool,
    stopped: bool,
    /// It was first sent as the probe for an unanswered barrier, and so ahead of its turn.
    has_jumped: bool,
    /// How many barriers had been sent before it.
    era: usize,
}

struct Barrier {
    request: Request,
    event: GatewayTime,
    first_sent: Millis,
    last_sent: Millis,
    answered: Option<Millis>,
    /// The gateway ended before it need have committed the answer, and with it the end of the Starts before it.
    may_be_forgotten: bool,
}

impl PacketChecker {
    /// A node without its database stands still, and then acts on what fell due before the silence.
    pub fn note_standstill(&mut self, until: GatewayTime) {
        self.heard.push(until);
    }

    pub fn hear_flow(&mut self, now: GatewayTime) {
        self.heard.push(now);
    }

    pub fn sent(&mut self, request: &Request, packet: &[u8], now: Millis, clocks: &Clocks, summary: &mut Summary) {
        assert!(!packet.windows(SECRET.len()).any(|bytes| bytes == SECRET.as_bytes()), "rule 11: the secret is sent");
        if request.code != 4 {
            return;
        }
        self.last_set_back_over_a_day = clocks.last_set_back_over_a_day();
        self.has_clock_stepped = clocks.has_stepped();
        let event = event_time(request, clocks.gateway_time(now));
        check_attributes(request);
        self.check_stamp(request, now, clocks, summary);
        self.check_idle_stop(request, clocks.gateway_time(now));
        if request.is_barrier() {
            return self.sent_barrier(request, event, now);
        }
        match self.sessions.get(&request.session()) {
            Some(session) => self.check_sequel(session, request, now),
            None => {
                self.check_newcomer(request, event, now);
                self.session_ids.entry(request.address(8)).or_default().push(request.session());
            }
        }
        let era = self.barriers.len();
        let last_barrier = self.barriers.iter().rfind(|barrier| barrier.bars(request));
        let has_jumped = last_barrier.is_some_and(|barrier| barrier.answered.is_none()) && self.was_silent(now);
        let new = || Session {
            first: request.clone(),
            last: request.clone(),
            first_sent: now,
            last_sent: now,
            owed: None,
            given_up: false,
            stopped: false,
            has_jumped,
            era,
        };
        let session = self.sessions.entry(request.session()).or_insert_with(new);
        let (tries, since) = session.owed.get_or_insert((0, now));
        *tries += 1;
        session.given_up |= *tries >= TRIES && now + TIMEOUT * 2 >= *since + DEAD_AFTER;
        session.last = request.clone();
        session.last_sent = now;
    }

    /// The gateway has received the answer to `request`.
    pub fn answered(&mut self, request: &Request, now: Millis) {
        if request.is_barrier() {
            for barrier in self.barriers.iter_mut().filter(|barrier| barrier.is(request)) {
                barrier.answered.get_or_insert(now);
            }
        } else if let Some(session) = self.sessions.get_mut(&request.session()).filter(|_| request.code == 4) {
            session.stopped |= request.status() == STOP;
            session.owed = session.owed.filter(|_| content(request) != content(&session.last));
        }
    }

    /// The gateway has ended, and what it heard from `since` on may be in no commit.
    pub fn lose_answers(&mut self, since: Millis) {
        for barrier in &mut self.barriers {
            barrier.may_be_forgotten |= barrier.answered >= Some(since);
        }
    }

    fn check_stamp(&self, request: &Request, now: Millis, clocks: &Clocks, summary: &mut Summary) {
        let stamp = request.stamp();
        let event = event_time(request, clocks.gateway_time(now));
        if clocks.stamps_of(event, now).any(|right| stamp.abs_diff(right) <= 1) {
            return;
        }
        if self.ends_stepped_period(request, now, clocks) {
            return summary.count_tolerance(Tolerance::SteppedPeriod, 0);
        }
        // A Start is stamped after the last barrier, a barrier no earlier than the last Start, and the rest of a
        // session no earlier than its Start.
        let first = self.sessions.get(&request.session()).map(|session| session.first.stamp());
        let is_raised = clocks.stamps_of(event, now).any(|right| right < stamp) && first.is_none_or(|own| own == stamp);
        assert!(is_raised, "rule 4: {request} is not stamped with its event's time");
        if first.is_none() && stamp > clocks.unix_millis(now) / SECOND + MAX_STAMP_LEAD {
            let has_been = clocks.highest_stamps(now).any(|highest| stamp <= highest + MAX_STAMP_LEAD);
            assert!(has_been && !self.denies_clock_set_back, "rule 4: {request} is stamped in the future");
            summary.count_tolerance(Tolerance::ClockSetBack, 0);
        }
    }

    /// A period that the clock has been stepped out of ends at its boundary, or at the last time that it has seen.
    fn ends_stepped_period(&self, request: &Request, now: Millis, clocks: &Clocks) -> bool {
        let Some(period) = self.period.filter(|_| clocks.has_stepped()) else { return false };
        let stamp = request.stamp();
        [stamp, stamp + 1].iter().any(|stamp| (stamp * SECOND).is_multiple_of(period))
            || self.sessions.get(&request.session()).is_some_and(|session| session.first.stamp() == stamp)
            || self.barriers.iter().any(|barrier| barrier.request.stamp() + 1 == stamp)
            || self.is_dated_in_earlier_period(request)
            || clocks.highest_stamps(now).any(|highest| (highest..=highest + DOUBT_OF_A_STEP).contains(&stamp))
    }

    /// A session for a period's stray usage lasts no time and has no address, so a barrier has nothing of it to close.
    fn is_dated_in_earlier_period(&self, request: &Request) -> bool {
        let is_last_second = |period| ((request.stamp() + 1) * SECOND).is_multiple_of(period);
        request.address(8).is_unspecified()
            && self.period.is_some_and(|period| is_last_second(period) || self.has_clock_stepped)
    }

    fn check_idle_stop(&self, request: &Request, now: GatewayTime) {
        if request.fields.number(1255) == Some(IDLE_TIMEOUT) {
            let event = event_time(request, now);
            let heard = self.heard.iter().filter(|heard| **heard <= event).max().unwrap_or(&0);
            let longest = (SOURCE_SILENCE + 2 * MINUTE).cast_signed();
            assert!(event <= heard + longest, "rule 9: {request} while every source is silent");
        }
    }

    /// Whether the two were stamped on either side of a step that the gateway does not keep stamps in order across.
    fn are_unordered(&self, one: &Request, other: &Request) -> bool {
        self.last_set_back_over_a_day.is_some()
            && !self.denies_clock_set_back
            && one.stamp().abs_diff(other.stamp()) > DAY / SECOND
    }

    fn check_sequel(&self, session: &Session, request: &Request, now: Millis) {
        let Session { first, last, .. } = session;
        for number in [1, 4, 25, 32] {
            assert!(
                request.fields.all(number).eq(first.fields.all(number)),
                "rule 3: attribute {number} of {request} has changed"
            );
        }
        assert!(step(request) >= step(last), "rule 2: {request} follows {last}");
        assert!(last.usage().is_within(request.usage()), "rule 1: {request} has fallen from {last}");
        if request.status() == last.status() && request.status() != INTERIM {
            assert!(content(request) == content(last), "rule 3: {request} differs from {last}");
        }
        let in_flight =
            session.owed.is_some() && session.last_sent > self.fresh_since && now < session.last_sent + TIMEOUT / 5;
        assert!(!in_flight || content(request) == content(last), "rule 2: {request} goes while {last} is in flight");
        let closed = self.barriers[session.era..].iter().find(|barrier| barrier.is_passed() && barrier.bars(request));
        if let Some(barrier) = closed.filter(|barrier| !self.are_unordered(request, &barrier.request)) {
            // A Stop may follow, with its rating groups and the probe that stands in for them.
            assert!(
                request.status() != START
                    || request.stamp() > barrier.request.stamp()
                    || self.is_dated_in_earlier_period(request),
                "rule 5: {request} comes after {}",
                barrier.request
            );
        }
    }

    fn check_newcomer(&self, request: &Request, event: GatewayTime, now: Millis) {
        if request.status() != START {
            // An answered barrier does away with the Starts that were still waiting before it.
            let was_barred = self.barriers.iter().any(|barrier| {
                barrier.answered.is_some()
                    && barrier.bars(request)
                    && (barrier.request.stamp() >= request.stamp() || barrier.event + SECOND.cast_signed() > event)
            });
            return assert!(was_barred, "rule 2: {request} has no Start before it");
        }
        let barrier = self.barriers.iter().rev().find(|barrier| barrier.bars(request));
        if let Some(barrier) = barrier {
            let is_unordered = self.are_unordered(request, &barrier.request);
            // A barrier has the stamp of the last Start before it if that is in the same second, or seems later.
            let lent_its_stamp =
                request.stamp() == barrier.request.stamp() && event <= barrier.event + SECOND.cast_signed();
            let precedes = request.stamp() < barrier.request.stamp() || lent_its_stamp || is_unordered;
            assert!(
                precedes
                    || barrier.answered.is_some()
                    || now + TIMEOUT >= barrier.first_sent + DEAD_AFTER
                    || self.was_silent(now),
                "rule 5: {request} overtakes {}",
                barrier.request
            );
            let made = barrier.first_sent.saturating_sub((barrier.request.delay_seconds() + 1) * SECOND);
            let is_set_back = self.last_set_back_over_a_day > Some(made) && !self.denies_clock_set_back;
            let is_later = request.stamp() > barrier.request.stamp() || is_set_back;
            assert!(
                is_later
                    || is_unordered
                    || self.is_dated_in_earlier_period(request)
                    || barrier.answered.is_none()
                    || precedes && barrier.may_be_forgotten,
                "rule 5: {request} is stamped no later than {}",
                barrier.request
            );
        }
        // A NAS that counts by itself may tell of a whole session after its successor has started, and the towns' addresses
        // have two holders at once.
        let address = request.address(8);
        if Pool::CountingNas.has(address) || Pool::Town.has(address) || address.is_unspecified() {
            return;
        }
        for earlier in self.session_ids.get(&request.address(8)).into_iter().flatten().map(|id| &self.sessions[id]) {
            // A barrier may be tried as the probe before the Start that it comes after.
            let follows = |barrier: &&Barrier| {
                barrier.last_sent >= earlier.first_sent || barrier.request.stamp() >= earlier.first.stamp()
            };
            let barred = self.barriers.iter().filter(follows).any(|barrier| barrier.bars(&earlier.first));
            let has_no_stop = self.has_silent_ends && earlier.first.address(4) != request.address(4);
            let is_later = earlier.has_jumped
                && (earlier.first.stamp() > request.stamp() || self.are_unordered(&earlier.first, request));
            assert!(
                is_later
                    || has_no_stop
                    || earlier.stopped
                    || earlier.given_up
                    || barred
                    || earlier.first.status() != START,
                "rule 2: {request} does not wait for the Stop after {}",
                earlier.last
            );
        }
    }

    fn sent_barrier(&mut self, request: &Request, event: GatewayTime, now: Millis) {
        if let Some(again) = self.barriers.iter_mut().find(|barrier| barrier.is(request) && barrier.answered.is_none())
        {
            return again.last_sent = now;
        }
        let barrier = Barrier {
            request: request.clone(),
            event,
            first_sent: now,
            last_sent: now,
            answered: None,
            may_be_forgotten: false,
        };
        for session in
            self.sessions.values().filter(|session| barrier.bars(&session.first) && !session.last.has_groups())
        {
            let barred = self.barriers[session.era..].iter().any(|earlier| earlier.bars(&session.first));
            let is_later = session.first.stamp() > request.stamp();
            let may_pass = is_later || session.owed.is_none() || session.given_up || barred || self.was_silent(now);
            assert!(may_pass, "rule 5: {request} overtakes {}", session.last);
        }
        self.barriers.push(barrier);
    }

    /// Whether some record has been owed an answer for so long that the gateway may be probing.
    fn was_silent(&self, now: Millis) -> bool {
        let sessions = self.sessions.values().filter_map(|session| Some(session.owed?.1));
        let barriers =
            self.barriers.iter().filter(|barrier| barrier.answered.is_none()).map(|barrier| barrier.first_sent);
        sessions.chain(barriers).any(|since| now + TIMEOUT >= since + DEAD_AFTER)
    }
}

impl Barrier {
    fn is(&self, request: &Request) -> bool {
        content(&self.request) == content(request) && self.request.address(4) == request.address(4)
    }

    fn is_passed(&self) -> bool {
        self.answered.is_some() && !self.may_be_forgotten
    }

    fn bars(&self, request: &Request) -> bool {
        [GATEWAY, request.address(4)].contains(&self.nas())
    }

    fn nas(&self) -> Ipv4Addr {
        self.request.address(4)
    }
}

fn step(request: &Request) -> Option<usize> {
    [START, INTERIM, STOP].iter().position(|status| *status == request.status())
}

/// What makes a record the same when it is sent again.
fn content(request: &Request) -> (u32, u64, Usage, Option<u64>) {
    (request.status(), request.stamp(), request.usage(), request.fields.number(1250))
}

/// At the latest; it may be up to a second earlier.
pub fn event_time(request: &Request, sent: GatewayTime) -> GatewayTime {
    sent - (request.delay_seconds() * SECOND).cast_signed()
}

fn check_attributes(request: &Request) {
    let needed: &[u16] = match request.status() {
        START => &[1, 4, 32, 41, 44, 55],
        INTERIM => &[1, 4, 32, 41, 42, 43, 44, 46, 47, 48, 52, 53, 55],
        STOP => &[1, 4, 32, 41, 42, 43, 44, 46, 47, 48, 49, 52, 53, 55, 1255],
        _ => &[4, 32, 41, 44, 55],
    };
    for number in needed {
        assert!(request.fields.all(*number).next().is_some(), "rule 4: {request} lacks attribute {number}");
    }
    // A NAS may count for a session without an address, and one for late usage has none and lasts no time.
    let has_address = [8, 168].iter().any(|number| request.fields.all(*number).next().is_some());
    let may_lack_address = request.fields.number(46).unwrap_or(0) == 0 || request.user().starts_with("counted");
    assert!(has_address || may_lack_address, "rule 4: {request} lacks its address");
    let groups: Usage = request.groups().into_iter().map(|(_, usage)| usage).sum();
    assert!(groups.is_within(request.usage()), "rule 4: the groups in {request} exceed its totals");
}

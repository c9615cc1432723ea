//! Rules 1 to 5, 9 and 11, on the gateway's packets as they leave it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use super::super::plan::{DEAD_AFTER, GATEWAY, Pool, SOURCE_SILENCE, TIMEOUT};
use super::super::wire::{INTERIM, Request, SECRET, START, STOP};
use super::super::{MINUTE, Millis, Pair, SECOND};

const IDLE_TIMEOUT: u64 = 2;
/// Unanswered tries after which nothing need wait for a record.
const TRIES: u32 = 5;

#[derive(Default)]
pub struct Watch {
    sessions: BTreeMap<String, Session>,
    barriers: Vec<Barrier>,
    /// When a flow arrived, or the gateway started.
    heard: Vec<Millis>,
    /// Times can no longer be held against the wall clock.
    pub clock_has_stepped: bool,
    /// When the gateway last had reason to give up its tries: a start or a reload.
    pub fresh_since: Millis,
    /// A source's On ends its sessions without Stops, and holds up no other source's.
    pub has_silent_ends: bool,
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
    first_sent: Millis,
    last_sent: Millis,
    answered: Option<Millis>,
    /// The gateway ended before it need have committed the answer, and with it the end of the Starts before it.
    may_be_forgotten: bool,
}

impl Watch {
    pub fn hear_flow(&mut self, now: Millis) {
        self.heard.push(now);
    }

    pub fn sent(&mut self, request: &Request, packet: &[u8], now: Millis, wall: u64) {
        assert!(!packet.windows(SECRET.len()).any(|bytes| bytes == SECRET.as_bytes()), "rule 11: the secret is sent");
        if request.code != 4 {
            return;
        }
        self.check_whole(request, now, wall);
        if request.is_barrier() {
            return self.sent_barrier(request, now);
        }
        match self.sessions.get(&request.session()) {
            Some(session) => self.check_sequel(session, request, now),
            None => self.check_newcomer(request, now),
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
        (session.last, session.last_sent) = (request.clone(), now);
    }

    /// The gateway has received the answer to `request`.
    pub fn answered(&mut self, request: &Request, now: Millis) {
        if request.is_barrier() {
            let own = self.barriers.iter_mut().filter(|barrier| barrier.is(request));
            own.for_each(|barrier| _ = barrier.answered.get_or_insert(now));
        } else if let Some(session) = self.sessions.get_mut(&request.session()).filter(|_| request.code == 4) {
            session.stopped |= request.status() == STOP;
            session.owed = session.owed.filter(|_| content(request) != content(&session.last));
        }
    }

    /// The gateway has ended, and what it heard from `since` on may be in no commit.
    pub fn lose_answers(&mut self, since: Millis) {
        self.barriers.iter_mut().for_each(|barrier| barrier.may_be_forgotten |= barrier.answered >= Some(since));
    }

    fn check_whole(&self, request: &Request, now: Millis, wall: u64) {
        let needed: &[u16] = match request.status() {
            START => &[1, 4, 8, 32, 41, 44, 55],
            INTERIM => &[1, 4, 8, 32, 41, 42, 43, 44, 46, 47, 48, 52, 53, 55],
            STOP => &[1, 4, 8, 32, 41, 42, 43, 44, 46, 47, 48, 49, 52, 53, 55, 1255],
            _ => &[4, 32, 41, 44, 55],
        };
        for number in needed {
            assert!(request.fields.all(*number).next().is_some(), "rule 4: {request} lacks attribute {number}");
        }
        let groups: Pair = [1251, 1252].map(|number| request.fields.numbers(number).sum());
        assert!(is_within(groups, request.octets()), "rule 4: the groups in {request} exceed its totals");
        if self.clock_has_stepped {
            return;
        }
        // A Start is stamped after the last barrier, which it may push a second on, and its session follows suit.
        let delay = request.fields.number(41).unwrap_or(0);
        let (event, start) =
            (wall / SECOND - delay, self.sessions.get(&request.session()).map(|session| session.first.stamp()));
        let latest = start.map_or(wall / SECOND + 10, |start| start.max(event + 1));
        assert!(
            (event - 1..=latest).contains(&request.stamp()),
            "rule 4: {request} is not stamped with its event's time"
        );
        if request.fields.number(1255) == Some(IDLE_TIMEOUT) {
            let at = now.saturating_sub(delay * SECOND);
            let heard = self.heard.iter().rev().find(|heard| **heard <= at).unwrap_or(&0);
            assert!(at <= heard + SOURCE_SILENCE + 2 * MINUTE, "rule 9: {request} while every source is silent");
        }
    }

    fn check_sequel(&self, session: &Session, request: &Request, now: Millis) {
        let (first, last) = (&session.first, &session.last);
        for number in [1, 4, 25, 32] {
            assert!(
                request.fields.all(number).eq(first.fields.all(number)),
                "rule 3: attribute {number} of {request} has changed"
            );
        }
        assert!(step(request) >= step(last), "rule 2: {request} follows {last}");
        assert!(is_within(last.octets(), request.octets()), "rule 1: {request} has fallen from {last}");
        if request.status() == last.status() && request.status() != INTERIM {
            assert!(content(request) == content(last), "rule 3: {request} differs from {last}");
        }
        let in_flight =
            session.owed.is_some() && session.last_sent > self.fresh_since && now < session.last_sent + TIMEOUT / 5;
        assert!(!in_flight || content(request) == content(last), "rule 2: {request} goes while {last} is in flight");
        let closed = self.barriers[session.era..].iter().find(|barrier| barrier.is_passed() && barrier.bars(request));
        if let Some(barrier) = closed.filter(|_| !self.clock_has_stepped) {
            // A Stop may follow, with its rating groups and the probe that stands in for them.
            assert!(
                request.status() != START || request.stamp() > barrier.request.stamp(),
                "rule 5: {request} comes after {}",
                barrier.request
            );
        }
    }

    fn check_newcomer(&self, request: &Request, now: Millis) {
        if request.status() != START {
            // An answered barrier does away with the Starts that were still waiting before it.
            let was_barred = self.barriers.iter().any(|barrier| {
                barrier.answered.is_some()
                    && barrier.bars(request)
                    && (barrier.request.stamp() >= request.stamp() || self.clock_has_stepped)
            });
            return assert!(was_barred, "rule 2: {request} has no Start before it");
        }
        let barrier = self.barriers.iter().rev().find(|barrier| barrier.bars(request));
        if let Some(barrier) = barrier {
            let precedes = request.stamp() < barrier.request.stamp() || self.clock_has_stepped;
            assert!(
                precedes
                    || barrier.answered.is_some()
                    || now + TIMEOUT >= barrier.first_sent + DEAD_AFTER
                    || self.was_silent(now),
                "rule 5: {request} overtakes {}",
                barrier.request
            );
            let is_later = request.stamp() > barrier.request.stamp();
            assert!(
                is_later
                    || self.clock_has_stepped
                    || barrier.answered.is_none()
                    || precedes && barrier.may_be_forgotten,
                "rule 5: {request} is stamped no later than {}",
                barrier.request
            );
        }
        // A NAS that counts by itself may tell of a whole session after its successor has started.
        let shares_address = |earlier: &&Session| {
            earlier.first.address(8) == request.address(8) && !Pool::CountingNas.has(request.address(8))
        };
        for earlier in self.sessions.values().filter(shares_address) {
            // A barrier may be tried as the probe before the Start that it comes after.
            let follows = |barrier: &&Barrier| {
                barrier.last_sent >= earlier.first_sent || barrier.request.stamp() >= earlier.first.stamp()
            };
            let barred = self.barriers.iter().filter(follows).any(|barrier| barrier.bars(&earlier.first));
            let has_no_stop = self.has_silent_ends && earlier.first.address(4) != request.address(4);
            let is_later = earlier.has_jumped && (earlier.first.stamp() > request.stamp() || self.clock_has_stepped);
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

    fn sent_barrier(&mut self, request: &Request, now: Millis) {
        if let Some(again) = self.barriers.iter_mut().find(|barrier| barrier.is(request) && barrier.answered.is_none())
        {
            return again.last_sent = now;
        }
        let barrier = Barrier {
            request: request.clone(),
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
fn content(request: &Request) -> (u32, u64, Pair, Option<u64>) {
    (request.status(), request.stamp(), request.octets(), request.fields.number(1250))
}

fn is_within(low: Pair, high: Pair) -> bool {
    low[0] <= high[0] && low[1] <= high[1]
}

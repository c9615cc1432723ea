//! Rules 1, 7, 8 and 10, as the least and the most that each subscriber may be billed.
//!
//! The two differ only by what the gateway could not know or keep: flows that came while news of a change of hands
//! was still under way, the blur of times that are sent in whole seconds, and the last moments before a crash.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::ops::Range;

use super::super::{Millis, Pair, SECOND};

pub type TenureId = usize;

#[derive(Default)]
pub struct Ledger {
    pub late_flow_wait: Millis,
    /// What one node lacks at its takeover, another may bring at a later one, as a late flow.
    pub has_standbys: bool,
    tenures: Vec<Tenure>,
    claims: Vec<Claim>,
    most: BTreeMap<String, Pair>,
    still_until: BTreeMap<Ipv4Addr, Millis>,
    /// Before this, the gateway's idea of time may be off.
    pub murky_until: Millis,
}

/// The time for which a user holds an address.
struct Tenure {
    address: Ipv4Addr,
    user: String,
    /// The earliest and the latest that the gateway may take for its beginning, and for its end.
    from: [Millis; 2],
    until: Option<[Millis; 2]>,
    /// Changes that the gateway has not confirmed.
    unconfirmed: u32,
    /// The gateway may not have it, or may not bill it.
    in_doubt: bool,
    /// What it was owed may have been written off under a reason.
    forfeit: bool,
    /// Whether its Stop is held, and from when at the earliest.
    held: bool,
    end_told: Option<Millis>,
    /// The highest of a NAS's own counters that was confirmed, and that was sent.
    counted: [Pair; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// Its Stop waits for late flows.
    Held,
    AtOnce,
    /// Its usage may be lost to billing.
    Forfeit,
}

/// Octets that have arrived, and the part of them that a tenure must be billed.
struct Claim {
    arrived: Millis,
    /// `None` if it is for no bill.
    address: Option<Ipv4Addr>,
    octets: Pair,
    owed: Vec<(TenureId, Pair)>,
    maybe_lost: bool,
}

impl Ledger {
    /// The gateway has yet to [`confirm`](Self::confirm) it.
    pub fn begin(&mut self, address: Ipv4Addr, user: &str, now: Millis) -> TenureId {
        self.tenures.push(Tenure {
            address,
            user: user.into(),
            from: [now; 2],
            until: None,
            unconfirmed: 1,
            in_doubt: false,
            forfeit: false,
            held: false,
            end_told: None,
            counted: [[0; 2]; 2],
        });
        self.tenures.len() - 1
    }

    /// The gateway has yet to [`confirm`](Self::confirm) it.
    pub fn end(&mut self, address: Ipv4Addr, ending: Ending, now: Millis) -> Option<TenureId> {
        let id = self.present(address)?;
        let tenure = &mut self.tenures[id];
        (tenure.until, tenure.held) = (Some([now; 2]), ending == Ending::Held && tenure.unconfirmed == 0);
        tenure.forfeit |= ending == Ending::Forfeit;
        tenure.unconfirmed += 1;
        Some(id)
    }

    pub fn present(&self, address: Ipv4Addr) -> Option<TenureId> {
        self.tenures.iter().rposition(|tenure| tenure.address == address && tenure.until.is_none())
    }

    pub fn user(&self, id: TenureId) -> &str {
        &self.tenures[id].user
    }

    /// News of a beginning or an end reaches the gateway, which takes it to have happened `late` after it did.
    pub fn tell(&mut self, id: TenureId, is_end: bool, late: Millis, now: Millis) {
        let tenure = &mut self.tenures[id];
        let times = if is_end { tenure.until.as_mut().expect("it has ended") } else { &mut tenure.from };
        times[1] = times[1].max(times[0] + late);
        // A successor's beginning ends those before it, too.
        let address = tenure.address;
        let ended = self.tenures[..id + usize::from(is_end)].iter_mut().filter(|earlier| earlier.address == address);
        ended.for_each(|earlier| _ = earlier.end_told.get_or_insert(now));
    }

    pub fn confirm(&mut self, id: TenureId) {
        self.tenures[id].unconfirmed -= 1;
    }

    pub fn is_settled(&self, address: Ipv4Addr) -> bool {
        self.tenures.iter().all(|tenure| tenure.address != address || tenure.unconfirmed == 0)
    }

    pub fn doubt(&mut self, id: TenureId) {
        self.tenures[id].in_doubt = true;
    }

    pub fn forfeit(&mut self, id: TenureId) {
        self.tenures[id].forfeit = true;
    }

    /// For something that strikes whoever the gateway takes for the holder.
    pub fn forfeit_recent(&mut self, address: Ipv4Addr) {
        let is_settled = self.is_settled(address);
        let struck = self
            .tenures
            .iter_mut()
            .filter(|tenure| tenure.address == address && (tenure.until.is_none() || !is_settled));
        struck.for_each(|tenure| tenure.forfeit = true);
    }

    pub fn last_change(&self, address: Ipv4Addr) -> Millis {
        let last = self.tenures.iter().rfind(|tenure| tenure.address == address);
        last.map_or(0, |tenure| tenure.until.unwrap_or(tenure.from)[0])
            .max(self.still_until.get(&address).copied().unwrap_or(0))
    }

    /// A request that is under way counts as a change until it has arrived, so that it strikes no later holder.
    pub fn hold_still(&mut self, address: Ipv4Addr, until: Millis) {
        self.still_until.insert(address, until + 1);
    }

    pub fn is_last(&self, id: TenureId) -> bool {
        !self.tenures[id].in_doubt
            && self.tenures[id + 1..].iter().all(|later| later.address != self.tenures[id].address)
    }

    /// A clean shutdown lets the held Stops go.
    pub fn release_stops(&mut self) {
        self.tenures.iter_mut().filter(|tenure| tenure.end_told.is_some()).for_each(|tenure| tenure.held = false);
    }

    /// What arrived in this time may be in no commit, and nowhere else.
    pub fn lose(&mut self, time: Range<Millis>) {
        self.claims.iter_mut().filter(|claim| time.contains(&claim.arrived)).for_each(|claim| claim.maybe_lost = true);
    }

    /// A flow arrives that, counted back from now, lasted from `start` to `end`. An address that nobody holds may be
    /// billed to `stray`.
    pub fn flow(
        &mut self,
        address: Ipv4Addr,
        octets: Pair,
        [start, end]: [Millis; 2],
        stray: Option<String>,
        now: Millis,
    ) {
        let ids: Vec<TenureId> = (0..self.tenures.len()).filter(|id| self.tenures[*id].address == address).collect();
        let is_clear = self.is_settled(address) && start >= self.murky_until;
        let share = |from: Millis, until: Millis| {
            let part = if start == end {
                u64::from((from..=until).contains(&end))
            } else {
                until.min(end).saturating_sub(from.max(start))
            };
            octets.map(|octets| (u128::from(octets) * u128::from(part) / u128::from((end - start).max(1))) as u64)
        };
        let (mut owed, mut most) = (Vec::new(), BTreeMap::<String, Pair>::new());
        let doubtful = ids.iter().map(|id| &self.tenures[*id]).filter(|tenure| tenure.in_doubt);
        let is_clear = is_clear
            && !doubtful.into_iter().any(|tenure| tenure.until.is_none_or(|[_, until]| until + 2 * SECOND >= start));
        for (index, id) in ids.iter().enumerate() {
            let tenure = &self.tenures[*id];
            let neighbour = |index: usize| ids.get(index).map(|id| &self.tenures[*id]);
            // The time in which nobody held it may go to either side.
            let after =
                neighbour(index.wrapping_sub(1)).filter(|before| !before.in_doubt).and_then(|before| before.until);
            let before =
                neighbour(index + 1).filter(|next| !next.in_doubt).map_or(Millis::MAX, |next| next.from[1] + SECOND);
            let upper = if is_clear {
                share(after.map_or(0, |[until, _]| until.saturating_sub(SECOND)), before)
                    .map(|part| part + 2 * u64::from(part > 0))
            } else {
                octets
            };
            add(most.entry(tenure.user.clone()).or_default(), upper);
            let takes_it = tenure.until.is_none()
                || tenure.held && tenure.end_told.is_some_and(|told| now + SECOND < told + self.late_flow_wait);
            // A user who comes back is billed for late flows under the new tenure.
            let heir = ids.iter().rfind(|later| self.tenures[**later].user == tenure.user).unwrap_or(id);
            let is_heir_open = heir == id || self.tenures[*heir].until.is_none() || self.tenures[*heir].held;
            if is_clear && takes_it && is_heir_open && !tenure.in_doubt && !self.tenures[*heir].in_doubt {
                let from = neighbour(index.wrapping_sub(1))
                    .and_then(|before| before.until)
                    .map_or(0, |[_, until]| until)
                    .max(tenure.from[1]);
                let lower =
                    share(from + SECOND, tenure.until.map_or(Millis::MAX, |[until, _]| until.saturating_sub(SECOND)));
                owed.push((*heir, if lower == octets { lower } else { lower.map(|part| part.saturating_sub(2)) }));
            }
        }
        let is_all_owed = owed.iter().any(|(_, part)| *part == octets);
        most.extend(stray.filter(|_| !is_all_owed).map(|user| (user, octets)));
        for (user, part) in most {
            add(self.most.entry(user).or_default(), [part[0].min(octets[0]), part[1].min(octets[1])]);
        }
        self.claims.push(Claim { arrived: now, address: Some(address), octets, owed, maybe_lost: false });
    }

    /// A flow arrives that must be in the books and on no bill.
    pub fn unbillable(&mut self, octets: Pair, now: Millis) {
        self.claims.push(Claim { arrived: now, address: None, octets, owed: Vec::new(), maybe_lost: false });
    }

    /// A source has sent cumulative counters, or has had them confirmed.
    pub fn counters(&mut self, id: TenureId, octets: Pair, confirmed: bool) {
        let counted = &mut self.tenures[id].counted[usize::from(!confirmed)];
        *counted = [counted[0].max(octets[0]), counted[1].max(octets[1])];
    }

    /// Whether the gateway has heard of nothing that ends the tenure.
    pub fn is_untouched(&self, id: TenureId) -> bool {
        self.tenures[id].end_told.is_none() && !self.tenures[id].in_doubt
    }

    /// Checks every user but the `excused`. Returns the octets that had to be billed.
    pub fn check_totals(&self, billed: &BTreeMap<String, Pair>, excused: &[&String]) -> u64 {
        let (mut least, mut most) = (BTreeMap::<&String, Pair>::new(), self.most.clone());
        let claims = self.claims.iter().filter(|claim| !claim.maybe_lost).flat_map(|claim| claim.owed.iter().copied());
        for (id, octets) in claims.chain(self.tenures.iter().map(|tenure| tenure.counted[0]).enumerate()) {
            add(
                least.entry(&self.tenures[id].user).or_default(),
                if self.tenures[id].forfeit { [0; 2] } else { octets },
            );
        }
        self.tenures.iter().for_each(|tenure| add(most.entry(tenure.user.clone()).or_default(), tenure.counted[1]));
        for claim in self.claims.iter().filter(|claim| claim.maybe_lost && self.has_standbys) {
            let later = self
                .tenures
                .iter()
                .filter(|tenure| Some(tenure.address) == claim.address && tenure.from[1] >= claim.arrived);
            later.for_each(|tenure| add(most.entry(tenure.user.clone()).or_default(), claim.octets));
        }
        for user in billed.keys().chain(least.keys().copied()).filter(|user| !excused.contains(user)) {
            let [billed, least, most] =
                [billed.get(user), least.get(user), most.get(user)].map(|pair| pair.copied().unwrap_or_default());
            assert!(
                billed[0] >= least[0] && billed[1] >= least[1],
                "{user} is billed {billed:?}, and owes at least {least:?}"
            );
            assert!(
                billed[0] <= most[0] && billed[1] <= most[1],
                "{user} is billed {billed:?}, and owes at most {most:?}"
            );
        }
        least.values().flatten().sum()
    }

    pub fn check_seen(&self, seen: u64) {
        let counted = |which: usize| self.tenures.iter().flat_map(|tenure| tenure.counted[which]).sum::<u64>();
        let least = counted(0)
            + self.claims.iter().filter(|claim| !claim.maybe_lost).flat_map(|claim| claim.octets).sum::<u64>();
        let most = counted(1) + self.claims.iter().flat_map(|claim| claim.octets).sum::<u64>();
        assert!((least..=most).contains(&seen), "the books have seen {seen}, and should have from {least} to {most}");
    }
}

fn add(sum: &mut Pair, octets: Pair) {
    *sum = [sum[0] + octets[0], sum[1] + octets[1]];
}

//! The comparison itself.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;

use types::Stamp;

use super::findings::{Counts, Finding, Outcome, Totals};
use super::ledger::{Ending, Session};
use super::radacct::unescaped;
use super::usage::{Tolerance, Usage};

/// Sessions are read this many seconds beyond the period, so that a wrong time zone does not part two with one id.
pub const DAY: u32 = 86_400;
/// Two systems do not start and stop the same session in the same second.
pub const EDGE: u32 = 60;
/// For sessions that two systems counted, each for itself.
const USUAL_TOLERANCE: Tolerance = Tolerance::Percent(1.0);
/// One reading of the directions is taken over the other if it leaves a gap this many times smaller.
const CLEARLY: u64 = 4;

#[derive(Default)]
pub struct Criteria {
    pub from: Stamp,
    /// It is not part of the period.
    pub to: Stamp,
    /// The largest counts.
    pub tolerance: Vec<Tolerance>,
    pub nas: Vec<IpAddr>,
}

/// One user's sessions that have no partner by id, and the usage of all.
#[derive(Default)]
struct Account<'a> {
    sessions: Vec<&'a Session>,
    rows: Vec<&'a Session>,
    ours: Usage,
    billing: Usage,
    /// The part of `ours` that is in `sessions`.
    unmatched: Usage,
}

struct Comparison<'a> {
    criteria: &'a Criteria,
    counts: Counts,
    findings: Vec<Finding>,
}

type Accounts<'a> = BTreeMap<String, Account<'a>>;

pub fn compare(ours: &[Session], billing: &[Session], criteria: &Criteria) -> Outcome {
    let mut comparison = Comparison { criteria, counts: Counts::default(), findings: Vec::new() };
    let mut accounts = comparison.match_ids(ours, billing);
    comparison.add_other_rows(ours, billing, &mut accounts);
    for account in accounts.values_mut() {
        comparison.match_times(account);
    }
    comparison.compare_totals(&accounts);
    Outcome {
        from: criteria.from.into(),
        to: criteria.to.into(),
        counts: Counts { users: accounts.len(), ..comparison.counts },
        ours: accounts.values().map(|account| account.ours).sum(),
        billing: accounts.values().map(|account| account.billing).sum(),
        billing_ends: billing.iter().map(|row| row.last().at).max().map(Into::into),
        findings: comparison.findings,
    }
}

impl Comparison<'_> {
    fn match_ids<'s>(&mut self, ours: &'s [Session], billing: &[Session]) -> Accounts<'s> {
        let mut rows_by_id = HashMap::<String, Vec<&Session>>::new();
        for row in billing {
            rows_by_id.entry(id(row)).or_default().push(row);
        }
        let mut accounts = Accounts::new();
        for session in ours.iter().filter(|session| self.criteria.covers(session)) {
            let account = accounts.entry(session.identity.user.clone()).or_default();
            self.counts.sessions += 1;
            let Some(rows) = rows_by_id.get(&id(session)) else {
                account.sessions.push(session);
                continue;
            };
            self.counts.matched_by_id += 1;
            self.counts.rows += rows.len();
            if session.ending.is_none() {
                self.counts.running += 1;
                continue;
            }
            account.ours = account.ours + Usage::whole(session);
            account.billing = account.billing + rows.iter().map(|row| Usage::whole(row)).sum();
            self.findings.extend(rows.iter().filter_map(|&row| match (session.ending, row.ending) {
                (_, None) => Some(Finding::Open(row.into())),
                (Some(Ending::Stop), Some(Ending::Reboot)) => Some(Finding::ClosedWithoutStop(row.into())),
                _ => None,
            }));
        }
        accounts
    }

    /// Billing's table is often shared with other NASes, whose rows are none of our business.
    fn add_other_rows<'s>(&mut self, ours: &[Session], billing: &'s [Session], accounts: &mut Accounts<'s>) {
        let our_ids: HashSet<String> = ours.iter().map(id).collect();
        let mut wanted: HashSet<IpAddr> = self.criteria.nas.iter().copied().collect();
        if wanted.is_empty() {
            let own: HashSet<IpAddr> = ours.iter().filter_map(|session| session.identity.nas).collect();
            if billing.iter().any(|row| row.identity.nas.is_some_and(|nas| own.contains(&nas))) {
                wanted = own;
            }
        }
        let was_abandoned = |row: &Session| row.last().at.0.saturating_add(DAY) < self.criteria.from.0;
        for row in
            billing.iter().filter(|row| self.criteria.covers(row) && !was_abandoned(row) && !our_ids.contains(&id(row)))
        {
            if row.identity.nas.is_some_and(|nas| !wanted.is_empty() && !wanted.contains(&nas)) {
                self.counts.rows_of_other_nas += 1;
                continue;
            }
            let written = &row.identity.user;
            let plain =
                unescaped(written).filter(|plain| !accounts.contains_key(written) && accounts.contains_key(plain));
            accounts.entry(plain.unwrap_or_else(|| written.clone())).or_default().rows.push(row);
            self.counts.rows += 1;
        }
    }

    fn match_times(&mut self, account: &mut Account<'_>) {
        let Account { sessions, rows, .. } = account;
        // Two systems need not agree on when a subscriber without traffic has a session.
        let is_alone = |one: &Session, others: &[&Session]| {
            (self.counts.matched_by_id > 0 || one.has_usage())
                && others.iter().all(|other| ends_before(other, one) || ends_before(one, other))
        };
        let our_end = sessions.iter().map(|session| session.end()).max();
        let lacks_stop = |row: &Session| {
            row.ending.is_none() && our_end.is_some_and(|end| row.last().at <= end && end < self.criteria.to)
        };
        let missing = sessions.iter().filter(|session| is_alone(session, rows));
        self.findings.extend(missing.map(|&session| Finding::Missing(session.into())));
        self.findings.extend(rows.iter().filter_map(|&row| match (is_alone(row, sessions), lacks_stop(row)) {
            (true, _) => Some(Finding::Unknown(row.into())),
            (_, true) => Some(Finding::Open(row.into())),
            _ => None,
        }));

        // The comparison ends where either side's knowledge does.
        let both = sessions.iter().chain(rows.iter().filter(|row| !lacks_stop(row)));
        let going_on = both.filter(|session| session.ending.is_none() && !rows.is_empty() && !sessions.is_empty());
        let from = self.criteria.from;
        let to = going_on.map(|session| session.last().at).fold(self.criteria.to, Stamp::min);
        let used = |all: &[&Session]| all.iter().map(|session| Usage::between(session, from, to)).sum::<Usage>();
        let ours = used(sessions);
        let billing = used(rows);
        let is_cut_off = sessions.iter().any(|session| to <= session.started.max(from) && session.has_usage());
        self.counts.vague_users += usize::from(ours.is_vague() || billing.is_vague() || is_cut_off);
        account.ours = account.ours + ours;
        account.billing = account.billing + billing;
        account.unmatched = ours;
    }

    fn compare_totals(&mut self, accounts: &Accounts<'_>) {
        let gap =
            |account: &Account<'_>, billing: Usage| account.ours.gaps(billing).into_iter().fold(0, u64::saturating_add);
        let is_closer = |account: &Account<'_>, one: Usage| {
            gap(account, one).saturating_mul(CLEARLY) < gap(account, one.swapped())
                && !self.fits(account, one.swapped())
        };
        let straight = accounts.values().filter(|account| is_closer(account, account.billing)).count();
        let crossed = accounts.values().filter(|account| is_closer(account, account.billing.swapped())).count();
        let mut found = Vec::new();
        for (user, account) in accounts {
            let billing = if crossed > straight { account.billing.swapped() } else { account.billing };
            if !self.fits(account, billing) {
                let kind = if self.fits(account, billing.swapped()) { Finding::Swapped } else { Finding::Difference };
                found.push((gap(account, billing), kind(Totals { user: user.clone(), ours: account.ours, billing })));
            }
        }
        found.sort_by_key(|(gap, _)| std::cmp::Reverse(*gap));
        self.findings.splice(..0, (crossed > straight).then_some(Finding::SwappedDirections { users: crossed }));
        self.findings.extend(found.into_iter().map(|(_, finding)| finding));
    }

    fn fits(&self, account: &Account<'_>, billing: Usage) -> bool {
        let gaps = account.ours.gaps(billing);
        let all = account.ours.most();
        let unmatched = account.unmatched.most();
        (0..gaps.len()).all(|way| {
            let given = self.criteria.tolerance.iter().map(|tolerance| tolerance.of(all[way])).max();
            gaps[way] <= given.unwrap_or_else(|| USUAL_TOLERANCE.of(unmatched[way]))
        })
    }
}

impl Criteria {
    fn covers(&self, session: &Session) -> bool {
        session.started < self.to && self.from <= session.end()
    }
}

fn ends_before(first: &Session, second: &Session) -> bool {
    first.end().0.saturating_add(EDGE) < second.started.0
}

/// Some billing systems store ids in lower case.
fn id(session: &Session) -> String {
    session.identity.id.to_ascii_uppercase()
}

//! An operator's claim to traffic that nobody held.

use tracing::info;
use types::{Name, Octets, RatedUsage, Unbilled, plural};

use super::Engine;
use crate::back_billing::{BackBill, ClaimRequest, ClaimView, time_range};
use crate::operator::CommandError;
use crate::portion::Portion;
use crate::session::{Claim, Origin, Parts, Payer};

impl Engine {
    /// What it takes leaves the unbilled traffic in the commit that bills it, so no repeat can bill it again.
    pub fn claim(&mut self, request: &ClaimRequest) -> Result<ClaimView, CommandError> {
        let (address, user) = request.check()?;
        let meter = self.meters.lock().single(address);
        let prefix = meter.map_or(address, |meter| meter.prefix());
        if !self.outbox.has_capacity(self.settings.limits.backlog) {
            return Err(CommandError::Full("limits.backlog"));
        }
        self.flush_prefix(prefix);

        let now = self.now;
        let time = time_range(request.from, request.to, now);
        let mut taken: Vec<Portion> = Vec::new();
        let mut rests = Vec::new();
        for (key, unheld) in self.ownership.unheld.within(prefix) {
            let mut rest = unheld.clone();
            taken.extend(rest.timeline.take(&time, |_| true));
            rests.push((*key, rest));
        }
        let parts = self.rate_by_period(&taken);
        let mut whole = RatedUsage::default();
        for part in &parts {
            whole += part;
        }
        let claimed: Octets = taken.iter().map(|portion| portion.usage.octets()).sum();
        if claimed > u64::MAX.into() {
            return Err(CommandError::Invalid("that is more than one session can hold; claim a shorter time".into()));
        }
        let bill = BackBill {
            made: now.stamp(now.time),
            address: prefix,
            user,
            from: now.stamp(taken.iter().map(|portion| portion.start).min().unwrap_or(now.time)),
            to: now.stamp(taken.iter().map(|portion| portion.end).max().unwrap_or(now.time)),
            usage: whole.usage,
            free: whole.free.total().octets(),
            note: request.note.clone(),
        };
        let view = bill.view();
        if request.dry_run || whole.is_zero() {
            return Ok(view);
        }

        info!("an operator bills {} of {prefix} to {}", plural(view.octets.0 as u64, "octet"), bill.user);
        for (key, rest) in rests {
            self.ownership.unheld.replace(key, rest, now.time);
        }
        self.ledger.claim(claimed);
        self.ledger.leave_unbilled(Unbilled::Free, bill.free);
        if !self.settings.has_billing() {
            self.ledger.leave_unbilled(Unbilled::NoBilling, bill.usage.octets());
        }
        self.bill_claimed(&bill.user, parts);
        self.back_bills.add(bill, now.time);
        Ok(view)
    }

    /// What is from before all open boundaries goes into the oldest period that is still open.
    fn rate_by_period(&self, portions: &[Portion]) -> Parts {
        let open = self.periods.open_for_newcomers();
        let mut parts: Parts = (0..=open.len()).map(|_| RatedUsage::default()).collect();
        for part in portions.iter().flat_map(|portion| self.divide_at_boundaries(portion.clone())) {
            let index = open.partition_point(|boundary| boundary.at <= part.start);
            parts[index] += &RatedUsage::new(part.usage, &part.groups, &self.settings.rating_groups.free);
        }
        parts
    }

    fn bill_claimed(&mut self, user: &Name, mut parts: Parts) {
        let open = self.periods.open_for_newcomers();
        let payer = self.payer(user);
        for (index, part) in parts.iter_mut().enumerate().filter(|(_, part)| !part.is_zero()) {
            if !payer.has_groups {
                part.groups = Default::default();
            }
            self.count_for_user(user, part.usage, self.periods.date_before(open.get(index)));
        }
        self.bill_apart(&payer, &parts, &open);
    }

    /// As one of the user's sessions is billed, if they have any.
    fn payer(&self, user: &Name) -> Payer {
        match self.sessions.bindings().by_user(user).next() {
            Some(slot) => Payer::of(&self.sessions[slot]),
            None => Payer::of(&self.unbound(Claim::new(
                user.clone(),
                Default::default(),
                Origin::Late,
                None,
                self.now.time,
            ))),
        }
    }
}

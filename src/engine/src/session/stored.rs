//! Bindings to the journal and back.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use format::state::{self, Change};
use format::{Damaged, Growth, PackedGrowth, Storable, storable_enum, storable_struct};
use types::{Groups, Octets, RatingGroup, SessionId, SourceId, Stamp, Time, Usage, reserve_for};

use super::shared_details::SharedDetails;
use super::state::HeldStop;
use super::{Binding, Bindings, Counters, Details, Grant, HeldAddress, NasDetails, Origin, Payer, Session, Slot, Stop};
use crate::journal::Row;
use crate::outbox::{NasIdentity, Seq};

/// No setting allows more bindings, so a higher slot is damage.
const MAX_SLOT: u32 = 100_000_000;

/// The bindings while the journal is read. A change to one that is not there precedes a checkpoint's copy of it.
#[derive(Default)]
pub struct RestoredBindings {
    slots: Vec<Option<Binding>>,
    identities: HashSet<Arc<NasIdentity>>,
    details: SharedDetails,
}

impl RestoredBindings {
    pub fn bind(&mut self, slot: u32, stored: state::Binding) -> Result<(), Damaged> {
        if slot >= MAX_SLOT {
            return Err(Damaged(format!("{slot} is an impossible slot")));
        }
        let mut binding = Binding::from_stored(stored, &mut self.identities)?;
        self.details.share(&mut binding.details);
        let index = slot as usize;
        if self.slots.len() <= index {
            reserve_for(&mut self.slots, 1);
            self.slots.resize_with(index + 1, || None);
        }
        self.slots[index] = Some(binding);
        Ok(())
    }

    pub fn unbind(&mut self, slot: u32) {
        if let Some(binding) = self.slots.get_mut(slot as usize) {
            *binding = None;
        }
    }

    pub fn set_counters(&mut self, stored: state::SlotCounters, clock: Time) {
        let Some(Some(binding)) = self.slots.get_mut(stored.slot as usize) else { return };
        binding.last_active = clock - Duration::from_millis(stored.idle.saturating_mul(100));
        binding.via = stored.via.map(SourceId);
        binding.set_waiting(stored.waiting.map(Seq));
        if let Some(counters) = binding.session.counters_mut() {
            counters.usage = stored.usage.into();
            counters.confirmed = stored.confirmed;
        }
    }

    pub fn grow(&mut self, growth: &PackedGrowth, clock: Time) -> Result<(), Damaged> {
        growth.for_each(|Growth { slot, group, via, usage }| {
            let Some(Some(binding)) = self.slots.get_mut(slot as usize) else { return };
            // If it is refused, it is of the slot's next session, which follows whole in this row.
            let _ = binding.session.add(usage.into(), binding.identity.billed);
            binding.last_active = clock;
            binding.via = via.map(SourceId).or(binding.via);
            if let Some((group, counters)) = group.zip(binding.session.counters_mut()) {
                counters.groups.add(RatingGroup(group), usage.into());
            }
        })
    }

    /// `growth` is of what the sessions have been credited after the boundary at `since`, or else is free traffic.
    pub fn grow_extra(&mut self, growth: &PackedGrowth, since: Option<Time>, is_free: bool) -> Result<(), Damaged> {
        growth.for_each(|Growth { slot, group, usage, .. }| {
            let binding = self.slots.get_mut(slot as usize).and_then(Option::as_mut);
            let Some(counters) = binding.and_then(|binding| binding.session.counters_mut()) else { return };
            let groups = group.map(|group| Groups::of(RatingGroup(group), usage.into())).unwrap_or_default();
            if is_free {
                counters.add_free(&groups, since);
            } else if let Some(since) = since {
                let later = counters.later_mut(since);
                later.usage += usage.into();
                later.groups.add_all(&groups);
            }
        })
    }

    pub fn set_group(&mut self, slot: u32, group: RatingGroup, usage: Usage) {
        let binding = self.slots.get_mut(slot as usize).and_then(Option::as_mut);
        if let Some(Counters { groups, .. }) = binding.and_then(|binding| binding.session.counters_mut()) {
            groups.add(group, usage.growth_over(groups.get(group)));
        }
    }

    pub fn get(&self, slot: Slot) -> Option<&Binding> {
        self.slots.get(slot.0 as usize)?.as_ref()
    }

    pub fn len(&self) -> usize {
        self.slots.iter().flatten().count()
    }

    pub fn pending(&self) -> Octets {
        self.slots.iter().flatten().map(|binding| binding.session.pending()).sum()
    }

    /// Writes the changes that give up every session. Its binding stays, and the next start gives it a new one.
    pub fn abandon_sessions(self, row: &mut Row, now: Time) {
        for (slot, binding) in (0..).map(Slot).zip(self.slots) {
            let Some(mut binding) = binding else { continue };
            binding.session = match binding.session {
                Session::Idle | Session::Off | Session::Rejected => continue,
                Session::Authorizing(_) => Session::Authorizing(Counters::new(now)),
                Session::Due(_) | Session::Active(..) => Session::Due(Counters::new(now)),
                Session::Closing(_) | Session::Gathering(_) => {
                    row.push(&Change::Unbound { slot: slot.0 });
                    continue;
                }
            };
            binding.session_id = SessionId::default();
            binding.set_waiting(None);
            row.push(&binding.stored(slot));
        }
    }

    pub fn finish(self, seed: u64) -> Bindings {
        Bindings::new(self.slots, self.details, seed)
    }
}

impl Binding {
    pub(super) fn stored(&self, slot: Slot) -> Change {
        let binding = state::Binding {
            user: (&self.user).into(),
            addresses: (&self.addresses).into(),
            origin: self.origin.to_stored(),
            source: self.source.map(|source| source.0),
            since: self.since.millis(),
            last_active: self.last_active.millis(),
            via: self.via.map(|source| source.0),
            wants_groups: self.wants_groups,
            has_groups: self.has_groups,
            details: self.details.to_stored().map(Box::new),
            session_id: self.session_id.into(),
            identity: self.identity.to_stored(),
            waiting: self.waiting().map(|seq| seq.0),
            session: (&self.session).into(),
        };
        Change::Bound { slot: slot.0, binding: Box::new(binding) }
    }

    pub(super) fn stored_counters(&self, slot: Slot, now: Time) -> Change {
        Change::Counters(state::SlotCounters {
            slot: slot.0,
            usage: self.counters().map(|counters| counters.usage).unwrap_or_default().into(),
            confirmed: self.counters().map_or(0, |counters| counters.confirmed),
            waiting: self.waiting().map(|seq| seq.0),
            idle: now.millis().saturating_sub(self.last_active.millis()) / 100,
            via: self.via.map(|source| source.0),
        })
    }

    fn from_stored(stored: state::Binding, identities: &mut HashSet<Arc<NasIdentity>>) -> Result<Self, Damaged> {
        let identity = NasIdentity::from_stored(stored.identity)?;
        let identity = identities.get(&identity).cloned().unwrap_or_else(|| {
            let new = Arc::new(identity);
            identities.insert(new.clone());
            new
        });
        Ok(Self {
            user: stored.user.try_into()?,
            addresses: stored.addresses.try_into()?,
            origin: Origin::from_stored(stored.origin)?,
            source: stored.source.map(SourceId),
            since: Time::from_millis(stored.since),
            last_active: Time::from_millis(stored.last_active),
            via: stored.via.map(SourceId),
            wants_groups: stored.wants_groups,
            has_groups: stored.has_groups,
            details: Storable::from_stored(stored.details.map(|details| *details))?,
            session: stored.session.try_into()?,
            session_id: stored.session_id.into(),
            identity,
            waiting: stored.waiting.and_then(std::num::NonZeroU64::new),
        })
    }
}

impl From<&Session> for state::Session {
    fn from(session: &Session) -> Self {
        match session {
            Session::Idle => Self::Idle,
            Session::Off => Self::Off,
            Session::Rejected => Self::Rejected,
            Session::Authorizing(counters) => Self::Authorizing(counters.to_stored()),
            Session::Due(counters) => Self::Due(counters.to_stored()),
            Session::Gathering(counters) => Self::Gathering(counters.to_stored()),
            Session::Active(counters, stamp) => Self::Active { counters: counters.to_stored(), start_stamp: stamp.0 },
            Session::Closing(held) => Self::Closing {
                counters: held.counters.to_stored(),
                start_stamp: held.start_stamp.0,
                stop: held.stop.to_stored(),
                stop_stamp: held.stamp.0,
                release_at: held.release_at.millis(),
            },
        }
    }
}

impl TryFrom<state::Session> for Session {
    type Error = Damaged;

    fn try_from(stored: state::Session) -> Result<Self, Damaged> {
        Ok(match stored {
            state::Session::Idle => Self::Idle,
            state::Session::Off => Self::Off,
            state::Session::Rejected => Self::Rejected,
            state::Session::Authorizing(counters) => Self::Authorizing(Counters::from_stored(counters)?),
            state::Session::Due(counters) => Self::Due(Counters::from_stored(counters)?),
            state::Session::Gathering(counters) => Self::Gathering(Counters::from_stored(counters)?),
            state::Session::Active { counters, start_stamp } => {
                Self::Active(Counters::from_stored(counters)?, Stamp(start_stamp))
            }
            state::Session::Closing { counters, start_stamp, stop, stop_stamp, release_at } => {
                Self::Closing(Box::new(HeldStop {
                    counters: Counters::from_stored(counters)?,
                    start_stamp: Stamp(start_stamp),
                    stop: Stop::from_stored(stop)?,
                    stamp: Stamp(stop_stamp),
                    release_at: Time::from_millis(release_at),
                }))
            }
        })
    }
}

storable_enum!(Origin => state::Origin { Nas, FirstFlow, List, Operator, Late, Dhcp });
storable_struct!(NasDetails => state::NasDetails { nas, exporter, session_id, multi_session_id, passed_on, counts_usage });
storable_struct!(Details => state::Details {
    package, nas, grant, ask_again, interim_interval, idle_timeout, groups_by_billing, held, restrictions,
});
storable_struct!(HeldAddress => state::HeldAddress { prefix, since, is_shared });
storable_struct!(Payer => state::Payer { user, source, has_groups, details });
storable_struct!(Grant => state::Grant { asks_as, own_addresses, passed_on, accepted, is_admitted });
storable_struct!(Stop => state::Stop { reason, cause, at });

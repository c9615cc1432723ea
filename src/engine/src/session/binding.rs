//! A binding: who holds which addresses since when, with their policy and their session.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use radius::{Attributes, rfc2865, rfc2866, rfc2869, rfc4372};
use serde::{Deserialize, Serialize};
use types::{Addresses, ExporterId, Name, Prefix, SessionId, SourceId, Time};
use utoipa::ToSchema;

use super::{Counters, Phase, Session};
use crate::nas::{NasId, SessionKey};
use crate::outbox::{NasIdentity, Seq};
use crate::quota::Restriction;

/// Those that billing may name a session by, with nothing else.
pub const INDEXED_ATTRIBUTES: [u8; 5] = [
    rfc2865::CALLING_STATION_ID.number,
    rfc2865::NAS_PORT.number,
    rfc2866::ACCT_MULTI_SESSION_ID.number,
    rfc2869::NAS_PORT_ID.number,
    rfc4372::CHARGEABLE_USER_IDENTITY.number,
];

/// What traffic touches comes first, so that it takes few cache lines.
#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Binding {
    pub(super) session: Session,
    /// Like `session_id` and `waiting`, it is of its present session, or else of its last.
    pub(super) identity: Arc<NasIdentity>,
    pub(super) details: Option<Arc<Details>>,
    /// Its last traffic, or the last packet from its NAS.
    pub last_active: Time,
    /// The source that its traffic last came from.
    pub via: Option<SourceId>,
    /// Whether it is one of the `max_subs` that have rating groups.
    pub has_groups: bool,
    /// Whether it should have them; `None` leaves that to the settings.
    pub wants_groups: Option<bool>,
    pub origin: Origin,
    /// The source whose NAS identity it has, and whose On or Off ends it.
    pub source: Option<SourceId>,
    pub(super) session_id: SessionId,
    pub(super) waiting: Option<NonZeroU64>,
    pub user: Name,
    pub addresses: Addresses,
    pub since: Time,
}

/// A million of them are half of the gateway's memory.
const _: () = assert!(size_of::<Option<Binding>>() <= 184);

/// What a binding is made from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub user: Name,
    pub addresses: Addresses,
    pub origin: Origin,
    pub source: Option<SourceId>,
    pub since: Time,
    pub wants_groups: Option<bool>,
    pub details: Details,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Nas,
    FirstFlow,
    List,
    Operator,
    /// It holds nothing, and gathers usage that came after its user's Stop.
    Late,
    Dhcp,
}

/// What most bindings do without.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Details {
    pub package: Option<Name>,
    pub nas: Option<NasDetails>,
    pub grant: Option<Grant>,
    /// When its authorization runs out, or its rejection is forgotten.
    pub ask_again: Option<Time>,
    pub interim_interval: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    /// An Accept or a CoA has decided on its rating groups, and the list no longer does.
    pub groups_by_billing: bool,
    /// The addresses that it has held for less long than it has been, or not alone.
    pub held: Vec<HeldAddress>,
    /// What its NAS has been asked to do about exceeded quotas, in the order of asking.
    pub restrictions: Vec<Restriction>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeldAddress {
    pub prefix: Prefix,
    pub since: Time,
    /// Another session has proved to hold it at the same time.
    pub is_shared: bool,
}

/// What it takes to bill a user whose binding is gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payer {
    pub user: Name,
    pub source: Option<SourceId>,
    pub has_groups: bool,
    pub details: Option<Arc<Details>>,
}

/// What a NAS's claim brings along.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NasDetails {
    pub nas: NasId,
    /// Who exports the NAS's own flows.
    pub exporter: ExporterId,
    pub session_id: Name,
    pub multi_session_id: Option<Name>,
    pub passed_on: Attributes,
    /// Usage comes from the NAS's counters, and not from flows.
    pub counts_usage: bool,
}

/// For a binding that goes through authorization.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The User-Name of its Access-Requests, whatever login the Accept named.
    pub asks_as: Name,
    /// How many of the addresses are its own. The rest came with the Accept.
    pub own_addresses: usize,
    /// Class and Chargeable-User-Identity.
    pub passed_on: Attributes,
    pub accepted: bool,
    /// It has been accounted, and not been refused since. Its traffic is then billed even if no answer comes.
    pub is_admitted: bool,
}

impl NasDetails {
    pub fn key(&self) -> SessionKey {
        SessionKey { id: self.session_id.clone(), nas: self.nas }
    }
}

impl Payer {
    /// Of what the NAS passed on, only Class is kept. Billing might take a port for that of whoever has it now.
    pub fn of(binding: &Binding) -> Self {
        let Details { package, nas, grant, .. } = binding.details().clone();
        let class = |nas: &NasDetails| nas.passed_on.filtered(|number| number == rfc2865::CLASS.number);
        let nas = nas.map(|nas| NasDetails { passed_on: class(&nas), ..nas });
        let details = Details { package, nas, grant, ..Details::default() };
        let details = (details != Details::default()).then(|| Arc::new(details));
        Self { user: binding.user.clone(), source: binding.source, has_groups: binding.has_groups, details }
    }
}

impl Claim {
    pub fn new(user: Name, addresses: Addresses, origin: Origin, source: Option<SourceId>, since: Time) -> Self {
        Self { user, addresses, origin, source, since, wants_groups: None, details: Details::default() }
    }
}

impl Binding {
    pub fn new(claim: Claim, identity: Arc<NasIdentity>, now: Time) -> Self {
        let Claim { user, addresses, origin, source, since, wants_groups, details } = claim;
        Self {
            user,
            addresses,
            origin,
            source,
            since,
            last_active: now,
            via: None,
            wants_groups,
            has_groups: false,
            details: (details != Details::default()).then(|| Arc::new(details)),
            session: Session::Idle,
            session_id: SessionId::default(),
            identity,
            waiting: None,
        }
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    pub fn phase(&self) -> Phase {
        self.session.phase()
    }

    pub fn counters(&self) -> Option<&Counters> {
        self.session.counters()
    }

    /// Whether billing knows of a session, or is about to.
    pub fn has_session(&self) -> bool {
        matches!(self.session, Session::Due(_) | Session::Active(..))
    }

    /// Whether it holds nothing, and only waits to send its last records.
    pub fn is_closing(&self) -> bool {
        matches!(self.session, Session::Closing(_) | Session::Gathering(_))
    }

    pub fn session_id(&self) -> SessionId {
        self.session_id
    }

    pub fn identity(&self) -> &Arc<NasIdentity> {
        &self.identity
    }

    /// Its Interim or Stop in the outbox.
    pub fn waiting(&self) -> Option<Seq> {
        self.waiting.map(|seq| Seq(seq.get()))
    }

    pub(super) fn set_waiting(&mut self, seq: Option<Seq>) {
        self.waiting = seq.and_then(|seq| NonZeroU64::new(seq.0));
    }

    pub fn details(&self) -> &Details {
        static NONE: Details = Details {
            package: None,
            nas: None,
            grant: None,
            ask_again: None,
            interim_interval: None,
            idle_timeout: None,
            groups_by_billing: false,
            held: Vec::new(),
            restrictions: Vec::new(),
        };
        self.details.as_deref().unwrap_or(&NONE)
    }

    pub fn details_mut(&mut self) -> &mut Details {
        Arc::make_mut(self.details.get_or_insert_default())
    }

    pub fn nas(&self) -> Option<&NasDetails> {
        self.details().nas.as_ref()
    }

    pub fn grant(&self) -> Option<&Grant> {
        self.details().grant.as_ref()
    }

    pub fn package(&self) -> Option<&Name> {
        self.details().package.as_ref()
    }

    /// For one of its addresses, or for the rest of the meter around one.
    pub fn held(&self, prefix: Prefix) -> HeldAddress {
        let is_own = self.addresses.contains(prefix);
        let noted =
            self.details().held.iter().find(|held| held.prefix == prefix || !is_own && prefix.contains(held.prefix));
        match noted {
            Some(&held) => HeldAddress { prefix, is_shared: held.is_shared && held.prefix == prefix, ..held },
            None => HeldAddress { prefix, since: self.since, is_shared: false },
        }
    }

    /// It forgets what it had noted of addresses that it no longer has.
    pub fn note_held(&mut self, news: &[HeldAddress]) {
        let is_kept = |held: &&HeldAddress| {
            self.addresses.contains(held.prefix) && news.iter().all(|new| new.prefix != held.prefix)
        };
        let held = self.details().held.iter().filter(is_kept).chain(news).copied().collect();
        self.details_mut().held = held;
    }

    pub fn move_to_nas(&mut self, nas: NasId, exporter: ExporterId) {
        if let Some(details) = &mut self.details_mut().nas {
            details.nas = nas;
            details.exporter = exporter;
        }
    }

    pub fn is_admitted(&self) -> bool {
        self.grant().is_none_or(|grant| grant.is_admitted)
    }

    /// What billing may know the session by, beside its id, its user and its addresses.
    pub fn identifiers(&self) -> Attributes {
        let mut attributes = self.passed_on();
        if let Some(id) = self.nas().and_then(|nas| nas.multi_session_id.as_ref()) {
            attributes.add_name(rfc2866::ACCT_MULTI_SESSION_ID, id);
        }
        attributes
    }

    /// One path, one bill: a binding whose NAS counts for it takes nothing from flows.
    pub fn takes_flows(&self) -> bool {
        self.nas().is_none_or(|nas| !nas.counts_usage)
    }

    /// Until billing has answered, it is not known whether a session gets rating groups, so it keeps them.
    pub fn keeps_groups(&self, groups_are_on: bool) -> bool {
        self.has_groups || (groups_are_on && self.phase() == Phase::Authorizing)
    }

    /// The name that the binding was made with.
    pub fn login(&self) -> &Name {
        self.grant().map_or(&self.user, |grant| &grant.asks_as)
    }

    pub fn is_user(&self, name: &Name) -> bool {
        self.user == *name || self.login() == name
    }

    /// The addresses that the binding was made with.
    pub fn own_addresses(&self) -> Addresses {
        self.addresses.iter().take(self.grant().map_or(usize::MAX, |grant| grant.own_addresses)).collect()
    }

    /// That of the lease which has made it, if one has.
    pub fn leased_prefix(&self) -> Option<Prefix> {
        self.addresses.prefixes().next().filter(|_| self.origin == Origin::Dhcp && !self.is_closing())
    }

    /// The Accept's Class replaces the NAS's.
    pub fn passed_on(&self) -> Attributes {
        let mut attributes = self.grant().map(|grant| grant.passed_on.clone()).unwrap_or_default();
        if let Some(nas) = self.nas() {
            attributes.extend(&nas.passed_on.filtered(|number| attributes.iter().all(|(own, _)| own != number)));
        }
        attributes
    }
}

//! A binding and its session. The fields and their order are part of the stored format.

use std::sync::Arc;
use std::time::Duration;

use radius::Attributes;
use serde::{Deserialize, Serialize};
use types::{Addresses, Groups, Name, SessionId, SourceId, Stamp, StopReason, Time, Usage};
use utoipa::ToSchema;

use super::nas_usage::NasReading;
use crate::outbox::{Nas, Seq};

/// Who holds which addresses since when, with their policy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Binding {
    pub user: Name,
    pub addresses: Addresses,
    pub origin: Origin,
    /// The source whose NAS identity it has, and whose On or Off ends it.
    pub source: Option<SourceId>,
    pub since: Time,
    pub state: State,
    /// Its session if the state has one, and otherwise what is left of the last.
    pub session: Session,
    /// Its last traffic, or the last packet from its NAS.
    pub last_active: Time,
    /// The source that its traffic last came from.
    pub via: Option<SourceId>,
    /// Whether it should have rating groups; `None` leaves that to the settings.
    pub wants_groups: Option<bool>,
    /// Whether it is one of the `max_subs` that have them.
    pub has_groups: bool,
    pub details: Option<Box<Details>>,
    /// The bucket of timers in which it is due, in tenths of a second from the engine's start; 0 is none.
    #[serde(skip)]
    pub due: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Nas,
    FirstFlow,
    List,
    Operator,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    /// No session; traffic starts one.
    Idle,
    /// The next session has its id and collects traffic, and starts when billing accepts.
    Authorizing,
    /// The session collects traffic, and its Start waits to be recorded behind a barrier.
    Due,
    Active,
    /// Service 9 is off.
    Off,
    /// Billing refused it, which is remembered until [`Details::ask_again`].
    Rejected,
    /// The binding has ended, and its held Stop collects late flows: see [`Details::closing`].
    Closing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    pub nas: Arc<Nas>,
    pub started: Time,
    /// The Event-Timestamp of its Start. No later record has an earlier one.
    pub stamp: Stamp,
    pub usage: Usage,
    pub groups: Groups,
    /// How many of the octets billing has confirmed.
    pub confirmed: u64,
    /// Its Interim or Stop in the outbox, or [`NO_RECORD`].
    pub waiting: Seq,
}

pub const NO_RECORD: Seq = Seq(0);

/// What most bindings do without.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Details {
    pub package: Option<Name>,
    pub nas: Option<NasSession>,
    pub grant: Option<Grant>,
    /// When its authorization runs out, or its rejection is forgotten.
    pub ask_again: Option<Time>,
    pub interim_interval: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub closing: Option<Closing>,
    /// An Accept or a CoA has decided on its rating groups, and the list no longer does.
    pub groups_by_billing: bool,
}

/// The NAS's own session, for a binding that it made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NasSession {
    pub id: Name,
    /// When it began by the NAS's own clock.
    pub own_start: Option<u32>,
    pub unique_key: Option<Name>,
    pub passed_on: Attributes,
    /// The last of its counters, if usage comes from those and not from flows.
    pub reading: Option<NasReading>,
}

/// For a binding that goes through authorization.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// The User-Name of its Access-Requests, whatever login the Accept named.
    pub asks_as: Name,
    /// How many of the addresses are its own. The rest came with the Accept.
    pub own_addresses: usize,
    /// Class and Chargeable-User-Identity.
    pub passed_on: Attributes,
    pub accepted: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Closing {
    pub stop: Stop,
    pub stamp: Stamp,
    pub release_at: Time,
}

/// Why and when a session stops.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stop {
    pub reason: StopReason,
    pub cause: u32,
    pub at: Time,
}

impl Binding {
    pub fn details_mut(&mut self) -> &mut Details {
        self.details.get_or_insert_default()
    }

    pub fn nas_session(&self) -> Option<&NasSession> {
        self.details.as_ref()?.nas.as_ref()
    }

    pub fn grant(&self) -> Option<&Grant> {
        self.details.as_ref()?.grant.as_ref()
    }

    pub fn closing(&self) -> Option<Closing> {
        self.details.as_ref()?.closing
    }

    pub fn ask_again(&self) -> Option<Time> {
        self.details.as_ref()?.ask_again
    }

    pub fn package(&self) -> Option<&Name> {
        self.details.as_ref()?.package.as_ref()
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

    pub fn has_session(&self) -> bool {
        matches!(self.state, State::Due | State::Active)
    }

    /// The Accept's Class replaces the NAS's.
    pub fn passed_on(&self) -> Attributes {
        let mut attributes = self.grant().map(|grant| grant.passed_on.clone()).unwrap_or_default();
        if let Some(nas) = self.nas_session() {
            attributes.extend(&nas.passed_on.filtered(|number| attributes.iter().all(|(own, _)| own != number)));
        }
        attributes
    }
}

impl State {
    /// Whether the binding's session is a present one, started or not.
    pub fn has_session_id(self) -> bool {
        !matches!(self, Self::Idle | Self::Off | Self::Rejected)
    }
}

impl Session {
    pub fn new(id: SessionId, nas: Arc<Nas>, started: Time) -> Self {
        let (usage, groups) = Default::default();
        Self { id, nas, started, stamp: Stamp(0), usage, groups, confirmed: 0, waiting: NO_RECORD }
    }

    /// Acct-Session-Time.
    pub fn seconds_until(&self, time: Time) -> u32 {
        u32::try_from(time.since(self.started).as_secs()).unwrap_or(u32::MAX)
    }
}

impl Stop {
    pub fn new(reason: StopReason, at: Time) -> Self {
        Self { reason, cause: reason.cause(), at }
    }
}

/// A million of them are half of the gateway's memory.
const _: () = assert!(size_of::<Option<Binding>>() <= 176);

//! What an operator can do to sessions and sources.

use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tracing::info;
use types::{Addresses, MAX_ADDRESSES, Name, SessionId, SourceId, StopReason, parse_prefix, show_prefix};
use utoipa::ToSchema;

use super::binding::{Origin, State, Stop};
use super::life::{Claim, Manner};
use super::table::Slot;
use super::{BindingState, Engine, SessionView};

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct StartRequest {
    /// They share one session.
    pub addresses: Vec<String>,
    /// The first address if left out.
    pub user: Option<String>,
    pub rating_groups: Option<bool>,
    /// The source whose NAS identity the session takes.
    pub source: Option<String>,
    pub replace: bool,
    pub authorize: bool,
}

/// Names one binding, or all of a user's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Key {
    Address(IpNet),
    User(Name),
    /// Ours, or the NAS's.
    Session(Name),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Show,
    Stop(StopReason),
    Restart,
    Idle,
    Interim,
    Reauthorize,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("no source is named {0:?}; `source list` shows them")]
    NoSource(String),
    #[error("{address} is held by {holder}; end that binding with `session stop`, or add --replace")]
    Held { address: String, holder: String },
    #[error("the batch id \"{0}\" was used before for other counters; give each batch its own id")]
    BatchIdReused(Name),
    #[error("the gateway is at its limit; see {0}")]
    Full(&'static str),
    #[error(
        "the new subscriber list lacks {gone} of the {before} subscribers, as a half-written file would; \
         if that is meant, run `flowtally reload --force`"
    )]
    ListShrinks { gone: usize, before: usize },
}

const NO_AUTH_SERVER: &str = "no billing server has an auth_address to send Access-Requests to";

impl FromStr for Key {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = |value: &str| Name::new(value).map_err(|bad| format!("the key's value is unusable: {bad}"));
        match text.split_once('=') {
            Some(("ip", value)) => parse_prefix(value).map(Self::Address),
            Some(("user" | "login", value)) => name(value).map(Self::User),
            Some(("session", value)) => name(value).map(Self::Session),
            _ => parse_prefix(text)
                .map(Self::Address)
                .map_err(|cause| format!("{cause}; other keys are user=NAME and session=ID")),
        }
    }
}

impl Engine {
    pub fn start_session(&mut self, request: &StartRequest) -> Result<SessionView, CommandError> {
        let addresses = self.check_addresses(&request.addresses).map_err(CommandError::Invalid)?;
        let user = match (&request.user, addresses.prefixes().next()) {
            (_, None) => return Err(CommandError::Invalid("a session needs an address".into())),
            (Some(user), _) if !user.is_empty() && user.trim().is_empty() => {
                return Err(CommandError::Invalid("the user name is blank".into()));
            }
            (Some(user), _) => {
                Name::new(user).map_err(|bad| CommandError::Invalid(format!("the user name is refused: {bad}")))?
            }
            (None, Some(first)) => Name::of_prefix(first),
        };
        let source = request.source.as_deref().map(|name| self.find_source(name)).transpose()?;
        if request.authorize && !self.settings.can_authorize() {
            return Err(CommandError::Invalid(NO_AUTH_SERVER.into()));
        }
        if request.rating_groups == Some(true) && !self.settings.rating_groups.are_on() {
            return Err(CommandError::Invalid("rating groups are off; set rating_groups.count and max_subs".into()));
        }
        for prefix in addresses.prefixes().filter(|_| !request.replace) {
            if let Some(slot) = self.table.holder_of(prefix).filter(|slot| self.table[*slot].state != State::Rejected) {
                let binding = &self.table[slot];
                let session = if binding.has_session() {
                    format!(" (session {})", binding.session.id)
                } else {
                    " (no session at present)".into()
                };
                return Err(CommandError::Held {
                    address: show_prefix(prefix),
                    holder: format!("{}{session}", binding.user),
                });
            }
        }
        if !self.has_room_for_binding() {
            return Err(CommandError::Full(if self.table.len() >= self.settings.limits.sessions {
                "limits.sessions"
            } else {
                "limits.backlog"
            }));
        }
        if request.authorize && self.access.len() >= self.settings.limits.pending_authorizations {
            return Err(CommandError::Full("limits.pending_authorizations"));
        }
        let now = self.now.time;
        // The operator was told of whoever holds these meters, by whichever address.
        let meters: Addresses = addresses.prefixes().map(|prefix| self.settings.meter_size.widen(prefix)).collect();
        self.evict(&meters, &user, None, now);
        let wants_groups = request.rating_groups;
        let slot = self.bind(Claim {
            user,
            addresses,
            origin: Origin::Operator,
            source,
            since: now,
            wants_groups,
            details: None,
        });
        if request.authorize {
            self.authorize(slot, StopReason::Callback, true)
        } else {
            self.open(slot, now)
        }
        Ok(self.session_view(slot, true))
    }

    /// Returns each binding as it is afterwards; or, if it has ended, with its final counters.
    pub fn act(&mut self, key: &Key, action: Action) -> Result<Vec<SessionView>, CommandError> {
        let found = self.find(key)?;
        if action == Action::Reauthorize && !self.settings.can_authorize() {
            return Err(CommandError::Invalid(NO_AUTH_SERVER.into()));
        }
        found.iter().for_each(|slot| self.settle_and_wake(*slot));
        let applies = |slot: &Slot| match action {
            Action::Stop(_) | Action::Reauthorize => true,
            Action::Restart if self.table[*slot].state == State::Idle => true,
            _ => self.table[*slot].has_session(),
        };
        let slots: Vec<Slot> = found.iter().copied().filter(applies).collect();
        if let (true, Some(binding)) = (slots.is_empty(), found.first().map(|slot| &self.table[*slot])) {
            let why = match binding.state {
                State::Authorizing => "billing has yet to answer its Access-Request",
                State::Off => "its service 9 is off",
                State::Rejected => "billing refused it",
                _ => "it is idle, and traffic starts the next",
            };
            return Err(CommandError::NotFound(format!(
                "{} holds {} and has no session: {why}",
                binding.user,
                binding.addresses.shown().join(", ")
            )));
        }
        Ok(slots.into_iter().map(|slot| self.act_on(slot, action)).collect())
    }

    /// For a source that sends no RADIUS. Returns how many sessions stopped.
    pub fn switch_source(&mut self, name: &str, on: bool) -> Result<usize, CommandError> {
        let source = self.find_source(name)?;
        Ok(self.restart_source(source, on, self.now.time, Manner::AtOnce))
    }

    pub(super) fn find_source(&self, name: &str) -> Result<SourceId, CommandError> {
        self.sources.named(name).ok_or_else(|| CommandError::NoSource(name.into()))
    }

    fn act_on(&mut self, slot: Slot, action: Action) -> SessionView {
        let (before, now) = (self.session_view(slot, true), self.now.time);
        match action {
            Action::Show => return before,
            Action::Stop(reason) => {
                info!("an operator stops {}", self.table[slot].user);
                self.end(slot, Stop::new(reason, now), Manner::AtOnce);
            }
            Action::Restart => {
                self.table.count(slot).last_active = now;
                self.roll_over(slot, StopReason::ChangeSessionId);
            }
            Action::Idle => self.go_idle(slot),
            Action::Interim => self.send_interim(slot),
            Action::Reauthorize => self.authorize(slot, StopReason::Callback, true),
        }
        match self.table.get(slot).map(|binding| binding.state) {
            None => SessionView { state: BindingState::Stopped, ..before },
            Some(State::Idle) => SessionView { state: BindingState::Idle, ..before },
            Some(_) => self.session_view(slot, true),
        }
    }

    pub(super) fn find(&self, key: &Key) -> Result<Vec<Slot>, CommandError> {
        let (mut slots, what): (Vec<Slot>, String) = match key {
            Key::Address(prefix) => (
                self.table.holders(*prefix).take(1).map(|(_, slot)| slot).collect(),
                format!("the address {}", show_prefix(*prefix)),
            ),
            Key::User(user) => (self.table.by_user(user).collect(), format!("the user {user}")),
            Key::Session(id) => {
                let own = SessionId::parse(id.bytes()).and_then(|id| self.table.by_session(id));
                (
                    own.map_or_else(|| self.table.by_nas_session(None, id).collect(), |slot| vec![slot]),
                    format!("the id {id}"),
                )
            }
        };
        slots.retain(|slot| self.table[*slot].state != State::Closing);
        if slots.is_empty() {
            return Err(CommandError::NotFound(format!("no session has {what}; `session list` shows them")));
        }
        Ok(slots)
    }

    fn check_addresses(&self, texts: &[String]) -> Result<Addresses, String> {
        if texts.len() > MAX_ADDRESSES {
            return Err(format!("a session has at most {MAX_ADDRESSES} addresses and prefixes"));
        }
        let check = |text: &String| match parse_prefix(text)? {
            prefix if self.is_metered(prefix) => Ok(prefix),
            _ => Err(format!("{text} lies outside subscribers.networks, so it would never be metered")),
        };
        texts.iter().map(check).collect()
    }
}

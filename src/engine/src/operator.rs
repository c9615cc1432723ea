//! What an operator may ask of sessions, and why it may be refused.

use serde::{Deserialize, Serialize};
use types::{Addresses, MAX_ADDRESSES, Name, Prefix, SourceId, Space, StopReason, Time};
use utoipa::ToSchema;

use crate::directory::{Directory, Key};
use crate::meter::Classifier;
use crate::session::{Binding, Claim, Origin, Phase, Slot};
use crate::settings::Settings;
use crate::sources::Sources;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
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

impl StartRequest {
    pub(crate) fn claim(
        &self,
        settings: &Settings,
        classifier: &Classifier,
        directory: Directory<'_>,
        now: Time,
    ) -> Result<Claim, CommandError> {
        let source = self.source.as_deref().map(|name| find_source(name, directory.sources)).transpose()?;
        let space = source.map(|source| directory.sources.space(source)).unwrap_or_default();
        let addresses = self.addresses(space, classifier).map_err(CommandError::Invalid)?;
        let user = self.user(&addresses).map_err(CommandError::Invalid)?;
        if self.authorize {
            check_can_authorize(settings)?;
        }
        if self.rating_groups == Some(true) && !settings.rating_groups.are_on() {
            return Err(CommandError::Invalid("rating groups are off; set rating_groups.count and max_subs".into()));
        }
        if !self.replace {
            check_free(&addresses, directory)?;
        }
        Ok(Claim { wants_groups: self.rating_groups, ..Claim::new(user, addresses, Origin::Operator, source, now) })
    }

    /// Those that name no address space are in `space`.
    fn addresses(&self, space: Space, classifier: &Classifier) -> Result<Addresses, String> {
        if self.addresses.len() > MAX_ADDRESSES {
            return Err(format!("a session has at most {MAX_ADDRESSES} addresses and prefixes"));
        }
        let check = |text: &String| match Prefix::parse_in(space, text)? {
            prefix if classifier.is_metered(prefix) => Ok(prefix),
            prefix if prefix.space == Space::DEFAULT => {
                Err(format!("{text} lies outside subscribers.networks, so it would never be metered"))
            }
            _ => Err(format!("{text} lies outside the networks of its address space, so it would never be metered")),
        };
        let prefixes: Vec<Prefix> = self.addresses.iter().map(check).collect::<Result<_, _>>()?;
        if prefixes.iter().any(|prefix| prefix.space != prefixes[0].space) {
            return Err("the addresses of one session must be in one address space".into());
        }
        Ok(prefixes.into_iter().collect())
    }

    fn user(&self, addresses: &Addresses) -> Result<Name, String> {
        let first = addresses.prefixes().next().ok_or("a session needs an address")?;
        match &self.user {
            Some(user) if !user.is_empty() && user.trim().is_empty() => Err("the user name is blank".into()),
            Some(user) => Name::new(user).map_err(|bad| format!("the user name is refused: {bad}")),
            None => Ok(Name::of_prefix(first)),
        }
    }
}

impl Action {
    pub(crate) fn applies_to(self, binding: &Binding) -> bool {
        match self {
            Self::Stop(_) | Self::Reauthorize => true,
            Self::Restart => binding.has_session() || binding.phase() == Phase::Idle,
            Self::Idle | Self::Interim => binding.has_session(),
        }
    }
}

/// At least one binding.
pub fn find(key: &Key, directory: Directory<'_>) -> Result<Vec<Slot>, CommandError> {
    let slots = directory.find(key);
    if !slots.is_empty() {
        return Ok(slots);
    }
    let what = match key {
        Key::Address(prefix) => match directory.held_in_other_spaces(*prefix).first() {
            Some(other) => format!("the address {prefix}, but one has {other}"),
            None => format!("the address {prefix}"),
        },
        Key::User(user) => format!("the user {user}"),
        Key::Session(id) => format!("the id {id}"),
    };
    Err(CommandError::NotFound(format!("no session has {what}; `session list` shows them")))
}

/// The same for a command that changes them. Several NASes may have given out one id.
pub fn find_of_one_user(key: &Key, directory: Directory<'_>) -> Result<Vec<Slot>, CommandError> {
    let slots = find(key, directory)?;
    match (key, directory.two_users(&slots)) {
        (Key::Session(id), Some([one, other])) => Err(CommandError::Invalid(format!(
            "the sessions of {one} and of {other} both have the id {id}, at different NASes; name the user or the \
             address"
        ))),
        _ => Ok(slots),
    }
}

/// Those of the `found` bindings that are `wanted`, or why the first has no session.
pub fn select(
    found: &[Slot],
    directory: Directory<'_>,
    wanted: impl Fn(&Binding) -> bool,
) -> Result<Vec<Slot>, CommandError> {
    let slots: Vec<Slot> = found.iter().copied().filter(|slot| wanted(&directory.bindings[*slot])).collect();
    let Some(binding) = found.first().filter(|_| slots.is_empty()).map(|slot| &directory.bindings[*slot]) else {
        return Ok(slots);
    };
    let why = match binding.phase() {
        Phase::Authorizing => "billing has yet to answer its Access-Request",
        Phase::Off => "its service 9 is off",
        Phase::Rejected => "billing refused it",
        _ => "it is idle, and traffic starts the next",
    };
    let addresses = binding.addresses.shown().join(", ");
    Err(CommandError::NotFound(format!("{} holds {addresses} and has no session: {why}", binding.user)))
}

pub fn find_source(name: &str, sources: &Sources) -> Result<SourceId, CommandError> {
    sources.named(name).ok_or_else(|| CommandError::NoSource(name.into()))
}

/// A batch need not name the only source.
pub fn batch_source(name: Option<&str>, sources: &Sources) -> Result<SourceId, CommandError> {
    if let Some(name) = name {
        return find_source(name, sources);
    }
    match sources.configured().collect::<Vec<_>>()[..] {
        [(only, _)] => Ok(only),
        _ => Err(CommandError::Invalid("the batch must name its \"source\", one of the [[source]] names".into())),
    }
}

pub fn check_can_authorize(settings: &Settings) -> Result<(), CommandError> {
    if settings.can_authorize() {
        return Ok(());
    }
    Err(CommandError::Invalid("no billing server has an auth_address to send Access-Requests to".into()))
}

fn check_free(addresses: &Addresses, directory: Directory<'_>) -> Result<(), CommandError> {
    for prefix in addresses.prefixes() {
        let holder =
            directory.ownership.rivals(prefix, directory.bindings).first().map(|slot| &directory.bindings[*slot]);
        let Some(holder) = holder.filter(|holder| holder.phase() != Phase::Rejected) else { continue };
        let session = if holder.has_session() {
            format!("session {}", holder.session_id())
        } else {
            "no session at present".into()
        };
        return Err(CommandError::Held { address: prefix.to_string(), holder: format!("{} ({session})", holder.user) });
    }
    Ok(())
}

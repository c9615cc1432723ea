//! What a session's NAS has been asked to do, and the next request on the way to what it should be doing.
//!
//! A restriction is stored before its request goes, and stays until its undoing is acknowledged. So whatever is lost or
//! crashes, the gateway knows what the NAS may be doing.

use format::{periods as stored, storable_enum, storable_struct};
use radius::Attributes;
use types::SourceId;

use super::Quota;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NasAction {
    Coa(Attributes),
    Disconnect,
}

/// It has its own copy of the actions, since the quota may leave the settings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Restriction {
    pub quota: String,
    /// `None` while no source is known that could be asked.
    pub source: Option<SourceId>,
    pub action: NasAction,
    pub undo: Option<NasAction>,
    /// The NAS has acknowledged it, and has not been asked for anything since that might override it.
    pub is_confirmed: bool,
}

/// Each has the place of its restriction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Apply(usize),
    Undo(usize),
}

/// Brings `restrictions` in line with the `exceeded` quotas as far as that needs no answer, and says what to ask next.
///
/// Those that no longer hold are undone first. The others are applied in the order of the settings, so the last wins.
pub fn next_step(restrictions: &mut Vec<Restriction>, exceeded: &[&Quota], source: Option<SourceId>) -> Option<Step> {
    let holds = |own: &Restriction| exceeded.iter().any(|quota| quota.name == own.quota && quota.exceeded.is_some());
    restrictions.retain(|own| holds(own) || (own.undo.is_some() && own.source.is_some()));
    if let Some(index) = restrictions.iter().rposition(|own| !holds(own)) {
        for restriction in restrictions {
            restriction.is_confirmed = false;
        }
        return Some(Step::Undo(index));
    }

    let before = std::mem::take(restrictions);
    let mut are_all_confirmed = true;
    for (quota, action) in exceeded.iter().filter_map(|quota| Some((quota, quota.exceeded.clone()?))) {
        let earlier = before.iter().find(|own| own.quota == quota.name);
        are_all_confirmed &= earlier.is_some_and(|own| own.is_confirmed && own.action == action);
        restrictions.push(Restriction {
            quota: quota.name.clone(),
            source: earlier.and_then(|own| own.source).or(source),
            action,
            undo: quota.restored.clone(),
            is_confirmed: are_all_confirmed,
        });
    }
    restrictions.iter().position(|own| !own.is_confirmed).map(Step::Apply)
}

impl Step {
    pub fn restriction(self, restrictions: &[Restriction]) -> Option<&Restriction> {
        let (Self::Apply(index) | Self::Undo(index)) = self;
        restrictions.get(index)
    }

    pub fn action(self, restriction: &Restriction) -> Option<&NasAction> {
        match self {
            Self::Apply(_) => Some(&restriction.action),
            Self::Undo(_) => restriction.undo.as_ref(),
        }
    }

    /// The NAS has acknowledged it.
    pub fn complete(self, restrictions: &mut Vec<Restriction>) {
        match self {
            Self::Apply(index) if index < restrictions.len() => restrictions[index].is_confirmed = true,
            Self::Undo(index) if index < restrictions.len() => _ = restrictions.remove(index),
            _ => {}
        }
    }
}

storable_enum!(NasAction => stored::NasAction { Coa(attributes), Disconnect });
storable_struct!(Restriction => stored::Restriction { quota, source, action, undo, is_confirmed });

//! Which bindings a request from billing is about.

use radius::{Attributes, Vocabulary, rfc2865, rfc2866};
use types::Name;

use super::Nak;
use crate::directory::{Directory, Key};
use crate::nas::DESCRIBING;
use crate::outbox::NasIdentity;
use crate::session::Slot;

/// The bindings that match everything that the request says about them.
pub fn identify(request: &Attributes, vocabulary: &Vocabulary, directory: Directory<'_>) -> Result<Vec<Slot>, Nak> {
    let vendors_name = || Name::new(request.values(vocabulary.user_name.id()).next()?).ok();
    let user = request.name(rfc2865::USER_NAME).or_else(vendors_name);
    let by_id = request.name(rfc2866::ACCT_SESSION_ID).map(Key::Session);
    let by_address = || request.addresses().prefixes().next().map(Key::Address);
    let key = by_id.or_else(by_address).or_else(|| user.clone().map(Key::User)).ok_or(Nak::MissingAttribute)?;
    let mut slots = directory.find(&key);
    slots.retain(|slot| matches(*slot, user.as_ref(), request, directory));
    at_named_nas(slots, request, directory)
}

fn matches(slot: Slot, user: Option<&Name>, request: &Attributes, directory: Directory<'_>) -> bool {
    let binding = &directory.bindings[slot];
    let own = binding.passed_on();
    let agrees = |(number, value): (u8, &[u8])| {
        own.iter().all(|(own, _)| own != number) || own.iter().any(|pair| pair == (number, value))
    };
    let holds = |prefix| binding.addresses.contains(prefix) || directory.ownership.nearest_holder(prefix) == Some(slot);
    user.is_none_or(|user| binding.is_user(user))
        && request.addresses().prefixes().all(holds)
        && request.iter().filter(|(number, _)| DESCRIBING.contains(number)).all(agrees)
}

/// The gateway's own identity stands for every NAS.
fn at_named_nas(mut slots: Vec<Slot>, request: &Attributes, directory: Directory<'_>) -> Result<Vec<Slot>, Nak> {
    let Directory { bindings, sources, .. } = directory;
    let ip = request.get(rfc2865::NAS_IP_ADDRESS);
    let id = request.name(rfc2865::NAS_IDENTIFIER);
    let is_named = |nas: &NasIdentity| ip.is_none_or(|ip| ip == nas.ip) && id.as_ref().is_none_or(|id| *id == nas.id);
    let names_gateway = is_named(sources.identity(None));
    if slots.is_empty() {
        let is_ours = names_gateway || sources.configured().any(|(id, _)| is_named(sources.identity(Some(id))));
        return Err(if is_ours { Nak::NoSuchSession } else { Nak::NasMismatch });
    }
    slots.retain(|slot| names_gateway || is_named(bindings[*slot].identity()));
    if slots.is_empty() { Err(Nak::NasMismatch) } else { Ok(slots) }
}

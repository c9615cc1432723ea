//! Which bindings a request from billing is about.

use std::net::IpAddr;

use radius::{Attributes, Vocabulary, rfc2865, rfc2866, rfc3162, rfc4372};
use types::{Name, Prefix, Space};

use super::Nak;
use crate::directory::{Directory, Key};
use crate::nas::DESCRIBING;
use crate::outbox::{Editions, NasIdentity};
use crate::session::{Binding, INDEXED_ATTRIBUTES, Slot};

/// What a request is held against.
#[derive(Clone, Copy)]
pub struct Known<'a> {
    pub directory: Directory<'a>,
    pub vocabulary: &'a Vocabulary,
    pub editions: &'a Editions,
    pub spaces: &'a [Space],
}

/// The bindings that match everything that the request says about them (RFC 5176 3).
pub fn identify(request: &Attributes, known: Known<'_>) -> Result<Vec<Slot>, Nak> {
    let mut slots = candidates(request, known).ok_or(Nak::MissingAttribute)?;
    slots.retain(|slot| matches(*slot, request, known));
    let slots = at_named_nas(slots, request, known.directory)?;
    // An address without its space, or a NAS's id without its NAS, may fit several subscribers.
    let means_one = request.contains(rfc2866::ACCT_SESSION_ID) || !request.addresses(Space::DEFAULT).is_empty();
    let is_ambiguous = means_one && known.directory.two_users(&slots).is_some();
    if is_ambiguous { Err(Nak::SeveralSessions) } else { Ok(slots) }
}

/// By the first identifier that can be looked up. `None` if the request has none.
fn candidates(request: &Attributes, known: Known<'_>) -> Option<Vec<Slot>> {
    let directory = known.directory;
    let by_id = |id: Name| directory.find(&Key::Session(id));
    let by_address = |Prefix { net, .. }| {
        known.spaces.iter().flat_map(|space| directory.find(&Key::Address(Prefix::new(*space, net)))).collect()
    };
    let by_attribute = |(number, value): (u8, &[u8])| {
        let mut slots: Vec<Slot> = directory.bindings.by_attribute(number, value).collect();
        // A dialect may have given billing a session's id in it.
        slots.extend(Name::new(value).map(by_id).unwrap_or_default());
        slots.sort_unstable();
        slots.dedup();
        slots
    };
    (request.name(rfc2866::ACCT_SESSION_ID).map(by_id))
        .or_else(|| request.addresses(Space::DEFAULT).prefixes().next().map(by_address))
        .or_else(|| users(request, known.vocabulary).next().map(|user| directory.find(&Key::User(user))))
        .or_else(|| request.iter().find(|(number, _)| INDEXED_ATTRIBUTES.contains(number)).map(by_attribute))
}

fn users<'a>(request: &'a Attributes, vocabulary: &Vocabulary) -> impl Iterator<Item = Name> + use<'a> {
    let names = request.all_octets(rfc2865::USER_NAME).chain(request.values(vocabulary.user_name.id()));
    names.filter_map(|name| Name::new(name).ok())
}

fn matches(slot: Slot, request: &Attributes, known: Known<'_>) -> bool {
    let Directory { bindings, ownership, .. } = known.directory;
    let binding = &bindings[slot];
    let space = binding.addresses.prefixes().next().map(|first| first.space).unwrap_or_default();
    let holds = |prefix| binding.addresses.contains(prefix) || ownership.nearest_holders(prefix).contains(&slot);
    let mut own = binding.identifiers();
    own.extend(&known.editions.further_attributes(&binding.description()));
    let agrees = |(number, value): (u8, &[u8])| {
        // A port's type identifies nothing, and counts only where the session has one.
        let is_moot = number == rfc2865::NAS_PORT_TYPE.number && !own.contains(rfc2865::NAS_PORT_TYPE);
        is_moot || own.iter().any(|pair| pair == (number, value))
    };
    let identifies = |(number, _): &(u8, &[u8])| {
        DESCRIBING.contains(number)
            || [rfc2866::ACCT_MULTI_SESSION_ID.number, rfc4372::CHARGEABLE_USER_IDENTITY.number].contains(number)
    };
    users(request, known.vocabulary).all(|user| binding.is_user(&user))
        && request.addresses(space).prefixes().all(holds)
        && request.iter().filter(identifies).all(agrees)
}

/// A session is at the NAS that billing was told of, and at the one that told us. The gateway stands for every NAS.
fn at_named_nas(mut slots: Vec<Slot>, request: &Attributes, directory: Directory<'_>) -> Result<Vec<Slot>, Nak> {
    let Directory { bindings, sources, nas, .. } = directory;
    let ipv4 = request.get(rfc2865::NAS_IP_ADDRESS).map(IpAddr::V4);
    let ip = ipv4.or_else(|| request.get(rfc3162::NAS_IPV6_ADDRESS).map(IpAddr::V6));
    let id = request.name(rfc2865::NAS_IDENTIFIER);
    let names = |own_ip: Option<IpAddr>, own_id: Option<&Name>| {
        ip.is_none_or(|ip| own_ip == Some(ip)) && id.as_ref().is_none_or(|id| own_id == Some(id))
    };
    let is_named = |nas: &NasIdentity| names(Some(nas.ip.into()), Some(&nas.id));
    let names_gateway = is_named(sources.identity(None));
    if slots.is_empty() {
        let is_ours = |source| {
            is_named(sources.identity(Some(source)))
                || nas.nases(source).any(|(own, _)| names(own.address, own.identifier.as_ref()))
        };
        let is_known = names_gateway || sources.configured().any(|(source, _)| is_ours(source));
        return Err(if is_known { Nak::NoSuchSession } else { Nak::NasMismatch });
    }
    let is_at_named = |binding: &Binding| {
        let own = binding.nas().and_then(|details| nas.name(details.nas));
        is_named(binding.identity()) || own.is_some_and(|own| names(own.address, own.identifier.as_ref()))
    };
    slots.retain(|slot| names_gateway || is_at_named(&bindings[*slot]));
    if slots.is_empty() { Err(Nak::NasMismatch) } else { Ok(slots) }
}

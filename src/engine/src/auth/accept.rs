//! What an Access-Request says about a binding, and what an Access-Accept makes of it.

use radius::{Attributes, Vocabulary, rfc2865, rfc2866, rfc4372};
use types::{Addresses, MAX_ADDRESSES, Name, Space, StopReason, Time};

use super::{Policy, Service};
use crate::nas::{DESCRIBING, within_bounds};
use crate::session::{Binding, Details};
use crate::settings::Auth;

const ECHOED: [u8; 2] = [rfc2865::CLASS.number, rfc4372::CHARGEABLE_USER_IDENTITY.number];

#[derive(Debug, PartialEq, Eq)]
pub struct Accept {
    pub user: Name,
    /// The binding's own, and then those that billing adds.
    pub addresses: Addresses,
    pub service: Option<Service>,
    passed_on: Attributes,
    policy: Policy,
}

/// All of the request's attributes but Message-Authenticator and User-Password.
pub fn request_attributes(binding: &Binding, vocabulary: &Vocabulary) -> Attributes {
    let mut attributes = Attributes::default();
    attributes.add_name(rfc2865::USER_NAME, binding.login());
    attributes.add_addresses(&binding.own_addresses());
    attributes.add_octets(rfc2866::ACCT_SESSION_ID, &binding.session_id().digits()).expect("a session id is short");
    binding.identity().write(&mut attributes);
    attributes.add(rfc2865::SERVICE_TYPE, rfc2865::SERVICE_TYPE_FRAMED);
    attributes.add_vendor([(vocabulary.service_type, 0)]);
    if let Some(nas) = binding.nas() {
        attributes.extend(&nas.passed_on.filtered(|number| DESCRIBING.contains(&number)));
    }
    if !attributes.contains(rfc2865::NAS_PORT_TYPE) {
        attributes.add(rfc2865::NAS_PORT_TYPE, rfc2865::NAS_PORT_TYPE_VIRTUAL);
    }
    attributes
}

impl Accept {
    /// `space` is that of the binding's source.
    pub fn read(reply: &Attributes, binding: &Binding, space: Space, settings: &Auth, vocabulary: &Vocabulary) -> Self {
        let mut names = (reply.values(vocabulary.user_name.id()))
            .chain(reply.all_octets(rfc4372::CHARGEABLE_USER_IDENTITY))
            .chain(reply.all_octets(rfc2865::USER_NAME));
        // RFC 4372 2.1: a single NUL asks for an identity, and is none.
        let name = names.find(|name| *name != [0]).and_then(|name| Name::new(name).ok());
        let space = binding.addresses.prefixes().next().map_or(space, |first| first.space);
        let addresses: Addresses = binding.own_addresses().iter().chain(reply.addresses(space).iter()).collect();
        let from_nas = binding.nas().map(|nas| nas.passed_on.clone()).unwrap_or_default();
        let mut policy = Policy::read(reply, vocabulary);
        policy.session_timeout = policy.session_timeout.or(Some(settings.lifetime).filter(|life| !life.is_zero()));
        Self {
            user: name.unwrap_or_else(|| binding.login().clone()),
            addresses: addresses.iter().take(MAX_ADDRESSES).collect(),
            service: policy.service.or((!settings.default_service).then_some(Service::Off)),
            passed_on: within_bounds(&reply.filtered(|number| ECHOED.contains(&number)), &from_nas),
            policy,
        }
    }

    /// Why the binding's session cannot go on, if it cannot: a session's identity never changes.
    pub fn stop_reason(&self, binding: &Binding, asked_for: StopReason) -> Option<StopReason> {
        let is_same_identity = self.user == binding.user
            && binding.addresses.prefixes().all(|prefix| self.addresses.contains(prefix))
            && binding.grant().is_some_and(|grant| grant.passed_on == self.passed_on);
        if self.service == Some(Service::Off) {
            Some(StopReason::LostService)
        } else if is_same_identity {
            None
        } else if asked_for == StopReason::CoaReauth {
            Some(StopReason::CoaReauth)
        } else {
            Some(StopReason::Callback)
        }
    }

    /// It replaces all that an earlier Accept or a CoA has set.
    pub fn grant(&self, details: &mut Details, now: Time) {
        details.interim_interval = self.policy.interim_interval;
        details.idle_timeout = self.policy.idle_timeout;
        details.ask_again = self.policy.session_timeout.map(|life| now + life);
        if let Some(grant) = &mut details.grant {
            grant.passed_on = self.passed_on.clone();
            grant.accepted = true;
        }
    }
}

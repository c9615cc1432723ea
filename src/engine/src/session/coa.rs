//! CoA and Disconnect (RFC 5176).

use std::net::SocketAddr;

use bytes::Bytes;
use radius::{
    Attributes, Code, Packet, Secret, rfc2865, rfc2866, rfc2869, rfc3162, rfc4372, rfc4818, rfc5176, rfc6911,
};
use tracing::{info, warn};
use types::{Name, SessionId, StopReason};

use super::Engine;
use super::answers::{Port, reply};
use super::authorization::{Policy, Service, is_enabled, service_9};
use super::binding::{State, Stop};
use super::life::Manner;
use super::nas::DESCRIBING;
use super::table::Slot;

/// RFC 5176 6.3, in seconds.
const TIMESTAMP_WINDOW: u32 = 300;
const CHECK_ACCT: u64 = 1;

/// What any request may hold: what identifies the NAS or the session, and what the protocol itself needs.
const IDENTIFYING: [u8; 17] = [
    rfc2865::USER_NAME.number,
    rfc2865::NAS_IP_ADDRESS.number,
    rfc2865::NAS_IDENTIFIER.number,
    rfc2865::FRAMED_IP_ADDRESS.number,
    rfc2865::PROXY_STATE.number,
    rfc2865::VENDOR_SPECIFIC.number,
    rfc2865::CLASS.number,
    rfc2865::REPLY_MESSAGE.number,
    rfc2866::ACCT_SESSION_ID.number,
    rfc2866::ACCT_MULTI_SESSION_ID.number,
    rfc2869::EVENT_TIMESTAMP.number,
    rfc2869::MESSAGE_AUTHENTICATOR.number,
    rfc3162::NAS_IPV6_ADDRESS.number,
    rfc3162::FRAMED_IPV6_PREFIX.number,
    rfc4372::CHARGEABLE_USER_IDENTITY.number,
    rfc4818::DELEGATED_IPV6_PREFIX.number,
    rfc6911::FRAMED_IPV6_ADDRESS.number,
];
const CHANGING: [u8; 5] = [
    rfc2865::SERVICE_TYPE.number,
    rfc2865::STATE.number,
    rfc2865::SESSION_TIMEOUT.number,
    rfc2865::IDLE_TIMEOUT.number,
    rfc2869::ACCT_INTERIM_INTERVAL.number,
];

/// The Error-Cause of a NAK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Nak {
    UnsupportedAttribute = 401,
    MissingAttribute = 402,
    NasMismatch = 403,
    InvalidRequest = 404,
    UnsupportedService = 405,
    NoSuchSession = 503,
    /// The answer to Authorize-Only, whose Access-Request follows.
    RequestInitiated = 507,
}

impl Engine {
    pub(super) fn handle_coa_request(&mut self, from: SocketAddr, datagram: &[u8]) -> Option<Bytes> {
        let (request, secret) = self.verify_coa_request(from, datagram)?;
        let stamp = request.attributes.get(rfc2869::EVENT_TIMESTAMP);
        let clock = self.now.stamp(self.now.time).0;
        if stamp.map_or(self.settings.coa.require_event_timestamp, |stamp| stamp.abs_diff(clock) > TIMESTAMP_WINDOW) {
            warn!(
                "dropped a {} from {from}: its Event-Timestamp is missing or more than {TIMESTAMP_WINDOW} s off; it is a replay, or a clock is wrong",
                request.code
            );
            self.answers.coa.stale += 1;
            return None;
        }
        // With a timestamp, the same bytes from another port can only be a replay. Without, they may be a new request.
        let sender = SocketAddr::new(from.ip(), if stamp.is_some() { 0 } else { from.port() });
        if let Some(answer) = self.answers.cached(Port::Coa, sender, &request) {
            self.answers.coa.duplicates += 1;
            return Some(answer);
        }
        let mut attributes = request.attributes.filtered(|number| number == rfc2865::STATE.number);
        let outcome = self.obey(&request, &mut attributes);
        let code = match (request.code, outcome) {
            (Code::CoaRequest, Ok(())) => Code::CoaAck,
            (Code::CoaRequest, Err(_)) => Code::CoaNak,
            (_, Ok(())) => Code::DisconnectAck,
            (_, Err(_)) => Code::DisconnectNak,
        };
        match outcome {
            Ok(()) => self.answers.coa.acks += 1,
            Err(nak) => {
                self.answers.coa.naks += 1;
                attributes.add(rfc5176::ERROR_CAUSE, nak as u32);
            }
        }
        let answer = reply(&request, code, &attributes, &secret);
        self.answers.cache(Port::Coa, sender, &request, &answer, self.now.time);
        Some(answer)
    }

    fn verify_coa_request(&mut self, from: SocketAddr, datagram: &[u8]) -> Option<(Packet, Secret)> {
        let (ip, counts) = (from.ip().to_canonical(), &mut self.answers.coa);
        let servers = self.settings.outbox.servers.iter();
        let servers = servers
            .filter(|server| server.address.ip() == ip || server.auth_address.is_some_and(|auth| auth.ip() == ip));
        let clients =
            self.settings.coa.clients.iter().filter(|(prefix, _)| prefix.contains(&ip)).map(|(_, secret)| secret);
        let secrets: Vec<&Secret> =
            clients.chain(servers.flat_map(|server| [&server.secret, &server.auth_secret])).collect();
        let (count, cause) = match Packet::parse(datagram) {
            _ if secrets.is_empty() => {
                (&mut counts.unknown_senders, "it is neither a billing server nor a [[coa.client]]".into())
            }
            Err(malformed) => (&mut counts.malformed, malformed.to_string()),
            Ok(request) if !matches!(request.code, Code::CoaRequest | Code::DisconnectRequest) => {
                (&mut counts.malformed, format!("it is an {}", request.code))
            }
            Ok(request) => match secrets.into_iter().find(|secret| request.verify_request(secret).is_ok()) {
                Some(secret) => return Some((request, secret.clone())),
                None => (
                    &mut counts.wrong_secret,
                    "its authenticator is wrong; the two sides probably have different secrets".into(),
                ),
            },
        };
        *count += 1;
        warn!("dropped a packet from {from} on the CoA port: {cause}");
        None
    }

    /// Does all that is asked, or nothing (RFC 5176 2.3).
    fn obey(&mut self, request: &Packet, answer: &mut Attributes) -> Result<(), Nak> {
        let attributes = &request.attributes;
        self.check_attributes(request)?;
        let slots = self.identify(attributes)?;
        // Traffic that came before the request is billed by the rules from before it.
        slots.iter().for_each(|slot| self.settle_and_wake(*slot));
        if request.code == Code::DisconnectRequest {
            for slot in slots {
                info!("billing disconnects {}", self.table[slot].user);
                self.end(slot, Stop::new(StopReason::CoaDisconnect, self.now.time), Manner::AtOnce);
            }
            return Ok(());
        }
        let vocabulary = &self.settings.outbox.vocabulary;
        if attributes.vendor_integer(vocabulary.command_code) == Some(CHECK_ACCT) {
            let binding = slots.iter().map(|slot| &self.table[*slot]).find(|binding| binding.has_session());
            let digits = binding.ok_or(Nak::NoSuchSession)?.session.id.digits();
            return answer.add_octets(rfc2866::ACCT_SESSION_ID, &digits).map_err(|_| Nak::InvalidRequest);
        }
        let policy = Policy::read(attributes, vocabulary);
        let authorize_only = attributes.contains(rfc2865::SERVICE_TYPE);
        if authorize_only && policy != Policy::default() {
            return Err(Nak::UnsupportedAttribute);
        }
        if policy != Policy::default() {
            slots.into_iter().for_each(|slot| self.apply_policy(slot, policy));
            return Ok(());
        }
        // A request that changes nothing is the vendor's way of asking for a reauthorization.
        if !self.settings.can_authorize() {
            return Err(if authorize_only { Nak::UnsupportedService } else { Nak::MissingAttribute });
        }
        for slot in slots {
            self.authorize(slot, StopReason::CoaReauth, true);
            self.access.echo(slot, answer.filtered(|number| authorize_only && number == rfc2865::STATE.number));
        }
        if authorize_only {
            answer.add(rfc2865::SERVICE_TYPE, rfc5176::SERVICE_TYPE_AUTHORIZE_ONLY);
            return Err(Nak::RequestInitiated);
        }
        Ok(())
    }

    fn check_attributes(&self, Packet { code, attributes, .. }: &Packet) -> Result<(), Nak> {
        let vocabulary = &self.settings.outbox.vocabulary;
        let (changing, vendors): (&[u8], &[_]) = match code {
            Code::CoaRequest => (
                &CHANGING,
                &[vocabulary.user_name, vocabulary.enable_service, vocabulary.service_profile, vocabulary.command_code],
            ),
            _ => (&[rfc2866::ACCT_TERMINATE_CAUSE.number], &[vocabulary.user_name]),
        };
        let is_known =
            |number: u8| IDENTIFYING.contains(&number) || DESCRIBING.contains(&number) || changing.contains(&number);
        let known_parts: usize = vendors.iter().map(|attribute| attributes.values(attribute.id()).count()).sum();
        let parts = attributes.filtered(|number| number == rfc2865::VENDOR_SPECIFIC.number).count();
        let mut services =
            attributes.values(vocabulary.enable_service.id()).chain(attributes.values(vocabulary.service_profile.id()));
        if !attributes.iter().all(|(number, _)| is_known(number))
            || parts > known_parts
            || services.any(|value| service_9(value).is_none())
        {
            return Err(Nak::UnsupportedAttribute);
        }
        let is_integer = |number: u8| number != rfc2865::STATE.number && CHANGING.contains(&number);
        let fixed = |number: u8| {
            is_integer(number) || [rfc2865::FRAMED_IP_ADDRESS.number, rfc2865::NAS_IP_ADDRESS.number].contains(&number)
        };
        if attributes.iter().any(|(number, value)| value.is_empty() || fixed(number) && value.len() != 4)
            || attributes
                .values(vocabulary.enable_service.id())
                .any(|value| service_9(value).and_then(is_enabled).is_none())
        {
            return Err(Nak::InvalidRequest);
        }
        let other_service =
            attributes.get(rfc2865::SERVICE_TYPE).is_some_and(|kind| kind != rfc5176::SERVICE_TYPE_AUTHORIZE_ONLY);
        if other_service
            || attributes.vendor_integer(vocabulary.command_code).is_some_and(|command| command != CHECK_ACCT)
        {
            return Err(Nak::UnsupportedService);
        }
        Ok(())
    }

    /// The bindings that match everything that the request says about them.
    fn identify(&self, attributes: &Attributes) -> Result<Vec<Slot>, Nak> {
        let vendors_name = || Name::new(attributes.values(self.settings.outbox.vocabulary.user_name.id()).next()?).ok();
        let user = attributes.name(rfc2865::USER_NAME).or_else(vendors_name);
        let (id, addresses) = (attributes.name(rfc2866::ACCT_SESSION_ID), attributes.addresses());
        let holder = |prefix| self.table.holders(prefix).next().map(|(_, slot)| slot);
        let mut slots: Vec<Slot> = match (&id, addresses.prefixes().next(), &user) {
            (Some(id), ..) => {
                let own = SessionId::parse(id.bytes()).and_then(|id| self.table.by_session(id));
                own.into_iter().chain(self.table.by_nas_session(None, id)).collect()
            }
            (_, Some(prefix), _) => holder(prefix).into_iter().collect(),
            (_, _, Some(user)) => self.table.by_user(user).collect(),
            _ => return Err(Nak::MissingAttribute),
        };
        slots.dedup();
        slots.retain(|slot| {
            let binding = &self.table[*slot];
            let own = binding.passed_on();
            let agrees = |(number, value): (u8, &[u8])| {
                own.iter().all(|pair| pair.0 != number) || own.iter().any(|pair| pair == (number, value))
            };
            binding.state != State::Closing
                && user.as_ref().is_none_or(|user| binding.is_user(user))
                && addresses
                    .prefixes()
                    .all(|prefix| binding.addresses.contains(prefix) || holder(prefix) == Some(*slot))
                && attributes.iter().filter(|(number, _)| DESCRIBING.contains(number)).all(agrees)
        });

        let (nas_ip, nas_id) = (attributes.get(rfc2865::NAS_IP_ADDRESS), attributes.name(rfc2865::NAS_IDENTIFIER));
        let is_named = |nas: &crate::outbox::Nas| {
            nas_ip.is_none_or(|ip| ip == nas.ip) && nas_id.as_ref().is_none_or(|id| *id == nas.id)
        };
        let names_gateway = is_named(self.sources.nas(None));
        let found = !slots.is_empty();
        slots.retain(|slot| names_gateway || is_named(&self.table[*slot].session.nas));
        match slots.is_empty() {
            false => Ok(slots),
            true if !found
                && (names_gateway || self.sources.configured().any(|(_, source, _)| is_named(&source.nas))) =>
            {
                Err(Nak::NoSuchSession)
            }
            true => Err(Nak::NasMismatch),
        }
    }

    fn apply_policy(&mut self, slot: Slot, policy: Policy) {
        let now = self.now.time;
        self.table.change(slot, |binding| {
            let details = binding.details_mut();
            details.interim_interval = policy.interim_interval.or(details.interim_interval);
            details.idle_timeout = policy.idle_timeout.or(details.idle_timeout);
            details.ask_again = policy.session_timeout.map(|timeout| now + timeout).or(details.ask_again);
        });
        if policy.interim_interval.is_some() {
            self.deadlines.skip_interims(slot, now);
        }
        policy.service.into_iter().for_each(|service| self.set_service(slot, service));
        if matches!(policy.service, Some(Service::On { .. }))
            && matches!(self.table[slot].state, State::Off | State::Rejected)
        {
            self.admit(slot);
        }
        self.schedule(slot);
    }
}

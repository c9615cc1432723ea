//! What a CoA-Request or a Disconnect-Request asks for. All of it is done, or nothing (RFC 5176 2.3).

use radius::{Code, Packet, Vocabulary, rfc2865, rfc2866, rfc2869, rfc3162, rfc4372, rfc4818, rfc5176, rfc6911};

use crate::auth::{Policy, is_enabled, service_9};
use crate::nas::DESCRIBING;

/// The vendor's command code.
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
const FOUR_BYTES_LONG: [u8; 6] = [
    rfc2865::SERVICE_TYPE.number,
    rfc2865::SESSION_TIMEOUT.number,
    rfc2865::IDLE_TIMEOUT.number,
    rfc2869::ACCT_INTERIM_INTERVAL.number,
    rfc2865::FRAMED_IP_ADDRESS.number,
    rfc2865::NAS_IP_ADDRESS.number,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Disconnect,
    /// The vendor's question whether a session is being accounted.
    Check,
    Apply(Policy),
    /// A request that changes nothing is the vendor's way of asking for this.
    Reauthorize,
    /// The standard's way (RFC 5176 3.2).
    AuthorizeOnly,
}

/// The Error-Cause of a NAK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nak {
    UnsupportedAttribute = 401,
    MissingAttribute = 402,
    NasMismatch = 403,
    InvalidRequest = 404,
    UnsupportedService = 405,
    NoSuchSession = 503,
    /// The answer to Authorize-Only, whose Access-Request follows.
    RequestInitiated = 507,
    SeveralSessions = 508,
}

impl Order {
    pub fn read(request: &Packet, vocabulary: &Vocabulary) -> Result<Self, Nak> {
        check_supported(request, vocabulary)?;
        check_values(request, vocabulary)?;
        let attributes = &request.attributes;
        if request.code == Code::DisconnectRequest {
            return Ok(Self::Disconnect);
        }
        if attributes.vendor_integer(vocabulary.command_code).is_some() {
            return Ok(Self::Check);
        }
        let policy = Policy::read(attributes, vocabulary);
        match (attributes.contains(rfc2865::SERVICE_TYPE), policy == Policy::default()) {
            (true, true) => Ok(Self::AuthorizeOnly),
            (true, false) => Err(Nak::UnsupportedAttribute),
            (false, true) => Ok(Self::Reauthorize),
            (false, false) => Ok(Self::Apply(policy)),
        }
    }
}

fn check_supported(Packet { code, attributes, .. }: &Packet, vocabulary: &Vocabulary) -> Result<(), Nak> {
    let (changing, vendors): (&[u8], &[_]) = match code {
        Code::CoaRequest => (
            &CHANGING,
            &[vocabulary.user_name, vocabulary.enable_service, vocabulary.service_profile, vocabulary.command_code],
        ),
        _ => (&[rfc2866::ACCT_TERMINATE_CAUSE.number], &[vocabulary.user_name]),
    };
    let is_known =
        |number: u8| IDENTIFYING.contains(&number) || DESCRIBING.contains(&number) || changing.contains(&number);
    let vendor_parts = attributes.filtered(|number| number == rfc2865::VENDOR_SPECIFIC.number).count();
    let known_parts: usize = vendors.iter().map(|attribute| attributes.values(attribute.id()).count()).sum();
    let mut services =
        attributes.values(vocabulary.enable_service.id()).chain(attributes.values(vocabulary.service_profile.id()));
    let is_supported = attributes.iter().all(|(number, _)| is_known(number))
        && vendor_parts <= known_parts
        && services.all(|value| service_9(value).is_some());
    if is_supported { Ok(()) } else { Err(Nak::UnsupportedAttribute) }
}

fn check_values(Packet { attributes, .. }: &Packet, vocabulary: &Vocabulary) -> Result<(), Nak> {
    let has_bad_length = attributes
        .iter()
        .any(|(number, value)| value.is_empty() || (FOUR_BYTES_LONG.contains(&number) && value.len() != 4));
    let mut switches = attributes.values(vocabulary.enable_service.id());
    if has_bad_length || switches.any(|value| service_9(value).and_then(is_enabled).is_none()) {
        return Err(Nak::InvalidRequest);
    }
    let service = attributes.get(rfc2865::SERVICE_TYPE);
    let command = attributes.vendor_integer(vocabulary.command_code);
    if service.is_some_and(|kind| kind != rfc5176::SERVICE_TYPE_AUTHORIZE_ONLY)
        || command.is_some_and(|command| command != CHECK_ACCT)
    {
        return Err(Nak::UnsupportedService);
    }
    Ok(())
}

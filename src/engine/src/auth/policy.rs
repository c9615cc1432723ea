//! The settings of a binding that billing may give, in an Access-Accept or a CoA-Request.

use std::time::Duration;

use radius::{Attributes, Vocabulary, rfc2865, rfc2869};
use types::Time;

use crate::session::Details;

/// RFC 2869 5.16.
pub const SHORTEST_INTERVAL: Duration = Duration::from_secs(60);

/// What billing says about service 9, which is accounting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Off,
    On { rating_groups: bool },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub service: Option<Service>,
    pub interim_interval: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub session_timeout: Option<Duration>,
}

impl Policy {
    pub fn read(attributes: &Attributes, vocabulary: &Vocabulary) -> Self {
        let seconds = |attribute| attributes.get(attribute).map(|seconds: u32| Duration::from_secs(seconds.into()));
        let enabled =
            attributes.values(vocabulary.enable_service.id()).filter_map(service_9).filter_map(is_enabled).last();
        let profile = attributes.values(vocabulary.service_profile.id()).filter_map(service_9).last();
        Self {
            service: match (enabled, profile) {
                (Some(false), _) => Some(Service::Off),
                (None, None) => None,
                _ => Some(Service::On { rating_groups: profile.is_some_and(|name| name.eq_ignore_ascii_case(b"RG")) }),
            },
            interim_interval: seconds(rfc2869::ACCT_INTERIM_INTERVAL)
                .map(|own| if own.is_zero() { own } else { own.max(SHORTEST_INTERVAL) }),
            idle_timeout: seconds(rfc2865::IDLE_TIMEOUT),
            session_timeout: seconds(rfc2865::SESSION_TIMEOUT).filter(|timeout| !timeout.is_zero()),
        }
    }

    /// As a CoA does: what it does not mention stays.
    pub fn amend_timers(&self, details: &mut Details, now: Time) {
        details.interim_interval = self.interim_interval.or(details.interim_interval);
        details.idle_timeout = self.idle_timeout.or(details.idle_timeout);
        details.ask_again = self.session_timeout.map(|timeout| now + timeout).or(details.ask_again);
    }
}

/// What follows `9:` in one of the vendor's service attributes.
pub fn service_9(value: &[u8]) -> Option<&[u8]> {
    value.trim_ascii().strip_prefix(b"9:").map(<[u8]>::trim_ascii)
}

pub fn is_enabled(word: &[u8]) -> Option<bool> {
    match word.to_ascii_lowercase().as_slice() {
        b"on" | b"1" | b"enabled" => Some(true),
        b"off" | b"0" | b"disabled" => Some(false),
        _ => None,
    }
}

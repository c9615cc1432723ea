//! The product's codes in words, for the command line and the dashboard.

use engine::GapCause;
use types::{StopReason, Unbilled};

/// It goes on from "not billed, because".
pub fn unbilled_cause(reason: Unbilled) -> &'static str {
    match reason {
        Unbilled::NoSession => {
            "the address was not assigned to a subscriber then, or to two whose flows cannot be told apart"
        }
        Unbilled::Late => "they were of an earlier holder who was no longer known",
        Unbilled::Rejected => "billing refused the subscriber",
        Unbilled::ServiceOff => "the subscriber's service 9 was off",
        Unbilled::Filtered => "a source's settings exclude them, or its NAS counts for it",
        Unbilled::Implausible => "they imply a rate above the source's max_flow_rate",
        Unbilled::Limit => "a limit was reached; the log names it",
        Unbilled::Unreported => "an Accounting-On or Off closed their session without a Stop",
        Unbilled::Dropped => "an operator dropped their record",
        Unbilled::NoBilling => "there was no billing server",
        Unbilled::Duplicate => "another interface or router had reported the same traffic",
        Unbilled::Free => "they are in a free rating group",
    }
}

pub fn gap_cause(cause: GapCause) -> &'static str {
    match cause {
        GapCause::Down => "The gateway was not running",
        GapCause::SequenceGap => "Flow datagrams were lost on the way",
        GapCause::KernelDrops => "The receive buffer was full",
        GapCause::FirstTotal => "A counter was already running when it was first read",
        GapCause::NoStop => "A NAS sent no Stop for a session",
        GapCause::UnusableRecord => "A NAS's record fitted no session",
        GapCause::NoTemplate => "Flows came without their template",
        GapCause::NoSamplingRate => "Flows came without their sampling rate",
        GapCause::DroppedSamples => "An sFlow agent dropped samples",
    }
}

/// Two reasons also stand for the gateway's own end, which `gateway_went_down` tells from the rest.
pub fn stop_reason(reason: StopReason, gateway_went_down: bool) -> &'static str {
    match reason {
        StopReason::SourceReboot if gateway_went_down => "The gateway crashed, or was killed",
        StopReason::AdminReset if gateway_went_down => "The gateway was shut down",
        StopReason::Unspecified => "The NAS gave no cause",
        StopReason::UserRequest => "The user disconnected, or the address passed on",
        StopReason::IdleTimeout => "No traffic for the idle timeout",
        StopReason::SessionExpired => "Its lease or its time ran out",
        StopReason::AdminReset => "Stopped by an operator or a shutdown, or taken off the list",
        StopReason::LostService => "The service was lost or turned off",
        StopReason::NasError => "An error at the NAS",
        StopReason::DoubleSecondaryKey => "A newer session took over its line",
        StopReason::CoaReauth => "Billing asked for a new authorization",
        StopReason::Callback => "It was authorized anew",
        StopReason::NoAuthResponse => "Billing did not answer its Access-Request",
        StopReason::NasSwitch => "The address moved to another NAS",
        StopReason::CoaDisconnect => "Billing disconnected it",
        StopReason::SourceReboot => "The router restarted, or reset its counters",
        StopReason::ChangeSessionId => "It went on in a new session",
        StopReason::TransferSessionId => "It moved to another address",
        StopReason::SourceOnOff => "The NAS sent Accounting-On or Off",
        StopReason::Suspended => "It was suspended, or billing moved to another server",
        StopReason::ChangedIpv6Prefix => "Its IPv6 prefix changed",
        StopReason::MissingIpv6Prefix => "It lost its IPv6 prefix",
    }
}

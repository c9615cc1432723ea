//! Why a session stopped.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

macro_rules! reasons {
    ($($number:literal $variant:ident $name:literal => $cause:literal,)*) => {
        /// The numbers are the vendor's, and go into `VasExperts-Acct-Terminate-Cause`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
        pub enum StopReason {
            $(#[serde(rename = $name)] $variant = $number,)*
        }

        impl StopReason {
            pub const ALL: [Self; 20] = [$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// The standard Acct-Terminate-Cause (RFC 2866 5.10).
            pub fn cause(self) -> u32 {
                match self {
                    $(Self::$variant => $cause,)*
                }
            }
        }
    };
}

reasons! {
    0 Unspecified "unspecified" => 10,
    1 UserRequest "user_request" => 1,
    2 IdleTimeout "idle_timeout" => 4,
    3 SessionExpired "session_expired" => 5,
    4 AdminReset "admin_reset" => 6,
    5 LostService "lost_service" => 3,
    6 NasError "nas_error" => 9,
    7 DoubleSecondaryKey "double_secondary_key" => 13,
    8 CoaReauth "coa_reauth" => 10,
    9 Callback "callback" => 16,
    10 NoAuthResponse "no_auth_response" => 15,
    11 NasSwitch "nas_switch" => 10,
    12 CoaDisconnect "coa_disconnect" => 6,
    13 SourceReboot "source_reboot" => 11,
    14 ChangeSessionId "change_session_id" => 10,
    15 TransferSessionId "transfer_session_id" => 10,
    16 SourceOnOff "fastdpi_acct_on" => 11,
    17 Suspended "suspended" => 15,
    18 ChangedIpv6Prefix "ppp_changed_ipv6_prefix" => 10,
    19 MissingIpv6Prefix "ppp_missing_ipv6_prefix" => 3,
}

impl StopReason {
    /// The reason that stands beside a NAS's own Acct-Terminate-Cause.
    pub fn nearest(cause: u32) -> Self {
        match cause {
            1 | 2 | 18 => Self::UserRequest,
            3 | 15 => Self::LostService,
            4 | 12 => Self::IdleTimeout,
            5 => Self::SessionExpired,
            6 | 7 => Self::AdminReset,
            8 | 9 | 17 => Self::NasError,
            11 => Self::SourceReboot,
            13 => Self::DoubleSecondaryKey,
            14 => Self::Suspended,
            16 => Self::Callback,
            _ => Self::Unspecified,
        }
    }
}

impl fmt::Display for StopReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for StopReason {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.to_ascii_lowercase().replace('-', "_");
        Self::ALL.into_iter().find(|reason| reason.name() == name).ok_or_else(|| {
            format!("{text:?} is not a stop reason; the reasons are {}", Self::ALL.map(Self::name).join(", "))
        })
    }
}

//! Named settings for devices whose exports have known quirks.

use serde::Deserialize;

use super::element::Element;
use super::settings::{ExporterSettings, FieldMap, FirewallEvents};

const PROCERA: u32 = 15397;
const VAS_EXPERTS: u32 = 43823;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Profile {
    Fastdpi,
    Mikrotik,
    CiscoAsa,
    Fortigate,
    Procera,
}

impl Profile {
    pub fn settings(self) -> ExporterSettings {
        let mut settings = ExporterSettings::default();
        match self {
            Self::Fastdpi => settings.fields.login = Some(Element { enterprise: VAS_EXPERTS, number: 2003 }),
            Self::CiscoAsa => settings.firewall_events = Some(FirewallEvents::TeardownIsTotal),
            Self::Procera => {
                let field = |number| Some(Element { enterprise: PROCERA, number });
                settings.fields = FieldMap {
                    download_octets: field(3),
                    upload_octets: field(4),
                    download_packets: field(5),
                    upload_packets: field(6),
                    ..FieldMap::default()
                };
            }
            Self::Fortigate => settings.repeats_counters = true,
            // Its quirks are NAT addresses and a swapped sampling rate, which are handled for every source.
            Self::Mikrotik => {}
        }
        settings
    }

    /// What the profile rests on.
    pub fn evidence(self) -> &'static str {
        match self {
            Self::Fastdpi => {
                "Rests on the vendor's manual; tried on neither a device nor a capture. It reads the login from field \
                 43823:2003. For the billing export, add fields.rating_group = \"ipClassOfService\"."
            }
            Self::Mikrotik => {
                "Tried on captures of NetFlow v5 and of IPFIX with source NAT, not on a live device. The default \
                 settings read both."
            }
            Self::CiscoAsa => {
                "Tried on two captures, not on a live device. In one, each teardown repeats the update before it; \
                 neither holds a flow with several updates."
            }
            Self::Fortigate => {
                "Tried on captures of FortiOS 5.2.1 and 5.4.2, not on a live device. The default settings read both."
            }
            Self::Procera => {
                "Tried on one capture, not on a live device. That incoming octets are the subscriber's download is \
                 inferred from it, and it has no packet counters."
            }
        }
    }
}

//! Information elements: what a field of a template holds.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Deserialize, Deserializer, Visitor};

use super::names;

/// RFC 5103, section 6.1: this enterprise's elements are IANA's, for the opposite direction.
const REVERSE_ENTERPRISE: u32 = 29305;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element {
    /// 0 for IANA's elements, and for every field of NetFlow v9.
    pub enterprise: u32,
    pub number: u16,
}

impl Element {
    pub const fn iana(number: u16) -> Self {
        Self { enterprise: 0, number }
    }

    pub const fn reversed(self) -> Self {
        Self { enterprise: REVERSE_ENTERPRISE, ..self }
    }
}

pub const OCTETS: Element = Element::iana(1);
pub const PACKETS: Element = Element::iana(2);
pub const PROTOCOL: Element = Element::iana(4);
pub const TOS: Element = Element::iana(5);
pub const SOURCE_PORT: Element = Element::iana(7);
pub const SOURCE_IPV4: Element = Element::iana(8);
pub const INGRESS_INTERFACE: Element = Element::iana(10);
pub const DESTINATION_PORT: Element = Element::iana(11);
pub const DESTINATION_IPV4: Element = Element::iana(12);
pub const EGRESS_INTERFACE: Element = Element::iana(14);
pub const SOURCE_AS: Element = Element::iana(16);
pub const DESTINATION_AS: Element = Element::iana(17);
pub const END_UPTIME: Element = Element::iana(21);
pub const START_UPTIME: Element = Element::iana(22);
pub const POST_OCTETS: Element = Element::iana(23);
pub const POST_PACKETS: Element = Element::iana(24);
pub const SOURCE_IPV6: Element = Element::iana(27);
pub const DESTINATION_IPV6: Element = Element::iana(28);
pub const SAMPLING_INTERVAL: Element = Element::iana(34);
pub const SAMPLER_ID: Element = Element::iana(48);
pub const SAMPLER_INTERVAL: Element = Element::iana(50);
pub const VLAN: Element = Element::iana(58);
pub const DIRECTION: Element = Element::iana(61);
pub const TOTAL_OCTETS: Element = Element::iana(85);
pub const TOTAL_PACKETS: Element = Element::iana(86);
pub const FORWARDING_STATUS: Element = Element::iana(89);
pub const LAYER2_OFFSET: Element = Element::iana(102);
pub const LAYER2_SIZE: Element = Element::iana(103);
pub const LAYER2_SECTION: Element = Element::iana(104);
pub const LINE_CARD: Element = Element::iana(141);
pub const TEMPLATE: Element = Element::iana(145);
pub const FLOW_ID: Element = Element::iana(148);
pub const DOMAIN: Element = Element::iana(149);
pub const START_SECONDS: Element = Element::iana(150);
pub const END_SECONDS: Element = Element::iana(151);
pub const START_MILLISECONDS: Element = Element::iana(152);
pub const END_MILLISECONDS: Element = Element::iana(153);
pub const START_MICROSECONDS: Element = Element::iana(154);
pub const END_MICROSECONDS: Element = Element::iana(155);
pub const START_NANOSECONDS: Element = Element::iana(156);
pub const END_NANOSECONDS: Element = Element::iana(157);
pub const START_DELTA: Element = Element::iana(158);
pub const END_DELTA: Element = Element::iana(159);
pub const BOOT_TIME: Element = Element::iana(160);
pub const DURATION_MILLISECONDS: Element = Element::iana(161);
pub const DURATION_MICROSECONDS: Element = Element::iana(162);
pub const UDP_SOURCE_PORT: Element = Element::iana(180);
pub const UDP_DESTINATION_PORT: Element = Element::iana(181);
pub const TCP_SOURCE_PORT: Element = Element::iana(182);
pub const TCP_DESTINATION_PORT: Element = Element::iana(183);
pub const DSCP: Element = Element::iana(195);
pub const NAT_SOURCE_IPV4: Element = Element::iana(225);
pub const NAT_DESTINATION_IPV4: Element = Element::iana(226);
pub const NAT_SOURCE_PORT: Element = Element::iana(227);
pub const NAT_DESTINATION_PORT: Element = Element::iana(228);
pub const NAT_EVENT: Element = Element::iana(230);
pub const INITIATOR_OCTETS: Element = Element::iana(231);
pub const RESPONDER_OCTETS: Element = Element::iana(232);
pub const FIREWALL_EVENT: Element = Element::iana(233);
pub const INGRESS_PHYSICAL_INTERFACE: Element = Element::iana(252);
pub const EGRESS_PHYSICAL_INTERFACE: Element = Element::iana(253);
pub const NAT_SOURCE_IPV6: Element = Element::iana(281);
pub const NAT_DESTINATION_IPV6: Element = Element::iana(282);
pub const INITIATOR_PACKETS: Element = Element::iana(298);
pub const RESPONDER_PACKETS: Element = Element::iana(299);
pub const SELECTOR_ID: Element = Element::iana(302);
pub const PACKET_INTERVAL: Element = Element::iana(305);
pub const PACKET_SPACE: Element = Element::iana(306);
pub const TIME_INTERVAL: Element = Element::iana(307);
pub const TIME_SPACE: Element = Element::iana(308);
pub const SAMPLING_SIZE: Element = Element::iana(309);
pub const SAMPLING_POPULATION: Element = Element::iana(310);
pub const SAMPLING_PROBABILITY: Element = Element::iana(311);
pub const FRAME_SIZE: Element = Element::iana(312);
pub const IP_HEADER_SECTION: Element = Element::iana(313);
pub const IP_PAYLOAD_SECTION: Element = Element::iana(314);
pub const FRAME_SECTION: Element = Element::iana(315);
pub const MPLS_STACK_SECTION: Element = Element::iana(316);
pub const MPLS_PAYLOAD_SECTION: Element = Element::iana(317);
pub const OBSERVED_SECONDS: Element = Element::iana(322);
pub const OBSERVED_MILLISECONDS: Element = Element::iana(323);
pub const HASH_OUTPUT_MIN: Element = Element::iana(329);
pub const HASH_OUTPUT_MAX: Element = Element::iana(330);
pub const HASH_SELECTED_MIN: Element = Element::iana(331);
pub const HASH_SELECTED_MAX: Element = Element::iana(332);
pub const FLOW_INTERVAL: Element = Element::iana(396);
pub const FLOW_SPACE: Element = Element::iana(397);
pub const FLOW_TIME_INTERVAL: Element = Element::iana(398);
pub const FLOW_TIME_SPACE: Element = Element::iana(399);
pub const FRAME_TYPE: Element = Element::iana(408);
pub const SECTION_OFFSET: Element = Element::iana(409);
pub const SECTION_LENGTH: Element = Element::iana(410);
pub const ASA_INGRESS_ACL: Element = Element::iana(33000);
pub const ASA_EGRESS_ACL: Element = Element::iana(33001);
pub const ASA_EXTENDED_EVENT: Element = Element::iana(33002);
pub const ASA_NAT_SOURCE: Element = Element::iana(40001);
pub const ASA_NAT_DESTINATION: Element = Element::iana(40002);
pub const ASA_FIREWALL_EVENT: Element = Element::iana(40005);

const FORMS: &str = "a field's number (1), enterprise and number (\"15397:3\"), or IANA name (\"octetDeltaCount\")";

impl FromStr for Element {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let numbered = match text.split_once(':') {
            Some((enterprise, number)) => enterprise.trim().parse().ok().zip(number.trim().parse().ok()),
            None => text.parse().ok().map(|number| (0, number)),
        };
        match numbered {
            Some((1.., number @ 0x8000..)) => Err(format!(
                "an enterprise's field numbers end at 32767; without the enterprise bit, {number} is {}",
                number & 0x7fff
            )),
            Some((enterprise, number)) => Ok(Self { enterprise, number }),
            None => Self::named(text).ok_or_else(|| format!("no field is known as {text:?}; give {FORMS}")),
        }
    }
}

impl Element {
    fn named(name: &str) -> Option<Self> {
        names::element(name).or_else(|| {
            let (prefix, forward) = name.split_at_checked("reverse".len())?;
            let forward = names::element(forward).filter(|element| element.enterprise == 0)?;
            prefix.eq_ignore_ascii_case("reverse").then_some(forward.reversed())
        })
    }
}

/// The name where one is known, and the number as the settings take it: `octetDeltaCount (1)`, `9:12235`.
impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { enterprise, number } = *self;
        let forward = names::name(Self::iana(number)).filter(|_| enterprise == REVERSE_ENTERPRISE);
        match (enterprise, names::name(*self), forward.and_then(|name| name.split_at_checked(1))) {
            (0, Some(name), _) => write!(f, "{name} ({number})"),
            (0, None, _) => write!(f, "{number}"),
            (_, Some(name), _) => write!(f, "{name} ({enterprise}:{number})"),
            (_, None, Some((first, rest))) => {
                write!(f, "reverse{}{rest} ({enterprise}:{number})", first.to_ascii_uppercase())
            }
            (_, None, None) => write!(f, "{enterprise}:{number}"),
        }
    }
}

impl<'de> Deserialize<'de> for Element {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ElementVisitor)
    }
}

struct ElementVisitor;

impl Visitor<'_> for ElementVisitor {
    type Value = Element;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(FORMS)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Element, E> {
        let number = u16::try_from(number).map_err(|_| E::custom("a field's number is between 0 and 65535"))?;
        Ok(Element::iana(number))
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Element, E> {
        self.visit_i64(number.try_into().unwrap_or(i64::MAX))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Element, E> {
        text.parse().map_err(E::custom)
    }
}

//! A billing server in a story, and how its packets are told.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use bytes::Bytes;
use ipnet::Ipv6Net;
use radius::{Attribute, Attributes, Code, Dictionary, Packet, Secret};
use types::StopReason;

use super::{SECRET, Sent};

#[derive(Default)]
pub struct Peer {
    pub mode: Mode,
    /// It does not answer the lines that hold one of these.
    pub deaf_to: Vec<&'static str>,
    /// The attributes of the Accept for each User-Name. Anybody else is rejected.
    pub users: HashMap<&'static str, &'static str>,
    pub ignores_status_server: bool,
    pub omits_message_authenticator: bool,
    /// The first peer answers for the NASes too.
    pub refuses_coa: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Up,
    Silent,
    /// Its host says that the port is closed.
    Closed,
    /// It answers Status-Server alone.
    DatabaseDown,
}

impl Peer {
    pub(super) fn answer(&self, request: &Packet, sent: &Sent) -> Option<Bytes> {
        let mut reply = Attributes::default();
        let code = match (request.code, self.mode) {
            (Code::StatusServer, Mode::Up | Mode::DatabaseDown) if !self.ignores_status_server => {
                Code::AccountingResponse
            }
            _ if self.deaf_to.iter().any(|text| sent.line.contains(text)) => return None,
            (Code::CoaRequest, _) if self.refuses_coa => Code::CoaNak,
            (Code::CoaRequest, _) => Code::CoaAck,
            (Code::DisconnectRequest, _) => Code::DisconnectAck,
            (Code::AccountingRequest, Mode::Up) => Code::AccountingResponse,
            (Code::AccessRequest, Mode::Up) => {
                if !self.omits_message_authenticator {
                    reply.add_message_authenticator();
                }
                let accept = self.users.get(sent.get("User-Name"));
                accept.into_iter().for_each(|text| reply.extend(&attributes(text)));
                if accept.is_some() { Code::AccessAccept } else { Code::AccessReject }
            }
            _ => return None,
        };
        Some(Packet::new(code, request.identifier, reply).encode_reply(request.authenticator, &Secret::new(SECRET)))
    }
}

pub(super) fn line(code: Code, sent: &Sent, ids: &mut Vec<String>) -> String {
    let (id, status) = (sent.get("Acct-Session-Id"), sent.get("Acct-Status-Type"));
    if code == Code::StatusServer {
        return "Status".into();
    }
    if matches!(code, Code::CoaRequest | Code::DisconnectRequest) {
        let values = sent
            .values
            .iter()
            .filter(|(name, _)| !["Message-Authenticator", "Event-Timestamp"].contains(&name.as_str()));
        let kind = if code == Code::CoaRequest { "CoA" } else { "Disconnect" };
        return values.fold(kind.into(), |line, (_, value)| line + " " + value);
    }
    if id == "0" {
        return format!("{} {}", status.trim_start_matches("Accounting-"), sent.get("NAS-Identifier"));
    }
    if !ids.iter().any(|known| known == id) {
        ids.push(id.into());
    }
    let who = format!("{} #{}", sent.get("User-Name"), ids.iter().position(|known| known == id).unwrap() + 1);
    let octets =
        |way: &str| sent.number(&format!("Acct-{way}-Gigawords")) << 32 | sent.number(&format!("Acct-{way}-Octets"));
    let usage = || format!("{}/{}", octets("Output"), octets("Input"));
    match status {
        "" => format!("Access {who}"),
        "Start" => format!("Start {who}"),
        "Stop" if sent.all("VasExperts-Acct-Terminate-Cause").is_empty() => format!("Stop {who} {} plain", usage()),
        "Stop" => format!(
            "Stop {who} {} {}",
            usage(),
            StopReason::ALL[sent.number("VasExperts-Acct-Terminate-Cause") as usize]
        ),
        _ if sent.all("VasExperts-Acct-Type").is_empty() => format!("Interim {who} {} plain", usage()),
        _ if sent.number("VasExperts-Acct-Type") == 0 => format!("Interim {who} {}", usage()),
        _ => {
            let [groups, up, down] = ["Rating-Group", "Output-Octets-64", "Input-Octets-64"]
                .map(|name| sent.all(&format!("VasExperts-Acct-{name}")));
            let each: Vec<String> =
                (0..groups.len()).map(|index| format!("{}:{}/{}", groups[index], up[index], down[index])).collect();
            format!("Groups {who} {}", each.join(" "))
        }
    }
}

/// From `Name=value, Name=value`. A value's type follows from how it looks, and `'…'` makes it text.
pub fn attributes(text: &str) -> Attributes {
    let (dictionary, mut attributes) = (Dictionary::shipped(), Attributes::default());
    for (name, value) in text.split(", ").filter_map(|pair| pair.split_once('=')) {
        let bytes = (value.parse::<u32>().map(|number| number.to_be_bytes().to_vec()).ok())
            .or_else(|| value.parse::<Ipv4Addr>().map(|address| address.octets().to_vec()).ok())
            .or_else(|| value.parse::<Ipv6Addr>().map(|address| address.octets().to_vec()).ok())
            .or_else(|| {
                value.parse::<Ipv6Net>().map(|net| [&[0, net.prefix_len()][..], &net.addr().octets()].concat()).ok()
            })
            .unwrap_or_else(|| value.trim_matches('\'').into());
        let id = dictionary.id(name).unwrap_or_else(|| panic!("no attribute {name}"));
        let (number, value) = match id.vendor {
            0 => (id.number as u8, bytes),
            vendor => (26, [&vendor.to_be_bytes()[..], &[id.number as u8, bytes.len() as u8 + 2], &bytes].concat()),
        };
        attributes.add_octets(Attribute::new(number), &value).unwrap();
    }
    attributes
}

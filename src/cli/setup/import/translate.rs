//! Which of fastPCRF's parameters becomes which setting.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use serde::Serialize;

use super::parameters::{LeftOut, Parameters};
use super::peers::Peer;
use crate::cli::setup::draft::Draft;
use crate::config::parse_duration;

const AUTH_PORT: u16 = 1812;
const ACCOUNTING_PORT: u16 = 1813;
const FLOW_PORT: u16 = 2055;
/// A bit of `netflow`, and a value of `netflow_bill_method`.
const BILLING_EXPORT: u32 = 4;
const FROM_LAYER_3: u32 = 1;
/// Of `radius_max_acct_connect_count`.
const REQUESTS_PER_CONNECTION: u32 = 256;
const MAX_WINDOW: u32 = 8192;
/// What the default `late_flow_wait` allows for, and the margin that it leaves.
const USUAL_EXPORT_PERIOD: Duration = Duration::from_secs(60);
const EXPORT_MARGIN: Duration = Duration::from_secs(30);

/// Why a parameter is left out, by a part of its name. The first that fits is given.
const REASONS: [(&[&str], &str); 7] = [
    (&["netflow", "enable_acct", "enable_auth", "auth_servers"], "it stays on the DPI"),
    (&["policing", "whitelist", "bras_", "dhcp", "pppoe"], "flowtally counts traffic, and does not control it"),
    (&["coa"], "set coa.listen for CoA and Disconnect"),
    (&["timeout", "resend", "keepalive", "ping"], "see billing.timeout and billing.dead_after"),
    (&["verbose", "trace", "stat_period"], "see log.level, `flowtally trace` and `flowtally status`"),
    (&["daemon", "thread", "queue", "rlimit", "pending", "connect_count"], "it tunes fastPCRF's own process"),
    (&["radius_attr"], "a server's `add` can put an attribute into accounting"),
];

#[derive(Debug, Default, Serialize)]
pub struct Import {
    /// TOML; empty once it is written to a file.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub settings: String,
    pub left_out: Vec<LeftOut>,
    pub to_supply: Vec<String>,
    pub on_the_dpi: Vec<String>,
}

struct Translation {
    parameters: Parameters,
    draft: Draft,
    import: Import,
}

/// The error has a line for each thing that cannot be read.
pub fn translate(parameters: Parameters, networks: &[IpNet]) -> Result<Import, String> {
    let mut translation = Translation { parameters, draft: Draft::default(), import: Import::default() };
    translation.draft.comment("Imported from fastPCRF. `flowtally check` says what these settings do.");
    let servers = translation.parameters.each("radius_server", RadiusServer::parse);
    translation.gateway();
    translation.sources();
    translation.subscribers(networks, !servers.is_empty());
    translation.accounting();
    translation.billing(servers);
    translation.rating_groups();

    let Translation { parameters, draft, mut import } = translation;
    let why = |key: &str| {
        let reason = REASONS.iter().find(|(parts, _)| parts.iter().any(|part| key.contains(part)));
        reason.map_or("flowtally has nothing like it", |(_, why)| why)
    };
    import.left_out.extend(parameters.finish(why)?);
    Ok(Import { settings: draft.text().into(), ..import })
}

impl Translation {
    fn gateway(&mut self) {
        let nas_ip = self.parameters.last("radius_attr_nas_ip_address", ipv4);
        self.draft.table("[gateway]").set_some("nas_ip", nas_ip.as_deref());
        if nas_ip.is_none() {
            self.lacks("nas_ip = \"192.0.2.1\"", "gateway.nas_ip: this gateway's NAS-IP-Address");
        }
        self.draft.set_some("nas_id", self.parameters.last("radius_attr_nas_id", text));
        self.draft.table("[flows]").set("listen", vec![format!("0.0.0.0:{FLOW_PORT}")]);
        let exports = self.parameters.last("netflow", number).unwrap_or(0) | BILLING_EXPORT;
        if self.parameters.last("netflow_bill_method", number) != Some(FROM_LAYER_3) {
            let advice = format!("it counts link headers too; netflow_bill_method={FROM_LAYER_3} counts as routers do");
            self.import.on_the_dpi.push(advice);
        }
        self.import.on_the_dpi.extend([
            format!(
                "export the billing flows to this gateway: netflow_bill_collector=ADDRESS:{FLOW_PORT}, \
                 netflow_bill_collector_type=1, and the interface in netflow_dev"
            ),
            format!("have netflow={exports}, in which {BILLING_EXPORT} is the billing export, and service 9 on for each subscriber"),
            "at the switch, and not before, turn enable_acct off, or billing gets each octet twice".into(),
            "keep fastPCRF if the DPI needs it for enable_auth: flowtally does not answer the DPI".into(),
        ]);
    }

    fn sources(&mut self) {
        let parse = |value: &str| {
            let mut peer = Peer::parse(value).ok_or("like ip%dev:port;attr_nas_ip=…;attr_nas_id=…")?;
            let nas_ip = peer.take("attr_nas_ip").map(|value| ipv4(&value)).transpose();
            Ok((nas_ip.map_err(|needed| format!("given an attr_nas_ip that is {needed}"))?, peer))
        };
        let sources = self.parameters.each("fdpi_server", parse);
        self.import.to_supply.push(match sources.is_empty() {
            true => "a [[source]] for each DPI: the files have no fdpi_server".into(),
            false => "source.address, if a DPI exports flows from another address than its fdpi_server".into(),
        });
        for (number, (place, (nas_ip, mut peer))) in (1..).zip(sources) {
            self.draft.table("[[source]]").set("name", format!("dpi{number}")).set("address", peer.ip.to_string());
            self.draft
                .set("profile", "fastdpi")
                .set_some("nas_ip", nas_ip)
                .set_some("nas_id", peer.take("attr_nas_id"));
            self.leave_out_options("fdpi_server", &place, &peer);
        }
    }

    fn subscribers(&mut self, networks: &[IpNet], can_authorize: bool) {
        self.draft.table("[subscribers]");
        if networks.is_empty() {
            self.lacks("networks = [\"100.64.0.0/10\"]", "subscribers.networks: nothing is metered without them");
        } else {
            self.draft.set("networks", networks.iter().map(IpNet::to_string).collect::<Vec<String>>());
        }
        self.draft.set_some("on_first_flow", can_authorize.then_some("authorize"));
    }

    fn accounting(&mut self) {
        let Self { parameters, draft, .. } = self;
        let swap_dir = parameters.last("acct_swap_dir", flag).unwrap_or(false);
        let input = if swap_dir { "upload" } else { "download" };
        draft.table("[accounting]").comment(&format!("Input is the subscriber's {input}.")).set("swap_dir", swap_dir);
        draft.set_some("interim_interval", parameters.last("radius_acct_interim_interval", duration).map(seconds));
        draft.set_some("idle_timeout", parameters.last("radius_acct_idle_timeout", duration).map(seconds));
        draft.set_some("auth_sync", parameters.last("acct_auth_sync", flag));
        draft.set_some("auth_sync_delay", parameters.last("acct_auth_sync_delay", duration).map(seconds));
        draft.set_some("source_session_stop", parameters.last("acct_fastdpi_session_stop", flag));
        if let Some(period) = parameters.last("netflow_timeout", duration) {
            draft.comment(&format!("The DPI exports every {} (netflow_timeout).", seconds(period)));
            draft.set("late_flow_wait", seconds(period.max(USUAL_EXPORT_PERIOD) + EXPORT_MARGIN));
        }
    }

    fn billing(&mut self, servers: Vec<(String, RadiusServer)>) {
        let usual_port = self.parameters.last("radius_acct_port", port).unwrap_or(ACCOUNTING_PORT);
        let connections = self.parameters.last("radius_max_acct_connect_count", number);
        let window = connections.map(|count| count.saturating_mul(REQUESTS_PER_CONNECTION).clamp(1, MAX_WINDOW));
        let revive_period = self.parameters.last("radius_revive_period", duration).map(seconds);
        self.draft.table("[billing]").set_some("revive_period", revive_period);
        self.import.to_supply.push(match servers.is_empty() {
            true => "a [[billing.server]]: the files have no radius_server".into(),
            false => "on billing: this machine as a client, and a Message-Authenticator in each Access reply \
                      (or require_message_authenticator = false here)"
                .into(),
        });
        for (place, RadiusServer { secret, accounting_port, mut peer }) in servers {
            let at = |port: u16| SocketAddr::new(peer.ip, port).to_string();
            self.draft.table("[[billing.server]]").set("address", at(accounting_port.unwrap_or(usual_port)));
            self.draft.set("auth_address", at(peer.port.unwrap_or(AUTH_PORT)));
            match peer.take("acct_secret") {
                Some(own) => self.draft.set("secret", own).set("auth_secret", secret),
                None => self.draft.set("secret", secret),
            };
            self.draft.set_some("window", window);
            if peer.has_device {
                let why = "the route decides; billing.source_address names a local address";
                self.import.left_out.push(LeftOut {
                    parameter: "%dev of radius_server".into(),
                    place: place.clone(),
                    why,
                });
            }
            self.leave_out_options("radius_server", &place, &peer);
        }
        let password = self.parameters.last("radius_user_password", text);
        self.draft.table("[auth]").set_some("password", password.as_deref());
        if password.is_none() {
            self.lacks("password = \"…\"", "auth.password, if billing checks the User-Password of Access-Requests");
        }
    }

    fn rating_groups(&mut self) {
        let count = self.parameters.last("rating_group_count", number);
        self.draft.table("[rating_groups]").set_some("count", count);
        self.draft.set_some("max_subs", self.parameters.last("rating_group_max_subs", number));
        if count.is_some_and(|count| count > 0) {
            self.import.to_supply.extend([
                "fields.rating_group for each source, or [[rating_groups.rule]]: without them all is group 0".into(),
                "the vendor's dictionary in billing.dictionaries, so that rating groups keep their numbers".into(),
            ]);
        }
    }

    fn lacks(&mut self, example: &str, what: &str) {
        self.draft.comment(&format!("To supply: {example}"));
        self.import.to_supply.push(what.into());
    }

    fn leave_out_options(&mut self, key: &str, place: &str, peer: &Peer) {
        self.import.left_out.extend(peer.other_options().map(|name| LeftOut {
            parameter: format!("{name} of {key}"),
            place: place.into(),
            why: "flowtally has nothing like it",
        }));
    }
}

struct RadiusServer {
    secret: String,
    accounting_port: Option<u16>,
    peer: Peer,
}

impl RadiusServer {
    fn parse(value: &str) -> Result<Self, String> {
        let (secret, mut peer) =
            Peer::parse_with_secret(value).ok_or("like secret@ip%dev:port;acct_port=…, with no host name")?;
        let accounting_port = peer.take("acct_port").map(|value| port(&value)).transpose();
        let accounting_port = accounting_port.map_err(|needed| format!("given an acct_port that is {needed}"))?;
        Ok(Self { secret: secret.into(), accounting_port, peer })
    }
}

fn text(value: &str) -> Result<String, String> {
    Ok(value.into())
}

fn ipv4(value: &str) -> Result<String, String> {
    value.parse::<Ipv4Addr>().map(|address| address.to_string()).map_err(|_| "an IPv4 address".into())
}

fn number(value: &str) -> Result<u32, String> {
    value.parse().map_err(|_| "a whole number".into())
}

fn port(value: &str) -> Result<u16, String> {
    value.parse().ok().filter(|port| *port != 0).ok_or_else(|| "a number from 1 to 65535".into())
}

/// A fraction may be a thousands mark, as in 1.800.
fn duration(value: &str) -> Result<Duration, String> {
    parse_duration(value).ok().filter(|_| !value.contains('.')).ok_or_else(|| "a whole number of seconds".into())
}

fn flag(value: &str) -> Result<bool, String> {
    match value.to_ascii_lowercase().as_str() {
        "1" | "on" | "yes" | "true" => Ok(true),
        "0" | "off" | "no" | "false" => Ok(false),
        _ => Err("0 or 1".into()),
    }
}

fn seconds(duration: Duration) -> String {
    format!("{}s", duration.as_secs())
}

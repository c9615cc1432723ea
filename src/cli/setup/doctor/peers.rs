//! The tests of the peers: whether each billing server answers, and each source sends.

use std::net::SocketAddr;
use std::time::Duration;

use engine::{RecordState, RecordView, ServerView, SharedAddresses};
use radius::Secret;
use serde::Deserialize;
use types::escaped;

use super::Findings;
use crate::api::SourceDetail;
use crate::cli::client::{Client, segment};
use crate::cli::output::relative;
use crate::cli::{Error, runtime};
use crate::config::Config;
use crate::net::{Probe, probe};

const RENEWAL: Duration = Duration::from_secs(30 * 86_400);
const RECORDS_LISTED: usize = 10_000;
const RECORDS_OPENED: usize = 20;
const SAME_SECRET: &str = "give both sides the same one";

impl Findings {
    /// `views` are what a running gateway knows of them.
    pub fn servers(&mut self, config: &Config, views: &[ServerView]) -> Result<(), Error> {
        if config.fixed.shadow.is_some() {
            self.ok("this is a shadow run, so no server is spoken to");
            return Ok(());
        }
        let runtime = runtime()?;
        let outbox = &config.engine.outbox;
        let ask = |address: SocketAddr, secret: &Secret| {
            let tls = config.links.tls.get(&address);
            runtime.block_on(probe(address, secret, tls, config.fixed.source_address, outbox.timeout))
        };
        for server in &outbox.servers {
            let view = views.iter().find(|view| view.address == server.address);
            let takes_records = view.is_some_and(|view| view.last_answer.is_some() && view.down_since.is_none());
            let may_ignore = takes_records || !server.status_server;
            let name = format!("the accounting server {}", server.address);
            if config.links.tls.get(&server.address).is_some_and(|tls| tls.expires_within(RENEWAL)) {
                self.warn(format!("our certificate for {name} has less than 30 days left"), "renew it, and reload");
            }
            match ask(server.address, &server.secret) {
                Probe::Silent if takes_records => self.ok(format!("{name} ignores Status-Server, and answers records")),
                Probe::Answered if view.is_some_and(|view| view.down_since.is_some()) => self.fail(
                    format!("{name} answers Status-Server, but the gateway has found that it takes no records"),
                    "look at its database and its log; or run `flowtally reload`, if you have just corrected the settings",
                ),
                found => self.server(&name, found, may_ignore),
            }
            if let Some(address) = server.auth_address {
                self.server(
                    &format!("the authorization server {address}"),
                    ask(address, &server.auth_secret),
                    may_ignore,
                );
            }
        }
        for (source, coa) in config.engine.sources.iter().filter_map(|source| Some((source, source.coa.as_ref()?))) {
            let name = format!("the CoA port {} of the source {}", coa.address, source.name);
            match ask(coa.address, &coa.secret) {
                // Few NASes answer Status-Server.
                Probe::Silent => self.ok(format!("{name} is not closed; its secret shows with the first request")),
                Probe::Failed(cause) => self.fail(
                    format!("{name} cannot be reached: {cause}"),
                    "have the NAS accept CoA on that port, or correct coa_address",
                ),
                found => self.server(&name, found, true),
            }
        }
        Ok(())
    }

    pub fn sources(&mut self, config: &Config, client: &Client) -> Result<(), Error> {
        for settings in &config.engine.sources {
            let name = &settings.name;
            match client.get(&format!("/v1/sources/{}", segment(name))) {
                Ok(answer) => {
                    let mut detail: SourceDetail = answer.parse()?;
                    let exporters = detail.exporters.take().unwrap_or_default();
                    self.source(detail);
                    self.ask_about_counters(settings, &exporters);
                }
                Err(_) => self.warn(format!("the running gateway does not know the source {name}"), "flowtally reload"),
            }
        }
        Ok(())
    }

    /// Looks into the first records that billing has left unanswered.
    pub fn unanswered_records(&mut self, client: &Client) -> Result<(), Error> {
        let records: Vec<RecordView> = client.get(&format!("/v1/outbox?limit={RECORDS_LISTED}"))?.parse()?;
        let is_unanswered = |record: &&RecordView| record.tries > 0 || record.state == RecordState::Parked;
        for RecordView { id, .. } in records.iter().filter(is_unanswered).take(RECORDS_OPENED) {
            // Billing may have taken it meanwhile.
            let Ok(answer) = client.get(&format!("/v1/outbox/{id}")) else { continue };
            let record: RecordView = answer.parse()?;
            for warning in &record.warnings {
                let user = escaped(record.user.clone().unwrap_or_default());
                self.fail(
                    format!("billing does not answer record {id}, the {} of {user}: {warning}", record.kind),
                    "widen that column, and run `flowtally outbox retry`",
                );
            }
        }
        Ok(())
    }

    pub fn shared_addresses(&mut self, client: &Client) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Status {
            shared_addresses: Option<SharedAddresses>,
        }
        let Some(shared) = client.get("/v1/status")?.parse::<Status>()?.shared_addresses else { return Ok(()) };
        self.fail(
            format!(
                "{} held by several subscribers at once, such as {} at the sources [{}]; flows for it are billed only if \
                 a holder's own NAS exports them",
                if shared.count == 1 { "an address is".into() } else { format!("{} addresses are", shared.count) },
                shared.address,
                shared.sources.join(", ")
            ),
            "declare an [[address_space]] for each pool, and set address_space on the sources of its accounting and its flows",
        );
        Ok(())
    }

    /// A server drops a request with a wrong secret in silence (RFC 5997 3), so silence has several causes.
    fn server(&mut self, name: &str, found: Probe, may_ignore: bool) {
        match found {
            Probe::Answered => self.ok(format!("{name} answers, and accepts the secret")),
            Probe::WrongSecret => self.fail(format!("{name} answers with another secret"), SAME_SECRET),
            Probe::Silent if may_ignore => self.warn(
                format!("{name} does not answer Status-Server, so its secret is untested"),
                "turn Status-Server on there, or watch `flowtally status` for its answers",
            ),
            Probe::Silent => self.fail(
                format!("{name} does not answer Status-Server"),
                "check the secret, that the server has this machine as a client, and any firewall; if it ignores \
                 Status-Server, set status_server = false",
            ),
            Probe::Failed(cause) => self.fail(
                format!("{name} cannot be reached: {cause}"),
                "start the server, or correct its address or certificates in the settings",
            ),
        }
    }

    fn source(&mut self, SourceDetail { source, warnings, .. }: SourceDetail) {
        let name = format!("the source {}", source.name);
        let export = format!("have {} export to this machine's flows.listen, and check any firewall", source.address);
        if source.radius.wrong_secret > 0 && source.last_radius.is_none() {
            self.fail(format!("{name} sends RADIUS with another secret"), SAME_SECRET);
        }
        match source.last_flow.max(source.last_radius) {
            None => self.fail(format!("{name} has sent nothing since the start"), export),
            // Health has said so.
            Some(_) if source.silent && source.last_flow.is_some() => {}
            Some(last) => {
                self.ok(format!("{name} last sent {}", relative(last)));
                let look = format!("see `flowtally source show {}`", source.name);
                for warning in warnings.into_iter().flatten() {
                    self.warn(format!("{name}: {warning}"), &look);
                }
            }
        }
    }
}

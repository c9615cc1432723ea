//! The part of `init` that settles how addresses get their users.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use storage::sql::DatabaseUrl;

use super::draft::{Draft, SecretSetting, absolute};
use super::prompt::{ask, ask_hidden, not_empty};
use crate::cli::Error;
use crate::cli::output::note;

const ABOUT: &str = "\
How do addresses get their users? Name one way or several, such as \"kea database\".
  nas        the router's RADIUS accounting names them, for PPPoE or for its own DHCP server
  kea        Kea's lease file does
  dnsmasq    dnsmasq's lease file does
  list       a CSV file has users with their addresses or MAC addresses
  database   a query on PostgreSQL or MySQL gives that list
  start      an address's first traffic starts a session, with the address as the user's name
  authorize  its first traffic brings billing an Access-Request, whose answer names the user
  ignore     none for now";
const WORDS: [&str; 8] = ["nas", "kea", "dnsmasq", "list", "database", "start", "authorize", "ignore"];

#[derive(Debug, Args)]
#[command(next_help_heading = "How addresses get their users")]
pub struct Ways {
    /// What the first traffic of an address does [default: start, if no other way is given and nothing is asked]
    #[arg(long, value_name = "ACTION")]
    on_first_flow: Option<FirstFlow>,
    /// A CSV file of subscribers, which is read again when it changes
    #[arg(long, value_name = "FILE", conflicts_with = "list_query")]
    list: Option<PathBuf>,
    /// The query that gives the subscribers, with columns such as user and address
    #[arg(long, value_name = "SQL")]
    list_query: Option<String>,
    /// Its database, as postgres://… or mysql://…; other users can see a command line
    #[arg(long, value_name = "URL", env = "FLOWTALLY_LIST_URL", hide_env_values = true)]
    list_url: Option<String>,
    /// A file that holds that URL, for the settings to name
    #[arg(long, value_name = "FILE", requires = "list_query")]
    list_url_file: Option<PathBuf>,
    /// A lease file of Kea's; may be repeated
    #[arg(long, value_name = "FILE")]
    kea_leases: Vec<PathBuf>,
    /// A lease file of dnsmasq's; may be repeated
    #[arg(long, value_name = "FILE")]
    dnsmasq_leases: Vec<PathBuf>,
    /// Take the routers' RADIUS accounting, with this secret; other users can see a command line
    #[arg(long, value_name = "SECRET", env = "FLOWTALLY_NAS_SECRET", hide_env_values = true, value_parser = not_empty)]
    nas_secret: Option<String>,
    /// The same, with a file that holds the secret
    #[arg(long, value_name = "FILE")]
    nas_secret_file: Option<PathBuf>,
    /// Where that accounting is received [default: port 1813, or 1823 if billing is on this machine]
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub nas_listen: Option<SocketAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum FirstFlow {
    Start,
    Authorize,
    Ignore,
}

impl Ways {
    /// Asks for what is left open. If no way is given, it asks for one only if it `may_ask`.
    pub fn complete(&mut self, may_ask: bool) -> Result<(), Error> {
        let has_list = self.list.is_some() || self.list_query.is_some() || self.list_url.is_some();
        let has_leases = self.kea_leases.len() + self.dnsmasq_leases.len() > 0;
        let has_nas = self.nas_secret.is_some() || self.nas_secret_file.is_some();
        if self.on_first_flow.is_none() && !(has_list || has_leases || has_nas) {
            if may_ask { self.interview()? } else { self.on_first_flow = Some(FirstFlow::Start) }
        }
        if self.list_query.is_some() && self.list_url.is_none() && self.list_url_file.is_none() {
            self.list_url = Some(ask_for_url()?);
        }
        if self.list_url.is_some() && self.list_query.is_none() {
            let question = "The query, such as SELECT login AS \"user\", ip AS address FROM accounts:";
            self.list_query = Some(ask(question, "--list-query", not_empty)?);
        }
        Ok(())
    }

    pub fn authorizes(&self) -> bool {
        self.on_first_flow == Some(FirstFlow::Authorize)
    }

    pub fn nas_secret(&self) -> Result<Option<SecretSetting>, Error> {
        SecretSetting::of(self.nas_secret.clone(), self.nas_secret_file.as_deref())
    }

    /// The draft is at the end of `[subscribers]`.
    pub fn write(&self, draft: &mut Draft) -> Result<(), Error> {
        let first_flow = self.on_first_flow.unwrap_or(FirstFlow::Ignore).to_possible_value();
        draft.set_some("on_first_flow", first_flow.as_ref().map(|value| value.get_name()));
        if let Some(list) = &self.list {
            draft.set("list", absolute(list)?).set("list_refresh", "1m");
        }
        if let Some(url) = SecretSetting::of(self.list_url.clone(), self.list_url_file.as_deref())? {
            draft.set_secret("list_url", &url).set_some("list_query", self.list_query.clone());
        }
        for (server, files) in [("kea", &self.kea_leases), ("dnsmasq", &self.dnsmasq_leases)] {
            for (number, file) in (1..).zip(files) {
                draft.table("[[dhcp]]").set("name", format!("{server}{number}"));
                draft.set(&format!("{server}_leases"), absolute(file)?);
            }
        }
        Ok(())
    }

    fn interview(&mut self) -> Result<(), Error> {
        note(ABOUT);
        let file = |what: &str, option, usual: &'static str| {
            let question = if usual.is_empty() { format!("{what}:") } else { format!("{what} [{usual}]:") };
            ask(&question, option, |text| not_empty(if text.is_empty() { usual } else { text }).map(PathBuf::from))
        };
        for word in ask("By:", "--on-first-flow", words)? {
            match word {
                "nas" => {
                    self.nas_secret =
                        Some(ask_hidden("The routers' secret (not shown):", "--nas-secret-file", not_empty)?)
                }
                "kea" => {
                    self.kea_leases.push(file("Kea's lease file", "--kea-leases", "/var/lib/kea/kea-leases4.csv")?)
                }
                "dnsmasq" => self.dnsmasq_leases.push(file(
                    "dnsmasq's lease file",
                    "--dnsmasq-leases",
                    "/var/lib/misc/dnsmasq.leases",
                )?),
                "list" => self.list = Some(file("The list's file", "--list", "")?),
                "database" => self.list_url = Some(ask_for_url()?),
                first_flow => self.on_first_flow = FirstFlow::from_str(first_flow, true).ok(),
            }
        }
        Ok(())
    }
}

fn ask_for_url() -> Result<String, Error> {
    let question = "The database, as postgres://USER:PASSWORD@HOST/NAME or mysql://… (not shown):";
    ask_hidden(question, "--list-url-file", |text| DatabaseUrl::parse(text).map(|_| text.into()))
}

fn words(text: &str) -> Result<Vec<&'static str>, String> {
    let typed = text.split([' ', ',']).filter(|word| !word.is_empty());
    let known: Option<Vec<&str>> =
        typed.map(|word| WORDS.into_iter().find(|own| own.eq_ignore_ascii_case(word))).collect();
    known.filter(|known| !known.is_empty()).ok_or_else(|| format!("answer with any of {}", WORDS.join(", ")))
}

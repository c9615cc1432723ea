//! The whole gateway in one thread under a fake clock, for tests that read as stories.
//!
//! The engine, the flow decoders and the store are the real ones. Billing is [`Peer`]s, and what they take is told as
//! lines such as `Stop alice #1 100/2000 admin_reset`: upload, then download, with sessions numbered as they appear.

pub mod dhcp;
mod peer;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use engine::{
    Action, CommandError, Engine, EngineStatus, List, ListEntry, Plan, Port, PortRequest, RecordView, Seq, SessionView,
    Start, StartRequest, Transmit,
};
use flow::Transport;
use flow::testing::{EXPORTED, Message, Value, number, record};
pub use peer::{Mode, Peer, attributes};
use radius::{Authenticator, Code, Dictionary, Packet, Secret};
use storage::store::{Backend, Sqlite, Store};
use types::{Now, Octets, Unbilled, Uptime};

use crate::config::{Config, parse_duration};
use crate::net::Ingest;

pub const DPI: &str = "10.0.0.1";
pub const BRAS: &str = "10.0.0.2";
pub const OUTSIDE: &str = "198.51.100.9";
pub const SECRET: &str = "testing123";

const BASE: &str = r#"
    gateway.nas_ip = "192.0.2.1"
    source = [
        { name = "dpi", address = "10.0.0.1", nas_ip = "192.0.2.11", nas_id = "dpi", secret = "testing123" },
        { name = "bras", address = "10.0.0.2", nas_ip = "192.0.2.12", nas_id = "bras", secret = "testing123" },
    ]
    subscribers.networks = ["100.64.0.0/10", "2001:db8::/32"]
    accounting = { interim_interval = 0, idle_timeout = 0, swap_dir = false }
    reports.enabled = false
    billing.server = [{ address = "10.0.1.1:1813", auth_address = "10.0.1.1:1812", secret = "testing123" }]
"#;

/// Settings for a primary and a secondary.
pub const TWO_SERVERS: &str = r#"
    billing.server = [
        { address = "10.0.1.1:1813", auth_address = "10.0.1.1:1812", secret = "testing123" },
        { address = "10.0.1.2:1813", auth_address = "10.0.1.2:1812", secret = "testing123" },
    ]
"#;

pub struct Rig {
    pub engine: Engine,
    pub ingest: Arc<Ingest>,
    pub config: Config,
    pub now: Now,
    /// The servers at 10.0.1.1 and 10.0.1.2.
    pub peers: [Peer; 2],
    /// Everything that was sent to a server, answered or not.
    pub sent: Vec<Sent>,
    /// While set, commits wait.
    pub disk_stalled: bool,
    pub store: Sqlite,
    told: usize,
    ids: Vec<String>,
    answers: Vec<Packet>,
    dictionary: Dictionary,
    serial: u64,
    /// Of each exporter.
    sequences: HashMap<String, u32>,
}

#[derive(Clone, Debug)]
pub struct Sent {
    /// In milliseconds from the rig's start.
    pub at: u64,
    pub transmit: Transmit,
    pub line: String,
    pub taken: bool,
    values: Vec<(String, String)>,
}

const BEGINNING: u64 = EXPORTED as u64 * 1000;

impl Rig {
    /// A gateway that has started, and whose Accounting-On has been told. `settings` are laid over the usual ones.
    pub fn new(settings: &str) -> Self {
        let mut rig = Self::cold(settings);
        rig.wait("10s");
        rig.billed();
        rig
    }

    /// A gateway that has done nothing yet.
    pub fn cold(settings: &str) -> Self {
        let (config, mut store) = (config(settings), Sqlite::create(Path::new(":memory:")).unwrap());
        let engine = store.load().unwrap().finish(config.engine.clone(), start(BEGINNING, BEGINNING, 0));
        Self {
            ingest: Ingest::new(&engine, &config.routes, config.max_exporters),
            now: engine.now(),
            engine,
            config,
            peers: Default::default(),
            sent: Vec::new(),
            disk_stalled: false,
            store,
            told: 0,
            ids: Vec::new(),
            answers: Vec::new(),
            dictionary: Dictionary::shipped(),
            serial: 0,
            sequences: HashMap::new(),
        }
    }

    /// Lets time pass, jumping from one deadline to the next.
    pub fn wait(&mut self, duration: &str) {
        let end = self.now.time + parse_duration(duration).unwrap();
        for _ in 0..10_000_000 {
            self.turn();
            let next = self.engine.poll_timeout().filter(|next| !self.disk_stalled || *next > self.now.time);
            if next.is_none_or(|next| next > end) && self.now.time == end {
                assert!(self.status().books.balanced, "{:?}", self.status().books);
                return;
            }
            let step = next.map_or(end, |next| next.min(end)).since(self.now.time);
            self.now = Now { time: self.now.time + step, unix_millis: self.now.unix_millis + step.as_millis() as u64 };
        }
        panic!("the engine never comes to rest");
    }

    /// Until so many seconds after the rig's start, which is on Friday, 15 January 2027, at 08:00 UTC.
    pub fn wait_until(&mut self, second: u64) {
        self.wait(&format!("{}ms", BEGINNING + second * 1000 - self.now.time.millis()));
    }

    /// Waits, a tenth of a second at a time, until billing takes a line that begins so. Returns how long that took.
    pub fn wait_for(&mut self, beginning: &str) -> u64 {
        let (from, began) = (self.sent.len(), self.now.time);
        while !self.sent[from..].iter().any(|sent| sent.taken && sent.line.starts_with(beginning)) {
            assert!(self.now.time.since(began).as_secs() < 7200, "no {beginning}; there was {:?}", self.billed());
            self.wait("100ms");
        }
        self.now.time.since(began).as_secs()
    }

    /// What billing has taken since the last call, once the gateway has had a moment.
    pub fn billed(&mut self) -> Vec<String> {
        self.wait("500ms");
        let from = std::mem::replace(&mut self.told, self.sent.len());
        self.sent[from..].iter().filter(|sent| sent.taken).map(|sent| sent.line.clone()).collect()
    }

    /// Every send of the lines that begin so.
    pub fn sends(&self, beginning: &str) -> Vec<&Sent> {
        self.sent.iter().filter(|sent| sent.line.starts_with(beginning)).collect()
    }

    pub fn last(&self, beginning: &str) -> &Sent {
        self.sends(beginning).pop().unwrap_or_else(|| panic!("nothing like {beginning} was sent"))
    }

    /// Whatever is not committed is lost.
    pub fn crash(&mut self, downtime: &str) {
        self.store.audit().unwrap();
        let downtime = parse_duration(downtime).unwrap().as_millis() as u64;
        self.serial += 1;
        let start = start(self.now.unix_millis + downtime, self.now.time.millis() + downtime, self.serial);
        self.engine = self.store.load().unwrap().finish(self.config.engine.clone(), start);
        self.ingest = Ingest::new(&self.engine, &self.config.routes, self.config.max_exporters);
        (self.now, self.disk_stalled) = (self.engine.now(), false);
    }

    /// As `state restore` does to an old backup. Follow it with [`crash`](Self::crash).
    pub fn abandon_sessions(&mut self) {
        self.store.abandon_sessions().unwrap();
    }

    /// Follow it with [`crash`](Self::crash) to start again.
    pub fn shut_down(&mut self) {
        self.engine.advance(self.now);
        self.engine.shut_down();
        self.wait("1s");
    }

    pub fn reload(&mut self, settings: &str) {
        self.config = config(settings);
        self.engine.reconfigure(self.config.engine.clone());
        self.ingest.reconfigure(
            &engine::command::DataPath::of(&self.engine),
            &self.config.routes,
            self.config.max_exporters,
        );
        self.wait("10ms");
    }

    /// Each entry is a user and addresses.
    pub fn load_list(&mut self, entries: &[(&str, &str)], force: bool) -> Result<(), CommandError> {
        let mut list = List::default();
        for (user, addresses) in entries {
            let addresses = addresses.split(' ').map(|text| text.parse::<types::Prefix>().unwrap()).collect();
            let user = types::Name::new(user).unwrap();
            list.push(&ListEntry { user, addresses, rating_groups: None, package: None, source: None });
        }
        self.apply_list(list, force)
    }

    /// Each is a user, their package and their billing day.
    pub fn load_plans(&mut self, plans: &[(&str, &str, Option<u8>)]) {
        let mut list = List::default();
        for (user, package, billing_day) in plans {
            let plan = Plan { package: types::Name::new(package).ok(), billing_day: *billing_day };
            list.add_plan(types::Name::new(user).unwrap(), plan).unwrap();
        }
        self.apply_list(list, true).unwrap();
    }

    fn apply_list(&mut self, list: List, force: bool) -> Result<(), CommandError> {
        let plan = self.engine.view().plan_list(list, force)?;
        self.engine.apply_list(plan);
        self.wait("100ms");
        Ok(())
    }

    /// Starts a session on addresses that spaces set apart.
    pub fn start(&mut self, user: &str, addresses: &str) {
        self.start_with(user, addresses, StartRequest::default()).unwrap();
    }

    pub fn start_with(
        &mut self,
        user: &str,
        addresses: &str,
        request: StartRequest,
    ) -> Result<SessionView, CommandError> {
        let request = StartRequest {
            user: Some(user.into()),
            addresses: addresses.split(' ').map(String::from).collect(),
            ..request
        };
        self.command(|engine| engine.start_session(&request))
    }

    pub fn act(&mut self, key: &str, action: Action) -> Result<SessionView, CommandError> {
        self.command(|engine| engine.act(&key.parse().unwrap(), action)).map(|mut views| views.remove(0))
    }

    pub fn show(&mut self, key: &str) -> Result<SessionView, CommandError> {
        self.command(|engine| engine.view().show(&key.parse().unwrap())).map(|mut views| views.remove(0))
    }

    pub fn command<T>(&mut self, command: impl FnOnce(&mut Engine) -> T) -> T {
        self.engine.advance(self.now);
        let result = command(&mut self.engine);
        self.engine.commit_soon();
        self.wait("20ms");
        result
    }

    /// Upload and download of the session that `key` names.
    pub fn usage(&mut self, key: &str) -> (u64, u64) {
        self.show(key).map(|view| (view.upload.octets, view.download.octets)).unwrap()
    }

    pub fn status(&self) -> EngineStatus {
        self.engine.view().status()
    }

    pub fn outbox(&self) -> Vec<RecordView> {
        self.engine.outbox().records(Seq(0), 1000, self.now)
    }

    /// Seen, acknowledged, pending and each unbilled term that is not zero, as `seen 10 = pending 4 + late 6`.
    pub fn books(&self) -> String {
        let books = self.status().books;
        let name = |reason: Unbilled| crate::cli::output::word(reason);
        let terms = [("acknowledged".into(), books.acknowledged), ("pending".into(), books.pending)];
        let terms = terms.into_iter().chain(books.unbilled.into_iter().map(|(reason, octets)| (name(reason), octets)));
        let terms: Vec<String> = terms
            .filter(|(_, octets)| *octets != Octets(0))
            .map(|(name, octets)| format!("{name} {}", octets.0))
            .collect();
        format!("seen {} = {}", books.seen.0, terms.join(" + "))
    }

    pub fn upload(&mut self, address: &str, octets: u64) {
        self.flow(DPI, record(address, outside(address), octets, 1));
    }

    pub fn download(&mut self, address: &str, octets: u64) {
        self.flow(DPI, record(outside(address), address, octets, 1));
    }

    /// A download that began and ended so many seconds ago.
    pub fn late_download(&mut self, address: &str, octets: u64, began: u64, ended: u64) {
        let ago = |seconds: u64| BEGINNING - seconds * 1000;
        let times = vec![number(152, 8, ago(began)), number(153, 8, ago(ended))];
        self.flow(DPI, [record(outside(address), address, octets, 1), times].concat());
    }

    /// One IPFIX record. The exporter's clock stands still, which must do no harm.
    pub fn flow(&mut self, from: &str, record: Vec<Value>) {
        let sequence = self.sequences.entry(from.into()).or_default();
        *sequence += 1;
        let message = Message::ipfix(*sequence).flows(256, &[record]).build();
        self.export(from, &message);
    }

    pub fn export(&mut self, from: &str, datagram: &[u8]) {
        let mut intake = self.ingest.intake();
        intake.add(from.parse().unwrap(), Transport::Udp { port: 2055 }, datagram, self.now.time);
        intake.flush(self.now.time);
        self.wait("0s");
    }

    /// An Accounting-Request from the BRAS, which must be answered.
    pub fn nas(&mut self, status: &str, rest: &str) {
        self.nas_from(BRAS, status, rest);
    }

    pub fn nas_from(&mut self, from: &str, status: &str, rest: &str) {
        let number =
            ["", "Start", "Stop", "Interim", "", "", "", "On", "Off"].iter().position(|name| *name == status).unwrap();
        let datagram = self.packet(Code::AccountingRequest, &format!("Acct-Status-Type={number}, {rest}"), SECRET);
        assert_eq!(self.request(Port::Nas, from, &datagram).as_deref(), Some("Accounting-Response"));
    }

    /// A CoA or Disconnect from the primary server. Returns the answer, such as `CoA-NAK Error-Cause=Missing-Attribute`.
    pub fn dynamic(&mut self, code: Code, text: &str) -> String {
        let datagram = self.packet(code, text, SECRET);
        self.request(Port::Coa, "10.0.1.1", &datagram).unwrap()
    }

    pub fn packet(&mut self, code: Code, text: &str, secret: &str) -> Vec<u8> {
        self.serial += 1;
        Packet::new(code, self.serial as u8, attributes(text)).encode_request(&Secret::new(secret)).to_vec()
    }

    /// Hands the engine a datagram, and lets no time pass.
    pub fn hand_in(&mut self, port: Port, from: &str, datagram: &[u8]) {
        let from = SocketAddr::new(from.parse().unwrap(), 40_000);
        let arrived = self.now.time;
        self.engine.advance(self.now);
        self.engine.handle_request(PortRequest { port, from, local: None, arrived, datagram: datagram.into() });
    }

    pub fn request(&mut self, port: Port, from: &str, datagram: &[u8]) -> Option<String> {
        self.hand_in(port, from, datagram);
        self.wait("20ms");
        let answer = self.answers.pop()?;
        answer.verify_reply(Authenticator::of(datagram), &Secret::new(SECRET)).unwrap();
        let shown =
            self.dictionary.describe(&answer.attributes).into_iter().map(|one| format!(" {}={}", one.name, one.value));
        Some(answer.code.to_string() + &shown.collect::<String>())
    }

    /// Hands the gateway a reply to something that it sent.
    pub fn reply(&mut self, sent: &Sent, datagram: &[u8]) {
        self.engine.handle_reply(sent.transmit.to, sent.transmit.socket, datagram);
        self.wait("20ms");
    }

    fn turn(&mut self) {
        self.engine.advance(self.now);
        self.ingest.handle_timeouts(self.now.time);
        self.ingest.save_templates(&mut self.engine);
        self.engine.handle_timeout();
        if let Some(commit) = (!self.disk_stalled).then(|| self.engine.poll_commit()).flatten() {
            let page = self.store.commit(&commit).unwrap();
            self.engine.handle_committed(page);
        }
        let transmits: Vec<Transmit> = std::iter::from_fn(|| self.engine.poll_transmit()).collect();
        transmits.into_iter().for_each(|transmit| self.deliver(transmit));
        self.answers.extend(
            std::iter::from_fn(|| self.engine.poll_answer()).map(|answer| Packet::parse(&answer.packet).unwrap()),
        );
    }

    fn deliver(&mut self, transmit: Transmit) {
        let request = Packet::parse(&transmit.packet).unwrap();
        request.verify_request(&Secret::new(SECRET)).unwrap();
        let values =
            self.dictionary.describe(&request.attributes).into_iter().map(|one| (one.name, one.value)).collect();
        let mut sent =
            Sent { at: self.now.time.millis() - BEGINNING, transmit, line: String::new(), taken: false, values };
        let second = sent.transmit.to.ip() == IpAddr::from([10, 0, 1, 2]);
        sent.line = peer::line(request.code, &sent, &mut self.ids) + if second { " @2" } else { "" };
        let peer = &self.peers[usize::from(second)];
        match peer.answer(&request, &sent) {
            Some(reply) => {
                sent.taken = request.code != Code::StatusServer;
                self.engine.handle_reply(sent.transmit.to, sent.transmit.socket, &reply);
            }
            None if peer.mode == Mode::Closed => self.engine.handle_refusal(sent.transmit.to),
            None => {}
        }
        self.sent.push(sent);
    }
}

impl Drop for Rig {
    /// Whatever a story did, what it leaves on disk must be sound.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.store.audit().unwrap();
        }
    }
}

impl Sent {
    pub fn all(&self, name: &str) -> Vec<&str> {
        self.values.iter().filter(|(own, _)| own == name).map(|(_, value)| value.as_str()).collect()
    }

    /// Empty if it is not there.
    pub fn get(&self, name: &str) -> &str {
        self.all(name).first().copied().unwrap_or_default()
    }

    pub fn number(&self, name: &str) -> u64 {
        self.get(name).parse().unwrap_or_else(|_| panic!("{name} is {:?} in {}", self.get(name), self.line))
    }

    /// Event-Timestamp, in seconds from the rig's start.
    pub fn stamp(&self) -> i64 {
        self.get("Event-Timestamp").parse::<jiff::Timestamp>().unwrap().as_second() - i64::from(EXPORTED)
    }

    pub fn names(&self) -> Vec<&str> {
        self.values.iter().map(|(name, _)| name.as_str()).collect()
    }
}

/// The machine never reboots.
fn start(unix_millis: u64, uptime: u64, seed: u64) -> Start {
    Start { uptime: Uptime { boot: 1, millis: uptime }, ..Start::cold(unix_millis, [seed; 4]) }
}

fn outside(address: &str) -> &'static str {
    if address.contains(':') { "2001:2::9" } else { OUTSIDE }
}

fn config(settings: &str) -> Config {
    let mut all: toml::Table = BASE.parse().unwrap();
    for (name, value) in settings.parse::<toml::Table>().unwrap() {
        match (all.get_mut(&name), value) {
            (Some(toml::Value::Table(table)), toml::Value::Table(more)) => table.extend(more),
            (_, value) => _ = all.insert(name, value),
        }
    }
    Config::parse(Path::new("story.toml"), &all.to_string()).unwrap()
}

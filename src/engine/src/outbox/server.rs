//! One billing server: its client, its pace, and what is known about its health.

use radius::client::{self, Client, Identifier, Nonces, Pace};
use types::Time;

use super::entry::Class;
use super::packet::Part;
use super::window::{Lane, Serial, Window};
use super::{Seq, ServerSettings};

/// A server that passes over so many records of a class in a row is taken to ignore the class.
const IGNORED_AFTER: u32 = 8;

pub struct Server {
    pub settings: ServerSettings,
    pub client: Client<Request>,
    pub pace: Pace,
    pub window: Window,
    /// For each class, the records that it has passed over since it last answered one.
    pub passed_over: [u32; Class::ALL.len()],
    pub down_since: Option<Time>,
    pub in_use_since: Option<Time>,
    /// From when it may be tried again, while a server of lower priority is in use.
    pub revive_at: Time,
    /// Times in a row that it died soon after it was returned to.
    pub relapses: u32,
    pub status: Status,
    pub counts: Counts,
}

/// What Status-Server is worth here.
#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    pub not_before: Time,
    /// It answered Status-Server while it answered no record, so only a record shows that it is back.
    pub misleads: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub sent: u64,
    pub answered: u64,
    pub timeouts: u64,
    pub bad_replies: u64,
    pub last_answer: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Status,
    Record(Sent),
}

/// Which packet of which record went out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sent {
    pub seq: Seq,
    pub version: u32,
    pub part: Part,
    pub class: Class,
    pub groups: usize,
    pub octets: u64,
    pub delay: u32,
}

/// The latest try of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Try {
    pub server: usize,
    pub identifier: Identifier,
    pub serial: Serial,
    pub purpose: Purpose,
    pub sent: Sent,
    pub at: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Deliver,
    /// The server in use is dead: is this one alive?
    Probe,
    /// The server in use is alive: is this one, of higher priority, back?
    Revive,
}

impl Server {
    pub fn new(settings: &ServerSettings, nonces: Nonces) -> Self {
        Self {
            settings: settings.clone(),
            client: Client::new(accounting_port(settings), nonces),
            pace: Pace::default(),
            window: Window::new(settings.window),
            passed_over: Default::default(),
            down_since: None,
            in_use_since: None,
            revive_at: Time::ZERO,
            relapses: 0,
            status: Status::default(),
            counts: Counts::default(),
        }
    }

    /// Nothing may be in flight. With other settings, such as a corrected secret, it is worth a try at once.
    pub fn reconfigured(mut self, settings: &ServerSettings) -> Self {
        if *settings != self.settings {
            self.client.reconfigure(accounting_port(settings));
            self.settings = settings.clone();
            self.window = Window::new(settings.window);
            self.passed_over = Default::default();
            self.revive_at = Time::ZERO;
            self.status = Status::default();
        }
        self
    }

    /// Requests that were passed over keep their identifiers, of which half are left for the bypasses.
    pub fn has_room(&self, lane: Lane, now: Time) -> bool {
        let identifiers = self.settings.sockets * if matches!(lane, Lane::Bypass(_)) { 256 } else { 128 };
        self.window.has_room(lane, now) && self.client.in_flight() < identifiers
    }

    pub fn ignores(&self, class: Class) -> bool {
        self.passed_over[class as usize] >= IGNORED_AFTER
    }

    /// Whether an answer to Status-Server would show that it is back.
    pub fn can_be_asked(&self) -> bool {
        self.settings.status_server && !self.status.misleads
    }
}

fn accounting_port(settings: &ServerSettings) -> client::Server {
    let ServerSettings { address, ref secret, sockets, require_message_authenticator, .. } = *settings;
    client::Server { address, secret: secret.clone(), sockets, require_message_authenticator }
}

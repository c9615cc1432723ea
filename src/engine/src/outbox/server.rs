//! One billing server: its client, its pace, and what is known about its health.

use radius::client::{self, Client, Identifier, Nonces, Pace};
use types::Time;

use super::packet::Part;
use super::{Seq, ServerSettings};

/// Requests in flight to a server that has just come back. It doubles with each round trip.
const FIRST_WINDOW: usize = 4;

pub struct Server {
    pub settings: ServerSettings,
    pub client: Client<Request>,
    pub pace: Pace,
    /// How much of the configured window may be used now.
    allowance: usize,
    /// Retransmissions in flight. They get half the window, so that bad records cannot crowd out good ones.
    pub retries_in_flight: usize,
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
    pub groups: usize,
    pub octets: u64,
    pub delay: u32,
}

/// The latest try of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Try {
    pub server: usize,
    pub identifier: Identifier,
    pub purpose: Purpose,
    pub sent: Sent,
    pub at: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Deliver,
    Retry,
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
            allowance: settings.window,
            retries_in_flight: 0,
            down_since: None,
            in_use_since: None,
            revive_at: Time::ZERO,
            relapses: 0,
            status: Status::default(),
            counts: Counts::default(),
        }
    }

    /// Nothing may be in flight.
    pub fn reconfigured(mut self, settings: &ServerSettings) -> Self {
        self.client.reconfigure(accounting_port(settings));
        Self { settings: settings.clone(), allowance: settings.window, ..self }
    }

    pub fn has_window(&self) -> bool {
        self.client.in_flight() < self.allowance
    }

    pub fn has_window_for_retry(&self) -> bool {
        self.retries_in_flight < self.settings.window.div_ceil(2)
    }

    pub fn start_slowly(&mut self) {
        self.allowance = FIRST_WINDOW.min(self.settings.window);
    }

    pub fn widen(&mut self) {
        self.allowance = self.settings.window.min(self.allowance + 1);
    }

    /// A late answer shows a server that is there and cannot keep up. Silence does not: the record may be bad.
    pub fn narrow(&mut self) {
        self.allowance = (self.allowance / 2).max(FIRST_WINDOW).min(self.settings.window);
    }
}

fn accounting_port(settings: &ServerSettings) -> client::Server {
    let ServerSettings { address, ref secret, sockets, require_message_authenticator, .. } = *settings;
    client::Server { address, secret: secret.clone(), sockets, require_message_authenticator }
}

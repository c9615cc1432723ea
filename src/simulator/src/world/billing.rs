//! Billing: servers that share one `radacct`, kept as stock FreeRADIUS keeps it with its stock queries on SQLite.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;

use super::plan::Pool;
use crate::Millis;
use crate::usage::Usage;
use crate::wire::{Fields, Request, SECRET, START, STOP};

#[derive(Default)]
pub struct Billing {
    /// By what Acct-Unique-Session-Id is made from.
    pub rows: BTreeMap<(String, String, Ipv4Addr, String), Row>,
    pub servers: [Server; 2],
    pub deaf_to: Vec<Deafness>,
    /// The headers of the last requests. The network's copy of one is not stored again: no client can keep that from
    /// arriving after the next record.
    stored: VecDeque<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Row {
    /// Input and output.
    pub usage: Usage,
    pub started: u64,
    pub closed: bool,
    /// The stamp of its Stop.
    pub stopped: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Server {
    /// With when it ends.
    pub trouble: Option<(Trouble, Millis)>,
    /// It answers in order.
    pub busy_until: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Dead,
    PortClosed,
    /// It answers Status-Server alone.
    DatabaseDown,
    /// It stores records, and its answers are lost.
    Mute,
    Slow(Millis),
    /// It takes so long for each request, and for one at a time.
    OneByOne(Millis),
}

/// Accounting records that every server drops without an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Deafness {
    User(String),
    Status(u32),
    StatusOf(u32, String),
    Barriers,
    RatingGroups,
}

impl Server {
    pub fn trouble(&self, now: Millis) -> Option<Trouble> {
        self.trouble.filter(|(_, until)| now < *until).map(|(trouble, _)| trouble)
    }
}

impl Deafness {
    pub fn user(&self) -> Option<&String> {
        match self {
            Self::User(user) | Self::StatusOf(_, user) => Some(user),
            Self::Status(_) | Self::Barriers | Self::RatingGroups => None,
        }
    }

    fn covers(&self, request: &Request) -> bool {
        match self {
            Self::User(user) => request.user() == *user,
            Self::StatusOf(status, user) => request.status() == *status && request.user() == *user,
            // A subscriber's records wait for each other, so without one exception this could look like an outage.
            Self::Status(status) => request.status() == *status && request.user() != "canary",
            Self::Barriers => request.is_barrier(),
            Self::RatingGroups => request.has_groups(),
        }
    }
}

impl Billing {
    /// The login behind an address that asks by its first flow. The last such address is rejected.
    pub fn login(address: Ipv4Addr) -> Option<String> {
        let host = address.octets()[3];
        (Pool::FirstFlow.has(address) && usize::from(host) < Pool::SIZE).then(|| format!("login-{host}"))
    }

    pub fn answer(&mut self, request: &Request, trouble: Option<Trouble>) -> Option<Vec<u8>> {
        let (code, fields) = match (request.code, trouble) {
            (_, Some(Trouble::Dead | Trouble::PortClosed)) => return None,
            (12, _) => (5, Fields::default()),
            (_, Some(Trouble::DatabaseDown)) => return None,
            (1, _) => match request.user().parse().map_or_else(|_| Some(request.user()), Self::login) {
                Some(login) => (2, Fields::default().with(25, format!("class of {login}")).with(1, login)),
                None => (3, Fields::default()),
            },
            _ if self.deaf_to.iter().any(|deafness| deafness.covers(request)) => return None,
            _ if self.stored.contains(&request.header) => (5, Fields::default()),
            _ => {
                self.stored.truncate(63);
                self.stored.push_front(request.header.clone());
                self.store(request);
                (5, Fields::default())
            }
        };
        (trouble != Some(Trouble::Mute)).then(|| request.reply(code, &fields, SECRET))
    }

    /// Whatever comes last overwrites, be it older or without counters.
    fn store(&mut self, request: &Request) {
        let nas = request.address(4);
        let stamp = request.stamp();
        if request.is_barrier() {
            for ((_, _, own_nas, _), row) in &mut self.rows {
                row.closed |= *own_nas == nas && row.started <= stamp;
            }
            return;
        }
        let started = stamp.saturating_sub(request.fields.number(46).unwrap_or(0));
        let key = (request.session(), request.user(), nas, request.fields.text(32));
        let row = self.rows.entry(key).or_insert(Row { started, ..Row::default() });
        match request.status() {
            START => row.started = stamp,
            status => {
                row.usage = request.usage();
                row.closed |= status == STOP;
                row.stopped = row.stopped.or((status == STOP).then_some(stamp));
            }
        }
    }
}

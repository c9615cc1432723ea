//! A Kea server with its lease file, and the gateway's reading of that. Only exact runs have it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use engine::{DhcpClient, List};
use flowtally::internals::{KeaLog, KeaParser, Leases, Rows};
use types::{Name, Now};

use super::habits::SHORTEST_ASSIGNMENT;
use super::random::pick;
use super::{Event, Pool, World, trace};
use crate::oracle::Origin;
use crate::{Millis, SECOND};

const HEADER: &str = "address,hwaddr,valid_lifetime,expire,state";
/// How often the daemon looks at the file. The looks that find nothing are left out, for speed.
const POLL: Millis = 100;
const CLIENTS: u8 = 4;

#[derive(Default)]
pub struct Kea {
    leases: BTreeMap<Ipv4Addr, Lease>,
    /// The rows of its file, each with its address.
    file: Vec<(Ipv4Addr, String)>,
    /// What the running process has made of the file, and of how many of its rows; `None` if it must read all.
    reading: Option<(Leases, Option<usize>)>,
}

#[derive(Clone, Copy)]
struct Lease {
    client: u8,
    /// In Unix seconds, and in true time.
    renewed: u64,
    expiry: Millis,
}

impl Kea {
    pub fn expiry(&self, address: Ipv4Addr) -> Option<Millis> {
        self.leases.get(&address).map(|lease| lease.expiry)
    }
}

impl World {
    pub(super) fn move_any_lease(&mut self) {
        let address = self.any_address(Pool::Dhcp);
        if self.now < self.history.last_change(address) + SHORTEST_ASSIGNMENT || self.has_recent_flow(address) {
            return;
        }
        let newcomer = self.rng.u8(1..=CLIENTS);
        match (self.kea.leases.get(&address).copied(), self.rng.u8(..6)) {
            (Some(lease), 0 | 1) => self.give_lease(address, lease.client),
            (Some(lease), 2) => {
                self.summary.count("leases released", 1);
                self.kea.leases.remove(&address);
                self.history.release(address, self.now);
                self.write_row(address, lease, 0);
            }
            (Some(_), 3) => self.clean_up_leases(),
            _ => self.give_lease(address, newcomer),
        }
    }

    pub(super) fn expire_lease(&mut self, address: Ipv4Addr) {
        if self.kea.leases.get(&address).is_some_and(|lease| lease.expiry <= self.now) {
            self.summary.count("leases expired", 1);
            self.kea.leases.remove(&address);
            self.history.release(address, self.now);
            self.schedule(self.now + SECOND + POLL, Event::LeasesAreRead);
        }
    }

    pub(super) fn list_dhcp_clients(&self, list: &mut List) {
        for client in (1..=CLIENTS).filter(|_| self.plan.is_exact) {
            let user = Name::new(user(client)).unwrap();
            let id = Name::new(format!("0200.0000.000{client}")).unwrap();
            list.add_dhcp_client(&id, DhcpClient { user, package: None, rating_groups: None, source: None }).unwrap();
        }
    }

    /// Call it at each start of the gateway.
    pub(super) fn follow_leases(&mut self) {
        if self.plan.is_exact {
            self.kea.reading = Some((Leases::new(&self.config.dhcp, self.engine().metered_until()), None));
            self.read_leases();
        }
    }

    pub(super) fn read_leases(&mut self) {
        let (Some(process), Some((leases, read))) = (&mut self.gateway.process, &mut self.kea.reading) else { return };
        let now = Now { time: process.engine_time(self.now), unix_millis: self.history.clocks.unix_millis(self.now) };
        let mut parser = KeaParser::new(&self.config.dhcp.servers[0]);
        let lines = self.kea.file[read.unwrap_or(0)..].iter().map(|(_, line)| line.as_str());
        let rows = [HEADER].into_iter().chain(lines).filter_map(|line| parser.parse(line.as_bytes()).unwrap());
        let is_first = !leases.has_read_all();
        let rows = match read.replace(self.kea.file.len()) {
            Some(_) => Rows::Added(rows.collect()),
            None => {
                let mut log = KeaLog::new(leases.heard_until(0, now));
                for row in rows {
                    log.add(row);
                }
                Rows::Log(log.into_rows())
            }
        };
        leases.take(0, rows.into(), now);
        if is_first {
            leases.compare_with(process.engine().view().leased_prefixes(0).0, now.time);
        }
        let news = leases.poll_news(now.time);
        if !news.is_empty() {
            trace!(self, "the gateway reads {news:?}");
            process.event_loop.engine_mut().take_leases(news);
            self.run_turn();
        }
    }

    fn give_lease(&mut self, address: Ipv4Addr, client: u8) {
        if self.kea.leases.get(&address).is_none_or(|lease| lease.client != client) {
            self.summary.count("leases given while the gateway was down", self.gateway.process.is_none().into());
            self.history.assign(address, &user(client), Origin::Dhcp, self.now);
        }
        let unix_millis = self.history.clocks.unix_millis(self.now);
        let lifetime = pick(&mut self.rng, [20, 120, 3600]);
        let lease =
            Lease { client, renewed: unix_millis / 1000, expiry: self.now + lifetime * SECOND - unix_millis % 1000 };
        self.kea.leases.insert(address, lease);
        self.schedule(lease.expiry, Event::LeaseExpires(address));
        self.write_row(address, lease, lifetime);
    }

    fn write_row(&mut self, address: Ipv4Addr, Lease { client, renewed, .. }: Lease, lifetime: u64) {
        self.read_leases();
        let row = format!("{address},02:00:00:00:00:0{client},{lifetime},{},0", renewed + lifetime);
        trace!(self, "Kea writes {row}");
        self.kea.file.push((address, row));
        let read_at = self.now + self.rng.u64(1..=POLL);
        self.schedule(read_at, Event::LeasesAreRead);
    }

    /// It leaves each present lease's last row. What no commit has by then, no gateway can know, so it waits for that.
    fn clean_up_leases(&mut self) {
        let last_change = (1..=Pool::SIZE).map(|host| self.history.last_change(Pool::Dhcp.address(host))).max();
        if self.gateway.process.is_none() || self.disk.last_commit.0 < last_change.unwrap_or(0) + SHORTEST_ASSIGNMENT {
            return;
        }
        self.summary.count("lease files cleaned up", 1);
        self.read_leases();
        let last_rows: BTreeMap<Ipv4Addr, String> = self.kea.file.drain(..).collect();
        self.kea.file.extend(last_rows.into_iter().filter(|(address, _)| self.kea.leases.contains_key(address)));
        if let Some((_, read)) = &mut self.kea.reading {
            *read = None;
        }
        self.read_leases();
    }
}

fn user(client: u8) -> String {
    format!("leased-{client}")
}

//! A long outage of billing, with many sessions that all change hands every day.

use std::net::Ipv4Addr;
use std::path::Path;

use engine::session::StartRequest;
use flowtally::internals::Config;
use storage::store::Sqlite;

use super::billing::Billing;
use super::node::Process;
use super::plan::DPI;
use super::wire::{Export, Request, SECRET};
use super::{MINUTE, Millis, setting};

const DAY: Millis = 24 * 60 * MINUTE;
const BEGINNING: u64 = 1_800_000_000_000;

struct Outage {
    process: Process<()>,
    store: Sqlite,
    /// `None` while it is down.
    billing: Option<Billing>,
    now: Millis,
}

#[test]
fn a_long_outage_with_daily_churn_ends_with_every_stop_delivered() {
    let (sessions, days) = (setting("OUTAGE_SESSIONS").unwrap_or(100), setting("OUTAGE_DAYS").unwrap_or(2));
    let in_memory = (sessions / 12).min(8192);
    let settings = format!(
        "gateway.nas_ip = '192.0.2.1'
        source = [{{ name = 'dpi', address = '{DPI}' }}]
        subscribers.networks = ['100.64.0.0/10']
        accounting.idle_timeout = 0
        limits.records_in_memory = {in_memory}
        billing.server = [{{ address = '10.0.1.1:1813', secret = '{SECRET}' }}]"
    );
    let mut config = Config::parse(Path::new("outage.toml"), &settings).unwrap();
    config.engine.reports = None;
    // With no name, SQLite keeps the store in a file of its own that goes when it is closed.
    let mut store = Sqlite::create(Path::new("")).unwrap();
    let mut outage =
        Outage { process: Process::start(&mut store, &config, 0, BEGINNING, [7; 4]), store, billing: None, now: 0 };

    for turn in 0..sessions * days {
        outage.run_until(turn * DAY / sessions);
        outage.change_hands(turn % sessions, turn);
        if (turn + 1) % sessions == 0 {
            let outbox = outage.process.engine.outbox();
            let (backlog, held) = (
                outbox.len(),
                outbox.records(engine::outbox::Seq(0), usize::MAX, outage.process.engine.now()).len() as u64,
            );
            println!(
                "day {}: {} sessions so far, {backlog} records waiting, {held} in memory, {}",
                turn / sessions + 1,
                turn + 1,
                resident()
            );
            // A Start and one later record for each session, and the On, however many Interims came due.
            assert!(backlog <= 2 * (turn + 1) + 1 && held <= 4 * in_memory);
        }
    }
    outage.run_until(days * DAY);
    outage.billing = Some(Billing::default());
    outage.process.engine.shut_down();
    while outage.process.engine.has_chores() || outage.process.engine.outbox().len() > 0 {
        assert!(outage.now < (days + 1) * DAY, "the backlog does not drain");
        outage.run_until(outage.now + 1000);
    }
    println!("drained {} s after billing came back", (outage.now - days * DAY) / 1000);

    let rows = outage.billing.unwrap().rows;
    assert_eq!(rows.len() as u64, sessions * days);
    for ((_, user, ..), row) in rows {
        let turn: u64 = user.parse().unwrap();
        assert_eq!((row.closed, row.octets), (true, [turn + 2, turn + 1]), "session {turn}");
    }
    let stops: u64 = outage.process.engine.status().stops.values().sum();
    assert_eq!(stops, sessions * days);
}

impl Outage {
    /// Each session has a user and an amount of traffic of its own.
    fn change_hands(&mut self, host: u64, turn: u64) {
        let address = Ipv4Addr::from_bits(Ipv4Addr::new(100, 64, 0, 1).to_bits() + host as u32);
        let request = StartRequest {
            addresses: vec![address.to_string()],
            user: Some(turn.to_string()),
            replace: true,
            ..Default::default()
        };
        self.process.advance(self.now, BEGINNING + self.now).start_session(&request).unwrap();
        let export = Export {
            sequence: turn as u32,
            clock: BEGINNING,
            address,
            port: 1,
            octets: [turn + 1, turn + 2],
            times: [BEGINNING; 2],
            is_total: false,
        };
        self.process.receive(DPI, &export.ipfix(), self.now);
    }

    fn run_until(&mut self, end: Millis) {
        while let Some(turn) = self.process.next_turn().filter(|turn| *turn <= end) {
            self.now = self.now.max(turn);
            self.process.advance(self.now, BEGINNING + self.now);
            self.process.finish_commit(&mut self.store, self.now);
            self.process.work(self.now + 1);
            while let Some(transmit) = self.process.engine.poll_transmit() {
                let answer =
                    self.billing.as_mut().and_then(|billing| billing.answer(&Request::parse(&transmit.packet), None));
                answer
                    .into_iter()
                    .for_each(|answer| self.process.engine.handle_reply(transmit.to, transmit.socket, &answer));
            }
        }
        self.now = end;
    }
}

fn resident() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status.lines().find(|line| line.starts_with("VmRSS")).unwrap().split_whitespace().collect::<Vec<&str>>().join(" ")
}

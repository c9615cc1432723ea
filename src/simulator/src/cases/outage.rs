//! A long outage of billing, with many addresses that are all reassigned every day.
//!
//! It runs the process without the world, whose history would outgrow the memory that is being measured.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use engine::command::{Command, Request};
use engine::query::Reply;
use engine::{Seq, StartRequest};
use flowtally::internals::{BillingEvent, Config, ExitMode, Inputs, Outcome};
use storage::store::{Sqlite, Store};

use crate::usage::Usage;
use crate::wire::{self, Export, SECRET};
use crate::world::{Billing, DPI, Process, Surroundings};
use crate::{DAY, Millis, SECOND, number_from_env};

const BEGINNING: u64 = 1_800_000_000_000;

struct Outage {
    process: Process,
    store: Sqlite,
    /// `None` while it is down.
    billing: Option<Billing>,
    now: Millis,
    /// What the disk and billing have answered, a millisecond after they were asked.
    answers: Option<Inputs>,
}

#[test]
fn a_long_outage_with_daily_churn_ends_with_every_stop_delivered() {
    let sessions = number_from_env("OUTAGE_SESSIONS").unwrap_or(100);
    let days = number_from_env("OUTAGE_DAYS").unwrap_or(2);
    let in_memory = (sessions / 12).min(8192);
    let mut outage = Outage::new(in_memory);

    for number in 0..sessions * days {
        outage.run_until(number * DAY / sessions);
        outage.reassign(number % sessions, number);
        let started = number + 1;
        if started % sessions == 0 {
            let engine = outage.process.engine();
            let backlog = engine.outbox().len();
            let held = engine.outbox().records(Seq(0), usize::MAX, engine.now()).len() as u64;
            let day = started / sessions;
            println!(
                "day {day}: {started} sessions so far, {backlog} records waiting, {held} in memory, {}",
                resident()
            );
            // A Start and one later record for each session, and the On, however many Interims came due.
            assert!(backlog <= 2 * started + 1);
            // Beside those, a Stop that collects late flows and the Start behind it take no room.
            assert!(held <= 4 * in_memory + 2 * (90 * SECOND * sessions).div_ceil(DAY));
        }
    }
    outage.run_until(days * DAY);
    outage.billing = Some(Billing::default());
    outage.process.exit(outage.surroundings(), ExitMode::ShutDown(Duration::from_millis(DAY)));
    while !outage.process.event_loop.has_shut_down() {
        outage.run_until(outage.now + SECOND);
    }
    outage.process.exit(outage.surroundings(), ExitMode::Save);
    outage.run_until(outage.now + SECOND);
    assert_eq!(outage.process.event_loop.outcome(), Some(Outcome::Saved(0)), "the backlog does not drain");
    println!("drained {} s after billing came back", (outage.now - days * DAY) / SECOND);

    let rows = outage.billing.unwrap().rows;
    assert_eq!(rows.len() as u64, sessions * days);
    for ((_, user, ..), row) in rows {
        let number: u64 = user.parse().unwrap();
        assert_eq!((row.closed, row.usage.reversed()), (true, usage_of(number)), "session {number}");
    }
    let stops: u64 = outage.process.engine().view().status().stops.values().sum();
    assert_eq!(stops, sessions * days);
}

impl Outage {
    fn new(records_in_memory: u64) -> Self {
        let settings = format!(
            "gateway.nas_ip = '192.0.2.1'
            source = [{{ name = 'dpi', address = '{DPI}' }}]
            subscribers.networks = ['100.64.0.0/10']
            accounting = {{ idle_timeout = 0, swap_dir = false }}
            limits.records_in_memory = {records_in_memory}
            billing.server = [{{ address = '10.0.1.1:1813', secret = '{SECRET}' }}]"
        );
        let mut config = Config::parse(Path::new("outage.toml"), &settings).unwrap();
        config.engine.reports = None;
        // With no name, SQLite keeps the store in a file of its own that goes when it is closed.
        let mut store = Sqlite::create(Path::new("")).unwrap();
        let engine = store.load().unwrap().finish(config.engine.clone(), engine::Start::cold(BEGINNING, [7; 4]));
        Self { process: Process::new(engine, &config, 0, None), store, billing: None, now: 0, answers: None }
    }

    /// Each session has a user and an amount of traffic of its own.
    fn reassign(&mut self, host: u64, number: u64) {
        let address = Ipv4Addr::from_bits(Ipv4Addr::new(100, 64, 0, 1).to_bits() + host as u32);
        let addresses = vec![address.to_string()];
        let request = StartRequest { addresses, user: Some(number.to_string()), replace: true, ..Default::default() };
        let reply = Reply::new(|started: Result<_, _>| assert!(started.is_ok()));
        self.answers.get_or_insert_default().commands.push(Request::Command(Command::StartSession { request, reply }));
        self.turn();
        let export = Export {
            sequence: number as u32,
            clock: BEGINNING,
            address: address.into(),
            ports: [0, 1],
            usage: usage_of(number),
            times: [BEGINNING; 2],
            is_total: false,
            is_copied: false,
        };
        self.process.receive(DPI, &export.ipfix(), self.now, self.now);
    }

    fn run_until(&mut self, end: Millis) {
        while self.process.event_loop.outcome().is_none() {
            let answered = if self.answers.is_some() { self.now + 1 } else { Millis::MAX };
            let next = self.process.next_turn().min(answered).max(self.now);
            if next > end {
                break;
            }
            self.now = next;
            self.turn();
        }
        self.now = end;
    }

    fn turn(&mut self) {
        let outputs = self.process.turn(self.surroundings(), self.answers.take().unwrap_or_default());
        if let Some(commit) = outputs.commit {
            self.answers.get_or_insert_default().committed = Some(self.store.commit(&commit).unwrap());
        }
        let Some(billing) = &mut self.billing else { return };
        for request in outputs.requests {
            let datagram = billing.answer(&wire::Request::parse(&request.packet), None).expect("billing is well");
            let reply = BillingEvent::Reply { from: request.to, socket: request.socket, datagram };
            self.answers.get_or_insert_default().from_billing.push(reply);
        }
    }

    fn surroundings(&self) -> Surroundings {
        Surroundings { now: self.now, unix_millis: BEGINNING + self.now, has_lease: true, is_store_failing: false }
    }
}

fn usage_of(session: u64) -> Usage {
    Usage { octets: [session + 100, session + 200], packets: [1, 2] }
}

fn resident() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status.lines().find(|line| line.starts_with("VmRSS")).unwrap().split_whitespace().collect::<Vec<&str>>().join(" ")
}

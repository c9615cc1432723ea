//! A gateway on what `tests/formats/write_format_1.py` has written, with its clock set to just after that.

use std::net::UdpSocket;

use jiff::Timestamp;
use serde_json::Value;

use super::devices;
use crate::peers::{Gateway, SqlServer, peer, wait_until, with_fake_time};

/// 2026-03-10T12:10:00Z, when the run that wrote the fixtures began. It lasted under a minute.
pub const WRITTEN: i64 = 1_773_144_600;
const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats");

pub struct Fixture {
    pub gateway: Gateway,
    /// Seconds by which the gateway's clock is ahead.
    shift: i64,
    /// It never answers, so the router's interfaces can only come from the state.
    _snmp_agent: UdpSocket,
}

impl Fixture {
    pub fn unpack(name: &str, billing: &str) -> Self {
        Self::with_outputs(name, billing, None)
    }

    pub fn unpack_group(database: &SqlServer, billing: &str) -> Self {
        let url = database.url();
        let settings = format!("{billing}\nstore.url = '{url}'\nstore.node = 'old'\nstore.lease = '2s'");
        let fixture = Self::with_outputs("postgres", &settings, Some(&url));
        database.load(&fixture.gateway.path("dump.sql"));
        fixture
    }

    fn with_outputs(name: &str, more: &str, url: Option<&str>) -> Self {
        let snmp_agent = UdpSocket::bind("127.0.0.1:0").unwrap();
        let snmp_port = format!("snmp_port = {}", snmp_agent.local_addr().unwrap().port());
        let common = std::fs::read_to_string(format!("{FOLDER}/format-1.toml")).unwrap();
        let common = common.replace("snmp_port = 0", &snmp_port);
        let (sql_output, sql_route) = match url {
            Some(url) => (format!("{{ name = 'sql', url = '{url}' }}"), "'sql'"),
            None => (String::new(), ""),
        };
        let gateway = Gateway::prepare(&format!(
            "{common}{more}
             output = [{{ name = 'files', directory = '/proc/self/cwd/files' }},
                       {{ name = 'blocked', directory = '/proc/self/cwd/blocked' }}, {sql_output}]
             route = [{{ records = ['all'], to = ['files', 'blocked', {sql_route}] }}]"
        ));
        let archive = format!("{FOLDER}/1-{name}.tar.gz");
        assert!(peer("tar").args(["-xzmf", &archive, "-C"]).arg(gateway.path("")).status().unwrap().success());
        Self { gateway, shift: 0, _snmp_agent: snmp_agent }
    }

    /// The archive holds what its own release answered to commands that only read.
    pub fn assert_gives_the_answers_of_its_release(&self) {
        let answers = std::fs::read(self.gateway.path("answers.json")).unwrap();
        let answers: serde_json::Map<String, Value> = serde_json::from_slice(&answers).unwrap();
        assert_eq!(answers.len(), 8);
        for (command, expected) in answers {
            assert_eq!(without_new_fields(self.gateway.json(&command), &expected), expected, "{command}");
        }
    }

    /// By the gateway's clock.
    pub fn now(&self) -> i64 {
        Timestamp::now().as_second() + self.shift
    }

    pub fn start(&mut self) {
        self.start_at(WRITTEN + 90);
    }

    pub fn bill_and_close_the_day(&mut self) {
        self.start();
        self.go_on_and_close_the_day();
    }

    pub fn go_on_and_close_the_day(&mut self) {
        devices::go_on(self);
        self.gateway.stop();
        self.start_at(WRITTEN + 86_400);
        wait_until("the day's usage", || self.gateway.json("report usage --on 2026-03-10")[0]["open"] == false);
        self.gateway.stop();
        let books = &self.gateway.json("state check")["books"];
        assert_eq!((&books["pending"], &books["balanced"]), (&0.into(), &true.into()), "{books}");
    }

    fn start_at(&mut self, instant: i64) {
        self.shift = instant - Timestamp::now().as_second();
        let mut command = with_fake_time();
        command.current_dir(self.gateway.path("")).env("FAKETIME", format!("{:+}", self.shift));
        self.gateway.spawn_as(&mut command);
        self.gateway.wait_until_ready();
        wait_until("the sessions to go on", || self.gateway.attempt("session show user=raw").code == 0);
    }
}

/// A later release may say more than the one that wrote `expected`.
fn without_new_fields(mut found: Value, expected: &Value) -> Value {
    match (&mut found, expected) {
        (Value::Object(fields), Value::Object(known)) => {
            fields.retain(|name, _| known.contains_key(name));
            for (name, value) in fields {
                *value = without_new_fields(value.take(), &known[name]);
            }
        }
        (Value::Array(items), Value::Array(known)) => {
            for (item, known) in items.iter_mut().zip(known) {
                *item = without_new_fields(item.take(), known);
            }
        }
        _ => {}
    }
    found
}

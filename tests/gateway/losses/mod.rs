//! Nothing is lost quietly: not to a restart, a wrong clock, stubborn billing or short history.

mod billing;
mod clocks;
mod health;
mod history;
mod restarts;

use std::net::Ipv4Addr;

use crate::peers::Gateway;

const A: &str = "100.64.0.1";
const DAY: i64 = 86_400;

fn address(host: usize) -> String {
    Ipv4Addr::from_bits(Ipv4Addr::new(100, 65, 0, 0).to_bits() + host as u32).to_string()
}

/// So many users, who are `family` with a number, each on an address of their own.
fn write_list(gateway: &Gateway, family: &str, count: usize) {
    let rows: String = (0..count).map(|host| format!("{family}{host},{}\n", address(host))).collect();
    std::fs::write(gateway.path("list.csv"), format!("user,ip\n{rows}")).unwrap();
}

fn with_list(settings: &str, count: usize) -> Gateway {
    let mut gateway = Gateway::prepare(&format!("subscribers.list = 'list.csv'\n{settings}"));
    write_list(&gateway, "user", count);
    gateway.run();
    gateway
}

fn number_from_env(name: &str, usual: usize) -> usize {
    std::env::var(name).map_or(usual, |number| number.parse().unwrap())
}

//! Subscribers from DHCP servers and from billing's database.

mod database;
mod leases;

use crate::peers::{Gateway, wait_until};

/// The users of the active sessions, each with its first address.
fn sessions(gateway: &Gateway) -> Vec<String> {
    let all = gateway.json("session list");
    let show = |own: &serde_json::Value| {
        format!("{} {}", own["user"].as_str().unwrap(), own["addresses"][0].as_str().unwrap())
    };
    let mut sessions: Vec<String> = all.as_array().unwrap().iter().map(show).collect();
    sessions.sort();
    sessions
}

#[track_caller]
fn wait_for_sessions(gateway: &Gateway, expected: &[&str]) {
    wait_until(&format!("the sessions {expected:?}"), || sessions(gateway) == expected);
}

/// Until the text of the health problem `name` has `part` in it; or with no part, until there is no such problem.
#[track_caller]
fn wait_for_problem(gateway: &Gateway, name: &str, part: &str) {
    wait_until(&format!("{name} to have {part:?}"), || {
        let status = gateway.json("status");
        let problem = status["health"]["problems"].as_array().unwrap().iter().find(|own| own["problem"] == name);
        problem.map_or(part.is_empty(), |own| !part.is_empty() && own["text"].as_str().unwrap().contains(part))
    });
}

//! The engine's stories, under a fake clock. `rig` says how to read their lines.

mod authorization;
mod back_billing;
mod coa;
mod counters;
mod delivery;
mod dialects;
mod explain;
mod failover;
mod free_traffic;
mod leases;
mod life;
mod limits;
mod list;
mod nas;
mod neighbours;
mod periods;
mod quotas;
mod rating_groups;
mod reasons;
mod reassignment;
mod restart;
mod sources;
mod stubborn_billing;

use analytics::report::{StatementRecord, UsageRecord};
use engine::{Action, StartRequest};
use flow::testing::{EXPORTED, number, record};
use radius::Code;
use storage::export::Pipeline;
use types::{Stamp, StopReason};

use crate::stories::rig::{BRAS, DPI, Mode, OUTSIDE, Rig, SECRET, TWO_SERVERS};

const A: &str = "100.64.0.1";
const B: &str = "100.64.0.2";
const STOP: Action = Action::Stop(StopReason::AdminReset);
const NOTHING: [&str; 0] = [];

/// What the BRAS says about alice's and bob's sessions, both on address A.
const ALICE: &str = "User-Name=alice, Framed-IP-Address=100.64.0.1, Acct-Session-Id=a1";
const BOB: &str = "User-Name=bob, Framed-IP-Address=100.64.0.1, Acct-Session-Id=b1";

/// A gateway on which an operator has started alice on A, and billing has taken the Start.
fn with_alice(settings: &str) -> Rig {
    let mut rig = Rig::new(settings);
    rig.start("alice", A);
    assert_eq!(rig.billed(), ["Start alice #1"]);
    rig
}

/// The same, but the BRAS has started her.
fn with_nas_alice(settings: &str) -> Rig {
    let mut rig = Rig::new(settings);
    rig.nas("Start", ALICE);
    assert_eq!(rig.billed(), ["Start alice #1"]);
    rig
}

/// The same, but billing has accepted her with these attributes.
fn with_authorized_alice(settings: &str, accept: &'static str) -> Rig {
    let mut rig = Rig::new(settings);
    rig.peers[0].users.insert("alice", accept);
    rig.start_with("alice", A, StartRequest { authorize: true, ..StartRequest::default() }).unwrap();
    assert_eq!(rig.billed(), ["Access alice #1", "Start alice #1"]);
    rig
}

/// Settings under which the BRAS's own counters are the usage.
const NAS_COUNTS: &str = r#"source = [
    { name = "dpi", address = "10.0.0.1" },
    { name = "bras", address = "10.0.0.2", nas_ip = "192.0.2.12", nas_id = "bras", secret = "testing123", usage = "radius" },
]
"#;

/// Settings for reports, and for billing periods of ten minutes with these records at their boundaries.
fn ten_minutes(boundary: &str) -> String {
    format!(
        "reports = {{ enabled = true, time_zone = 'UTC', usage_period = '10m' }}
         billing_period = {{ length = '10m', boundary = '{boundary}' }}\n"
    )
}

/// What the reports make of all that has happened.
fn reports(rig: &mut Rig) -> Pipeline {
    rig.command(|engine| engine.flush_reports(true, None));
    let mut pipeline = Pipeline::in_memory(rig.config.reports.clone());
    pipeline.pump(&mut rig.store, rig.now.stamp(rig.now.time));
    pipeline
}

/// As `alice 0-600 2000`, in seconds from the rig's start. The usage records must have the same octets.
fn statements(rig: &mut Rig) -> Vec<String> {
    let reports = reports(rig);
    let closed = reports.records::<StatementRecord>().into_iter().map(|own| (own, ""));
    let all: Vec<_> = closed.chain(reports.open_statements().into_iter().map(|own| (own, " open"))).collect();
    let usage = [reports.records::<UsageRecord>(), reports.open_usage()].concat();
    let second = |stamp: Stamp| i64::from(stamp.0) - i64::from(EXPORTED);
    let line = |(own, open): (StatementRecord, &str)| {
        let period = own.period_start..own.period_end;
        let within = usage.iter().filter(|usage| usage.user == own.user && period.contains(&usage.period_start));
        let octets: u64 = within.map(|usage| usage.upload_octets + usage.download_octets).sum();
        assert_eq!(octets, own.total_octets, "{own:?} against {usage:?}");
        let free = if own.free_octets > 0 { format!(" free {}", own.free_octets) } else { String::new() };
        format!("{} {}-{} {}{free}{open}", own.user, second(period.start), second(period.end), own.total_octets)
    };
    all.into_iter().map(line).collect()
}

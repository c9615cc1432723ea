//! The engine's stories, under a fake clock. `rig` says how to read their lines.

mod authorization;
mod coa;
mod counters;
mod delivery;
mod dialects;
mod explain;
mod failover;
mod life;
mod limits;
mod list;
mod nas;
mod neighbours;
mod rating_groups;
mod reasons;
mod reassignment;
mod restart;
mod sources;
mod stubborn_billing;

use engine::{Action, StartRequest};
use flow::testing::{number, record};
use radius::Code;
use types::StopReason;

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
